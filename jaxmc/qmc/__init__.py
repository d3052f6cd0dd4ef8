"""Randomised point sets that fill the unit cube more evenly than independent draws."""

from jaxmc.qmc._sobol import sobol
from jaxmc.qmc._strata import latin_hypercube, stratified

__all__ = ["latin_hypercube", "sobol", "stratified"]
