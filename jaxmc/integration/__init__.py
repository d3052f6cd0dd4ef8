"""Expectations and integrals, streamed in constant memory, with their errors and gradients."""

from jaxmc.integration._drivers import expect, integrate, simulate
from jaxmc.integration._gradient import gradient

__all__ = ["expect", "gradient", "integrate", "simulate"]
