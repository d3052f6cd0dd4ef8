"""A law summarised in a fixed number of bins, which merge. Each output has its own.

A bin keeps its mass and the least and greatest value in it. So a reader needs no more of the grid
than that it is in order, and an atom, whose bin holds one value, is known exactly.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion, loops
from jaxmc._backend.lookups import take
from jaxmc.estimators.tallies._grid import Grid, add_at, flat_places

# A weight is added in two parts. The first keeps 1 + 5 bits, so that 2^18 equal ones add up
# exactly in the 24 bits of a float32. The second is small, and so is its rounding.
_LEADING_BITS = 5
_MOST_UNEVENNESS = 0.25  # of a bin, by which an edge may be off for the nearest to be found


class Bins(NamedTuple):
    """Sums over the draws in each bin, shaped `[sum, output, group, bin]`.

    The sums are the count; or the weights, in two parts, and their squares. A group is a set of
    draws that is independent of the others. The fine bins are those of a `Grid`. The coarse ones
    are the user's, with one more at each end for what lies outside.
    """

    fine: Array
    coarse: Array | None
    extremes: Array  # [output, bin, 2]: the greatest value, and minus the least

    @classmethod
    def empty(
        cls,
        *,
        outputs: int,
        groups: int,
        bins: int,
        edges: Array | None,
        weighted: bool,
        dtype: DTypeLike,
    ) -> Self:
        def zeros(bins: int) -> Array:
            if weighted:
                return jnp.zeros((3, outputs, groups, bins), dtype)
            return jnp.zeros((1, outputs, groups, bins), np.int32)

        coarse = None if edges is None else zeros(len(edges) + 1)
        extremes = jnp.full((outputs, bins, 2), -jnp.inf, dtype)
        return cls(fine=zeros(bins), coarse=coarse, extremes=extremes)

    def add(
        self,
        values: Array,
        *,
        grid: Grid,
        edges: Array | None,
        group: Array | int,
        weights: Array | None,
        live: Array | None,
    ) -> Self:
        """These bins with the `live` draws of `[outputs, draws]` added, each to its `group`."""
        _, outputs, groups, fine_bins = self.fine.shape

        def places_of(index: Array, bins: int) -> Array:
            places = flat_places(index, bins * groups) + group * bins
            if live is None:
                return places
            return jnp.where(live, places, outputs * groups * bins)  # past the end, so dropped

        places = places_of(grid.bin_of(values), fine_bins)
        fine = _add_weights(self.fine, places, weights)

        # The extremes serve all groups. With the least negated, one scatter finds both.
        if groups > 1:
            output = places // (fine_bins * groups)
            places = output * fine_bins + places % fine_bins
        signed = values[..., None] * np.array([1, -1], values.dtype)
        extremes = self.extremes.reshape(-1, 2)
        extremes = extremes.at[places].max(signed, mode="drop", wrap_negative_indices=False)

        coarse = self.coarse
        if coarse is not None and edges is not None:
            coarse_places = places_of(_edges_below(edges, values), len(edges) + 1)
            coarse = _add_weights(coarse, coarse_places, weights)
        return type(self)(fine=fine, coarse=coarse, extremes=extremes.reshape(self.extremes.shape))


def _add_weights(sums: Array, places: Array, weights: Array | None) -> Array:
    if weights is None:
        return add_at(sums, places, 1)
    leading = lax.reduce_precision(weights, np.finfo(weights.dtype).nexp, _LEADING_BITS)
    parts = (leading, weights - leading, weights**2)
    return jnp.stack([add_at(x, places, part) for x, part in zip(sums, parts, strict=True)])


def _edges_below(edges: Array, values: Array) -> Array:
    """How many edges are at or below each value. As in NumPy, the last bin holds its upper edge."""
    last = len(edges) - 1
    # The upper edge moves up by one float. XLA takes the float after 0 for 0.
    after_last = jnp.nextafter(edges[-1], jnp.inf)
    after_last = jnp.where(edges[-1] == 0, np.finfo(edges.dtype).tiny, after_last)
    steps = edges.at[-1].set(after_last)

    bins_per_unit = last / (edges[-1] - edges[0])
    offsets = (edges - edges[0]) * bins_per_unit - jnp.arange(last + 1, dtype=edges.dtype)
    is_even = jnp.all(jnp.abs(offsets) < _MOST_UNEVENNESS)

    def by_arithmetic() -> Array:
        """Even edges need no search: one comparison with the nearest decides."""

        def nearest_edge() -> Array:
            return jnp.clip(((values - edges[0]) * bins_per_unit + 0.5).astype(np.int32), 0, last)

        nearest = fusion.materialize(nearest_edge)
        return nearest + (values >= take(steps, nearest))

    def by_search() -> Array:
        found = jnp.searchsorted(steps, values, side="right").astype(np.int32)
        # No float comes after infinity, so an infinite value must be moved back into the last bin.
        return found - ((values == jnp.inf) & (edges[-1] == jnp.inf))

    return loops.cond(is_even, by_arithmetic, by_search)
