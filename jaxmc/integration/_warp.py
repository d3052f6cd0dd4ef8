"""A map of the unit cube onto itself that crowds points where an integrand is large.

It is VEGAS's: on each axis, bins of equal probability and unequal width (Lepage, "A new algorithm
for adaptive multidimensional integration", 1978). A coordinate is held as a signed tail, as
`Uniforms.signed` gives it, so that the map can close in on either end of an axis.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.wide import take

_FLOOR, _ALL_FLOORS = 0.02, 0.1  # the least density on one axis; summed over the axes


class Warp(NamedTuple):
    """Each array is `[axis, bin]`. The last axis of a point's array is that of the cube."""

    starts: Array  # each bin's edge on the side of the nearer end of its row
    widths: Array

    @classmethod
    def identity(cls, dimension: int, bins: int, dtype: Any) -> Self:
        edges = np.arange(1, bins) / bins
        edges = np.where(edges <= 0.5, edges, edges - 1).astype(dtype)
        return cls.between(jnp.broadcast_to(edges, (dimension, bins - 1)))

    @classmethod
    def between(cls, edges: Array) -> Self:
        """The map whose bins meet at these rising edges."""
        # Near the middle both tails must be exact, or the widths would not add up to 1.
        edges = jnp.where(
            abs(edges) > 0.25, jnp.round(edges / _grain(edges)) * _grain(edges), edges
        )
        lower, upper = Uniforms.from_signed(edges)
        lower = jnp.pad(lower, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        upper = jnp.pad(upper, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        widths = jnp.where(lower[:, 1:] < 0.5, jnp.diff(lower), -jnp.diff(upper))
        edges, half = Uniforms(lower, upper).signed(), widths.shape[1] // 2
        starts = jnp.concatenate([edges[:, :half], edges[:, half + 1 :]], 1)
        return cls(starts, jnp.maximum(widths, 0))

    @property
    def bins(self) -> int:
        return self.widths.shape[1]

    def bin_of(self, tails: Array) -> Array:
        """The bin to which each coordinate of an even point is sent."""
        steps = self._steps(tails)
        return jnp.where(tails < 0, self.bins - 1 + steps, steps)

    def _steps(self, tails: Array) -> Array:
        most = self.bins // 2 - 1
        return jnp.clip((tails * self.bins).astype(np.int32), -most, most)

    def image(self, tails: Array) -> Array:
        """Where even points are sent."""
        bins, within = self.bin_of(tails), tails * self.bins - self._steps(tails)
        return take(self.starts, bins) + within * take(self.widths, bins)

    def stretches(self, bins: Array) -> Array:
        """The map's slope on each axis. Their product is a point's weight."""
        return take(self.widths, bins) * self.bins

    def bin_at(self, images: Array) -> Array:
        """The bins in which `[point, axis]` images lie."""
        half = self.bins // 2
        lower, upper = self.starts[:, 1:half], self.starts[:, half:-1]
        middle = self.starts[:, half - 1 : half] + self.widths[:, half - 1 : half]
        edges = jnp.concatenate([lower, middle, upper], 1)
        edges, images = (-1 / Uniforms.from_signed(x).signed() for x in (edges, images.T))  # rising
        return jax.vmap(jnp.searchsorted)(edges, images).T.astype(np.int32)

    def refined(self, masses: Array) -> Self:
        """The map under which today's bins have about these probabilities.

        Every part of an axis keeps some. So do the bins where the widths change fast, or one long
        bin would reach from the side of a peak to the end of the axis.
        """
        dimension, bins = self.widths.shape
        logs = jnp.log(jnp.maximum(self.widths, np.finfo(masses.dtype).tiny))
        padded = jnp.pad(logs, ((0, 0), (1, 1)), "edge")
        steep = jnp.minimum(logs - jnp.minimum(padded[:, :-2], padded[:, 2:]), 8) / bins
        floor = jnp.maximum(min(_FLOOR, _ALL_FLOORS / dimension) * self.widths, steep)
        masses = jnp.maximum(masses / masses.sum(1, keepdims=True), floor)
        sums = jnp.cumsum(masses, 1)
        levels = sums[:, -1:] * (np.arange(1, bins) / bins).astype(masses.dtype)
        old = jax.vmap(jnp.searchsorted)(sums[:, :-1], levels).T.astype(np.int32)
        above = jnp.clip((take(sums, old) - levels.T) / take(masses, old), 0, 1)
        within = jnp.where(old < bins // 2, 1 - above, -above)
        return self.between((take(self.starts, old) + within * take(self.widths, old)).T)


def _grain(x: Array) -> Any:
    """The spacing of the floats just below 1."""
    return np.finfo(x.dtype).epsneg
