"""Expectations and integrals, streamed in constant memory, with their errors and gradients."""

from jaxmc.integration._calls import expect, integrate, simulate
from jaxmc.integration._comparison import compare
from jaxmc.integration._gradient import gradient
from jaxmc.integration._tally import tally
from jaxmc.integration._tuning import tune_proposal

__all__ = ["compare", "expect", "gradient", "integrate", "simulate", "tally", "tune_proposal"]
