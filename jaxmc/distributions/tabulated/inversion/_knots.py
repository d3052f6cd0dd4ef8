"""The places that a user names for a table, and its size."""

from typing import NamedTuple

from jax import Array

from jaxmc._core.checks import FINITE, as_count, check_size
from jaxmc._core.types import Numbers, default_float
from jaxmc.distributions.tabulated._floats import Precision
from jaxmc.distributions.tabulated._numerical import as_real_ends

_LEAST_PIECES = 256  # a choice: the first edges alone may take a hundred
_MOST_PIECES = 2**18  # a choice: the set-up takes time in proportion to their square
_PIECES_PER_POINT = 4


class Knots(NamedTuple):
    """The ends of the support, and the points to look at closely. Each becomes an edge."""

    low: Array
    high: Array
    points: Array


def as_knots(low: Numbers, high: Numbers, points: Numbers) -> Knots:
    checked_low, checked_high = as_real_ends(low, high)
    checked_points = FINITE.checked("points", points, default_float()).ravel()
    return Knots(low=checked_low, high=checked_high, points=checked_points)


def as_table_size(pieces: int | None, knots: Knots) -> int:
    """The user's `pieces` or the default, and some more for each of the points."""
    if pieces is None:
        pieces = Precision.of(default_float()).pieces
    size = as_count("pieces", pieces, least=_LEAST_PIECES) + _PIECES_PER_POINT * len(knots.points)
    check_size("`pieces`", size, _MOST_PIECES, "Each of `points` adds four. Try `mc.from_grid`.")
    return size
