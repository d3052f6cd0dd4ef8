"""A map of the unit cube onto itself that crowds points where an integrand is large.

It is VEGAS's: each axis has bins of equal probability and unequal width (Lepage, "A new algorithm
for adaptive multidimensional integration", 1978). A uniform point picks a bin on each axis, and is
sent to the same fraction of that bin. Its weight is the product of the map's slopes.

Floats are dense only near 0, but the map must be able to close in on either end of an axis. So a
coordinate u is held as `Uniforms.signed` gives it: as u in the lower half, and as u - 1 in the
upper. Likewise the upper half of the bins are measured down from their upper edges.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._backend.lookups import take
from jaxmc._core.bits import Uniforms

# Choices: the least density that the map leaves anywhere on one axis, and the most that these
# floors may add up to over all the axes.
_DENSITY_FLOOR = 0.02
_SUM_OF_FLOORS = 0.1
_MOST_STEEPNESS = 8  # a choice: the most bins into which one is split for being wide beside another


class VegasMap(NamedTuple):
    """Each array is `[axis, bin]`. The last axis of an array of points is that of the cube."""

    starts: Array  # each bin's lower edge in the first half of the bins, and then its upper edge
    widths: Array

    @classmethod
    def identity(cls, dimension: int, bins: int, dtype: DTypeLike) -> Self:
        edges = np.arange(1, bins) / bins
        signed = np.where(edges <= 0.5, edges, edges - 1).astype(dtype)
        return cls.from_edges(jnp.broadcast_to(signed, (dimension, bins - 1)))

    @classmethod
    def from_edges(cls, edges: Array) -> Self:
        """The map whose bins meet at these signed edges, which rise along each axis."""
        # Near the middle both u and 1 - u must be exact, or the widths would not add up to 1.
        spacing_below_one = np.finfo(edges.dtype).epsneg
        rounded = jnp.round(edges / spacing_below_one) * spacing_below_one
        lower, upper = Uniforms.from_signed(jnp.where(abs(edges) > 0.25, rounded, edges))

        # With the ends of the axis added, each width is taken from the more precise of the two.
        lower = jnp.pad(lower, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        upper = jnp.pad(upper, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        widths = jnp.where(lower[:, 1:] < 0.5, jnp.diff(lower), -jnp.diff(upper))
        all_edges = Uniforms(lower, upper).signed()
        half = widths.shape[1] // 2
        starts = jnp.concatenate([all_edges[:, :half], all_edges[:, half + 1 :]], 1)
        return cls(starts=starts, widths=jnp.maximum(widths, 0))

    @property
    def bins(self) -> int:
        return self.widths.shape[1]

    def image(self, points: Array) -> Array:
        """Where uniform points are sent."""
        bins = self.bin_of_point(points)
        fraction = points * self.bins - self._bins_from_end(points)  # negative in the upper half
        return take(self.starts, bins) + fraction * take(self.widths, bins)

    def bin_of_point(self, points: Array) -> Array:
        """The bin to which each coordinate of a uniform point is sent."""
        from_end = self._bins_from_end(points)
        return jnp.where(points < 0, self.bins - 1 + from_end, from_end)

    def _bins_from_end(self, points: Array) -> Array:
        """The whole bins between a coordinate and the nearer end, with the coordinate's sign."""
        most = self.bins // 2 - 1
        return jnp.clip((points * self.bins).astype(np.int32), -most, most)

    def bin_of_image(self, images: Array) -> Array:
        """The bins in which `[point, axis]` images lie."""

        def in_rising_order(signed: Array) -> Array:
            # As u rises, -1 / signed does too, and it keeps the precision at both ends.
            return -1 / Uniforms.from_signed(signed).signed()

        half = self.bins // 2
        middle = self.starts[:, half - 1 : half] + self.widths[:, half - 1 : half]
        edges = jnp.concatenate([self.starts[:, 1:half], middle, self.starts[:, half:-1]], 1)
        found = jax.vmap(jnp.searchsorted)(in_rising_order(edges), in_rising_order(images.T))
        return found.T.astype(np.int32)

    def slopes(self, bins: Array) -> Array:
        """The map's slope on each axis. Their product is a point's weight."""
        return take(self.widths, bins) * self.bins

    def log_weights(self, bins: Array) -> Array:
        return jnp.log(self.slopes(bins)).sum(-1)

    def mean_square_weight(self) -> Array:
        return jnp.prod(self.bins * jnp.sum(self.widths**2, 1))

    def refine(self, masses: Array) -> Self:
        """The map under which today's bins have probabilities in about these proportions."""
        masses = jnp.maximum(masses / masses.sum(1, keepdims=True), self._least_masses())
        # The new edges are where the cumulative mass passes equal steps.
        cumulative = jnp.cumsum(masses, 1)
        levels = cumulative[:, -1:] * (np.arange(1, self.bins) / self.bins).astype(masses.dtype)
        old_bins = jax.vmap(jnp.searchsorted)(cumulative[:, :-1], levels).T.astype(np.int32)
        part_above = (take(cumulative, old_bins) - levels.T) / take(masses, old_bins)
        part_above = jnp.clip(part_above, 0, 1)
        fraction = jnp.where(old_bins < self.bins // 2, 1 - part_above, -part_above)
        edges = take(self.starts, old_bins) + fraction * take(self.widths, old_bins)
        return self.from_edges(edges.T)

    def _least_masses(self) -> Array:
        """The probability that each bin keeps, whatever was seen in it.

        Every part of an axis keeps some. So does a bin that is much wider than a neighbour, or one
        long bin would reach from the side of a peak to the end of the axis.
        """
        density_floor = min(_DENSITY_FLOOR, _SUM_OF_FLOORS / len(self.widths))
        log_widths = jnp.log(jnp.maximum(self.widths, np.finfo(self.widths.dtype).tiny))
        padded = jnp.pad(log_widths, ((0, 0), (1, 1)), "edge")
        narrower_neighbour = jnp.minimum(padded[:, :-2], padded[:, 2:])
        steepness = jnp.minimum(log_widths - narrower_neighbour, _MOST_STEEPNESS)
        return jnp.maximum(density_floor * self.widths, steepness / self.bins)
