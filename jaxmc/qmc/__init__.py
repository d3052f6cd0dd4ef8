"""Randomised point sets that fill the unit cube more evenly than independent draws."""

from jaxmc.qmc._sobol import sobol
from jaxmc.qmc._strata import latin_hypercube, stratified

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.qmc._sobol import MOST_DIMENSIONS, MOST_POINTS, scramble_seeds, sobol_block
from jaxmc.qmc._strata import latin_at, stratified_at

__all__ = ["latin_hypercube", "sobol", "stratified"]


def __dir__() -> list[str]:
    return __all__
