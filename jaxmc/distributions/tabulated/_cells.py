"""Probability divided among cells in a row, summed from both ends so that both tails are exact."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.roots import least_integer
from jaxmc._numerics.wide import take
from jaxmc._tracing.derivatives import with_derivatives


class Cells(NamedTuple):
    """Each cell's probability, and the probability below and above each edge."""

    mass: Array
    below: Array
    above: Array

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
        rows = jnp.pad(jnp.stack([mass, mass[::-1]]), ((0, 0), (1, 0)))
        sums = jnp.cumsum(rows, 1)
        # A parallel sum rounds each prefix in its own way, which would give an empty cell width.
        sums = with_derivatives(
            lax.cummax(lax.stop_gradient(jnp.where(rows > 0, sums, 0)), 1), sums
        )
        return cls(mass, sums[0], sums[1, ::-1]), jnp.log(total)

    @property
    def tail(self) -> Array:
        """The probability from the nearer end of the row up to and including each cell."""
        return jnp.minimum(self.below[1:], self.above[:-1])

    def locate(self, u: Uniforms) -> tuple[Array, Array, Array]:
        """The cell of each quantile, the share of it on the tail's side, and if that is the top."""
        is_upper = u.upper < u.lower
        tail = jnp.where(is_upper, u.upper, u.lower)
        ends, level = lax.stop_gradient((jnp.concatenate([self.below[1:], -self.above[1:]]), tail))
        level = jnp.where(is_upper, -level, jnp.maximum(level, np.finfo(level.dtype).tiny))
        first, last = jnp.where(is_upper, np.int32(len(self.mass)), 0), np.int32(len(self.mass) - 1)
        cell = least_integer(lambda i: take(ends, first + i) >= level, np.int32(0), last)
        outer = jnp.where(is_upper, take(self.above, cell + 1), take(self.below, cell))
        share = (tail - outer) * take(reciprocal(self.mass), cell)
        return cell, with_derivatives(jnp.clip(share, 0, 1), share), is_upper

    def tails(self, cell: Array, lower_share: Array, upper_share: Array) -> tuple[Array, Array]:
        """The probability on each side of a point that divides `cell` into the two shares."""
        mass = take(self.mass, cell)
        lower = take(self.below, cell) + mass * lower_share
        upper = take(self.above, cell + 1) + mass * upper_share
        below = lower < upper
        return jnp.where(below, lower, 1 - upper), jnp.where(below, 1 - lower, upper)


def safe_log(x: Array) -> Array:
    """The logarithm, with no NaN in its derivative at 0."""
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1, x)))


def reciprocal(x: Array) -> Array:
    """1 / x, or 1 at 0. The derivative is free of x², which underflows in a tail."""
    x = jnp.where(x == 0, 1, x)
    fixed = lax.stop_gradient(1 / x)
    return fixed / (x * fixed)
