"""Expectations and integrals, streamed in constant memory, with their errors and gradients."""

from jaxmc.integration._drivers import expect, integrate, simulate

__all__ = ["expect", "integrate", "simulate"]
