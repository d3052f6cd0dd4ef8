"""The bins of a tally, which cover all floats and are finest where the law has its mass.

The leading bits of a float32 name a cell, and there are eight cells to an octave. Each cell is
split evenly into its own number of bins, which the next bits choose among. So a value finds its bin
by one look-up and a few operations on integers. A pilot sample decides how many bins each cell
gets.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.lookups import take

_CELL_BITS = 12  # a float32's sign, its exponent and three bits of its fraction
CELLS = 2**_CELL_BITS
_CELLS_PER_OCTAVE = 8
_SPLIT_BITS = 15  # a cell has fewer than 2^15 bins, and its first bin's number takes the rest
_MOST_SPLITS = 2**_SPLIT_BITS - 1

# Choices: the shares of the bins that are kept for what the pilot did not show. One lies beyond
# each end of the pilot's range, and the other is spread evenly over that range.
_SHARE_BEYOND = 0.04
_SHARE_BETWEEN = 0.1
_NARROW = 16  # a choice: a law this many times its spread from zero is measured from its median
_USED_SHARE = 0.999  # of the spare bins, so that rounding cannot hand out more than there are


class Grid(NamedTuple):
    """The bins of each output, which are laid out on (value - centre) × scale."""

    centre: Array  # [outputs, 1]
    scale: Array  # [outputs, 1]
    cells: Array  # [outputs, CELLS]: the number of each one's first bin, and how many it has

    @classmethod
    def fit(cls, pilot: Array, bins: int) -> Self:
        """The grid of at most `bins` bins for a pilot sample shaped `[outputs, draws]`."""
        ordered = jnp.sort(jnp.where(jnp.isfinite(pilot), pilot, 0), stable=False)
        last = pilot.shape[1] - 1
        lower_quartile = ordered[:, last // 4, None]
        median = ordered[:, last // 2, None]
        upper_quartile = ordered[:, 3 * last // 4, None]

        # Far from zero, a narrow law would lie in one cell.
        is_narrow = upper_quartile - lower_quartile < jnp.abs(median) / _NARROW
        centre = jnp.where(is_narrow, median, 0)
        size = jnp.maximum(jnp.abs(lower_quartile - centre), jnp.abs(upper_quartile - centre))
        has_size = (size > np.finfo(size.dtype).tiny) & (size < jnp.inf)
        scale = 1 / jnp.where(has_size, size, 1)

        # Every cell has one bin, and the others are shared out.
        shares = _shares_of_bins(_cell_of(_sort_key((ordered - centre) * scale)))
        spare = _USED_SHARE * (bins - CELLS) * shares / shares.sum(-1, keepdims=True)
        splits = jnp.clip(1 + spare, 1, _MOST_SPLITS).astype(np.uint32)
        first_bins = jnp.cumsum(splits, -1, np.uint32) - splits
        return cls(centre=centre, scale=scale, cells=first_bins << _SPLIT_BITS | splits)

    def bin_of(self, values: Array) -> Array:
        """The bin of each of `[outputs, draws]`. It never falls as the value rises."""
        # What XLA fuses with a look-up is not vectorised.
        key = fusion.materialize(lambda: _sort_key((values - self.centre) * self.scale))
        cell = take(self.cells[:, None], _cell_of(key))
        first_bin = cell >> _SPLIT_BITS
        splits = cell & _MOST_SPLITS
        # The bits after the cell's are a fraction of it, cut so that the product fits in a word.
        fraction = key << _CELL_BITS >> _SPLIT_BITS
        bin_in_cell = fraction * splits >> (32 - _SPLIT_BITS)
        return (first_bin + bin_in_cell).astype(np.int32)


def _shares_of_bins(pilot_cells: Array) -> Array:
    """In what proportions the cells get bins, from the cells of the sorted pilot values.

    The aim is bins that are about equally wide in standard errors of a quantile.
    """
    outputs, draws = pilot_cells.shape
    places = flat_places(pilot_cells, CELLS)
    counts = add_at(jnp.zeros((outputs, CELLS), np.float32), places, 1)
    # The standard error of a share p is the same everywhere on the scale of arcsin √p.
    cumulative = jnp.minimum(jnp.cumsum(counts, -1) / draws, 1)
    shares = jnp.diff(jnp.arcsin(jnp.sqrt(cumulative)), prepend=0) * (2 / np.pi)

    # Beyond the pilot's range, a cell's share falls as the square of its distance in octaves.
    first = pilot_cells[:, :1]
    last = pilot_cells[:, -1:]
    cell = jnp.arange(CELLS)
    distance = jnp.maximum(first - cell, cell - last)
    beyond = _SHARE_BEYOND * _CELLS_PER_OCTAVE / (distance + float(_CELLS_PER_OCTAVE)) ** 2
    between = _SHARE_BETWEEN / (last - first + 1)
    return shares + jnp.where(distance > 0, beyond, between).astype(shares.dtype)


def _sort_key(x: Array) -> Array:
    """Unsigned words in the order of the floats. Both zeros have the same one."""
    word = lax.bitcast_convert_type(jnp.where(x == 0, 0, x).astype(np.float32), np.int32)
    # A negative float has all its bits flipped, and a positive one only its sign.
    flips = word >> 31 | np.int32(-(2**31))
    return (word ^ flips).astype(np.uint32)


def _cell_of(key: Array) -> Array:
    return (key >> (32 - _CELL_BITS)).astype(np.int32)


def flat_places(index: Array, length: int) -> Array:
    """Places in a ravelled table, from those in each output's row of this `length`."""
    return index + np.arange(len(index), dtype=np.int32)[:, None] * length


def add_at(table: Array, places: Array, amounts: Array | int) -> Array:
    """`table` with `amounts` added at these flat places. One past its end is dropped."""
    flat = table.ravel().at[places].add(amounts, mode="drop", wrap_negative_indices=False)
    return flat.reshape(table.shape)
