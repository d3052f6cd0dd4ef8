"""Populations of particles that move through a sequence of laws: evidence and rare events."""

from jaxmc.particles._rare_event import rare_event
from jaxmc.particles._smc import smc

__all__ = ["rare_event", "smc"]
