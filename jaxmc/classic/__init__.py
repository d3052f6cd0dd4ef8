"""Textbook methods, for teaching and for comparison. They are not for real work.

The generators fail simple tests of randomness and the quantiles are approximate. Nothing
else in the library uses them.
"""

from jaxmc.classic._congruential import Congruential
from jaxmc.classic._generators import MiddleSquare
from jaxmc.classic._streams import serial_correlation, table_shuffle
from jaxmc.classic._variates import beta_icdf, gamma_sum, normal_icdf, sequential_search

__all__ = [
    "Congruential",
    "MiddleSquare",
    "beta_icdf",
    "gamma_sum",
    "normal_icdf",
    "sequential_search",
    "serial_correlation",
    "table_shuffle",
]
