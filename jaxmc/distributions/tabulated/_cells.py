"""A row of cells with probabilities, which is the frame of every table.

The probabilities are summed from both ends, and a quantile is found from the nearer one. So the
upper tail is resolved as finely as the lower.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import search, take
from jaxmc._core.bits import Uniforms
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions.tabulated._floats import reciprocal


class Cells(NamedTuple):
    """Each cell's probability, and the probability on each side of each edge."""

    mass: Array  # [cell]
    below: Array  # [cell + 1]
    above: Array  # [cell + 1]

    @classmethod
    def from_logs(cls, log_masses: Array, least: float = 0.0) -> tuple[Self, Array]:
        """`from_masses` for logs. A mass under `least` of the largest is dropped."""
        top = lax.stop_gradient(jnp.nan_to_num(log_masses.max()))
        weights = jnp.exp(log_masses - top)
        cells, log_total = cls.from_masses(jnp.where(weights >= least, weights, 0))
        return cells, top + log_total

    @classmethod
    def from_masses(cls, weights: Array) -> tuple[Self, Array]:
        """The cells, and the log of their total."""
        total = weights.sum()
        mass = weights / total
        both_ways = jnp.pad(jnp.stack([mass, mass[::-1]]), ((0, 0), (1, 0)))
        sums = jnp.cumsum(both_ways, 1)
        # A parallel sum rounds each prefix in its own way, which would give an empty cell a width.
        # So an empty cell repeats the sum before it.
        monotone = lax.cummax(lax.stop_gradient(jnp.where(both_ways > 0, sums, 0)), 1)
        sums = with_derivatives(monotone, sums)
        return cls(mass=mass, below=sums[0], above=sums[1, ::-1]), jnp.log(total)

    @property
    def tail(self) -> Array:
        """The probability from the nearer end of the row up to and including each cell."""
        return jnp.minimum(self.below[1:], self.above[:-1])

    def locate(self, u: Uniforms) -> "CellShare":
        """Where each quantile lies."""
        count = len(self.mass)
        is_upper = u.upper < u.lower
        tail = jnp.where(is_upper, u.upper, u.lower)

        # One search serves both tails: the sums from above follow the others, negated to rise.
        ends = lax.stop_gradient(jnp.concatenate([self.below[1:], -self.above[1:]]))
        first = jnp.where(is_upper, np.int32(count), 0)
        level = lax.stop_gradient(tail)
        # A lower tail of exactly zero must still pass any empty cells at the start.
        level = jnp.where(is_upper, -level, jnp.maximum(level, np.finfo(level.dtype).tiny))
        cell = search(lambda i: take(ends, first + i) >= level, count, level.shape)

        beyond_cell = jnp.where(is_upper, take(self.above, cell + 1), take(self.below, cell))
        share = (tail - beyond_cell) * take(reciprocal(self.mass), cell)
        share = with_derivatives(jnp.clip(share, 0, 1), share)
        return CellShare(cell=cell, share=share, is_upper=is_upper)

    def tails(self, cell: Array, lower_share: Array, upper_share: Array) -> tuple[Array, Array]:
        """The probability on each side of a point that divides `cell` into the two shares."""
        mass = take(self.mass, cell)
        lower = take(self.below, cell) + mass * lower_share
        upper = take(self.above, cell + 1) + mass * upper_share
        # The smaller is the accurate one, and the two must sum to 1.
        is_lower = lower < upper
        return jnp.where(is_lower, lower, 1 - upper), jnp.where(is_lower, 1 - lower, upper)


class CellShare(NamedTuple):
    """A place in a row of cells."""

    cell: Array
    share: Array  # of the cell's probability that lies on the side of the smaller tail
    is_upper: Array  # whether that tail is the upper one
