"""Populations of particles that move through a sequence of laws: evidence and rare events.

`_smc.py` and `_rare_event.py` are the calls. `_job.py` has the stage that both repeat, and
`_tempering.py` and `_splitting.py` say which laws lie on the way, and judge the results. The
default moves are in `kernels`.
"""

from jaxmc.particles._rare_event import rare_event
from jaxmc.particles._smc import smc

__all__ = ["rare_event", "smc"]
