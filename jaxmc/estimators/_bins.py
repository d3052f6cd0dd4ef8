"""A law summarised in a fixed number of bins, which merge. Each output has its own.

A bin keeps its mass and the least and greatest value in it. So a reader needs no more of the grid
than that it is in order, and an atom, whose bin holds one value, is known exactly.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion, loops
from jaxmc._numerics.wide import take

_CELL_BITS = 12  # a float32's sign, its exponent and three bits of its fraction
CELLS = 2**_CELL_BITS
_SPLIT_BITS = 15  # a cell has fewer than 2^15 bins, and its first bin's number takes the rest
_BEYOND, _BETWEEN = 0.04, 0.1  # shares of the bins, for cells that the pilot did not reach
_NARROW = 16  # a law this many times its spread from zero is measured from its median


class Grid(NamedTuple):
    """Cells that cover all floats, eight to an octave, each split evenly into its share of bins."""

    centre: Array  # [outputs, 1]
    scale: Array  # [outputs, 1]
    cells: Array  # [outputs, CELLS]: the number of each one's first bin, and how many it has

    @classmethod
    def fitted(cls, pilot: Array, bins: int) -> Self:
        """The grid whose bins are about equally wide in standard errors of a quantile."""
        ordered = jnp.sort(jnp.where(jnp.isfinite(pilot), pilot, 0), stable=False)
        low, middle, high = (ordered[:, i * (pilot.shape[1] - 1) // 4, None] for i in (1, 2, 3))
        centre = jnp.where(high - low < jnp.abs(middle) / _NARROW, middle, 0)
        size = jnp.maximum(jnp.abs(low - centre), jnp.abs(high - centre))
        scale = 1 / jnp.where((size > np.finfo(size.dtype).tiny) & (size < jnp.inf), size, 1)
        own = (_key((ordered - centre) * scale) >> (32 - _CELL_BITS)).astype(np.int32)
        counts = _added(jnp.zeros((len(own), CELLS), np.float32), _flat(own, CELLS), 1)

        # The standard error of a share p is the same everywhere on the scale of arcsin √p.
        below = jnp.minimum(jnp.cumsum(counts, -1) / pilot.shape[1], 1)
        shares = jnp.diff(jnp.arcsin(jnp.sqrt(below)), prepend=0) * (2 / np.pi)
        cell = jnp.arange(CELLS)
        gap = jnp.maximum(own[:, :1] - cell, cell - own[:, -1:])
        shares += jnp.where(
            gap > 0, _BEYOND * 8 / (gap + 8.0) ** 2, _BETWEEN / (own[:, -1:] - own[:, :1] + 1)
        ).astype(shares.dtype)
        spare = 0.999 * (bins - CELLS) * shares / shares.sum(-1, keepdims=True)
        splits = jnp.clip(1 + spare, 1, 2**_SPLIT_BITS - 1).astype(np.uint32)
        firsts = jnp.cumsum(splits, -1, np.uint32) - splits
        return cls(centre, scale, firsts << _SPLIT_BITS | splits)

    def bin_of(self, values: Array) -> Array:
        """The bin of each of `[outputs, draws]`. It never falls as the value rises."""
        # Stored, since what is fused with a lookup is not vectorised.
        key = fusion.materialize(lambda: _key((values - self.centre) * self.scale))
        cell = take(self.cells[:, None], (key >> (32 - _CELL_BITS)).astype(np.int32))
        within = key << _CELL_BITS >> _SPLIT_BITS
        part = within * (cell & (2**_SPLIT_BITS - 1)) >> (32 - _SPLIT_BITS)
        return ((cell >> _SPLIT_BITS) + part).astype(np.int32)


def _key(x: Array) -> Array:
    """Unsigned words in the order of the floats. Both zeros have the same one."""
    word = lax.bitcast_convert_type(jnp.where(x == 0, 0, x).astype(np.float32), np.int32)
    return (word ^ (word >> 31 | np.int32(-(2**31)))).astype(np.uint32)


class Bins(NamedTuple):
    """Sums over the draws in each bin, shaped [sum, output, group, bin].

    The sums are the count; or the weights, in two parts, and their squares. A group is a set of
    draws that is independent of the others. The coarse bins are the user's, with one more at
    each end for what lies outside.
    """

    fine: Array
    coarse: Array | None
    extremes: Array  # [output, bin, 2]: the greatest value, and minus the least

    @classmethod
    def empty(cls, shape: tuple[int, int, int], edges: Any, weighted: bool, dtype: Any) -> Self:
        """For `shape` = (outputs, groups, bins)."""
        sums, kind = (3, dtype) if weighted else (1, np.int32)
        coarse = None if edges is None else jnp.zeros((sums, *shape[:2], len(edges) + 1), kind)
        extremes = jnp.full((shape[0], shape[2], 2), -jnp.inf, dtype)
        return cls(jnp.zeros((sums, *shape), kind), coarse, extremes)

    def plus(
        self, grid: Grid, edges: Any, values: Array, group: Any, weights: Array | None, live: Any
    ) -> Self:
        """With the `live` draws of `values` added, each to its `group`."""
        _, _, groups, size = self.fine.shape

        def located(index: Array, size: int) -> Array:
            places = _flat(index, size * groups) + group * size
            return places if live is None else jnp.where(live, places, len(values) * groups * size)

        def added(sums: Array, places: Array) -> Array:
            if weights is None:
                return _added(sums, places, 1)
            # The leading bits add up exactly even if all weights are equal, and the rest is small.
            leading = lax.reduce_precision(weights, np.finfo(weights.dtype).nexp, 5)
            parts = (leading, weights - leading, weights**2)
            return jnp.stack([_added(x, places, part) for x, part in zip(sums, parts, strict=True)])

        places = located(grid.bin_of(values), size)
        ungrouped = places if groups == 1 else places // (size * groups) * size + places % size
        extremes = (
            self.extremes.reshape(-1, 2)
            .at[ungrouped]
            .max(values[..., None] * np.array([1, -1], values.dtype), **_AS_GIVEN)
        )
        coarse = self.coarse
        if coarse is not None:
            coarse = added(coarse, located(_between(edges, values), len(edges) + 1))
        return type(self)(added(self.fine, places), coarse, extremes.reshape(self.extremes.shape))


_AS_GIVEN: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def _flat(index: Array, length: int) -> Array:
    """Positions in a ravelled table, from those in each output's row of this `length`."""
    return index + np.arange(len(index), dtype=np.int32)[:, None] * length


def _added(table: Array, places: Array, amounts: Any) -> Array:
    return table.ravel().at[places].add(amounts, **_AS_GIVEN).reshape(table.shape)


def _between(edges: Array, values: Array) -> Array:
    """How many edges are at or below each value. As in NumPy, the last bin holds its upper edge."""
    last = len(edges) - 1
    rate = last / (edges[-1] - edges[0])
    is_even = jnp.all(
        jnp.abs((edges - edges[0]) * rate - jnp.arange(last + 1, dtype=edges.dtype)) < 0.25
    )

    beyond = jnp.nextafter(edges[-1], jnp.inf)  # but XLA takes the float after 0 for 0
    steps = edges.at[-1].set(jnp.where(edges[-1] == 0, np.finfo(edges.dtype).tiny, beyond))

    def by_arithmetic() -> Array:
        def place() -> Array:
            return jnp.clip(((values - edges[0]) * rate + 0.5).astype(np.int32), 0, last)

        nearest = fusion.materialize(place)
        return nearest + (values >= take(steps, nearest))

    def by_search() -> Array:
        found = jnp.searchsorted(steps, values, side="right").astype(np.int32)
        return found - ((values == jnp.inf) & (edges[-1] == jnp.inf))

    return loops.cond(is_even, by_arithmetic, by_search)
