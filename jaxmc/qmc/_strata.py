"""Designs with one point in each stratum: of the whole cube, or of every axis.

A stratified design cuts the cube into slabs along the first axis, each slab along the second, and
so on, until each box holds one point. A Latin hypercube cuts each axis into n slices, and gives
point i the slice that a random permutation for that axis names (McKay, Beckman and Conover, 1979).
Any point can be computed from its position alone, so a design is streamed and never stored.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.bits import Bits, Uniforms, mulhi
from jaxmc._core.checks import as_count, as_key
from jaxmc._core.types import default_float
from jaxmc._tracing.programs.compiling import compiled

_MOST_POINTS = 2**31 - 1  # so that the sum of two positions fits in a word
_SHUFFLE_ROUNDS = 4  # a choice, with which the tests cannot tell the permutations from random ones
_GOLDEN_MULTIPLIER = np.uint32(0x9E3779B1)  # a prime near 2^32 over the golden ratio


def stratified(key: Array, n: int, dimension: int) -> Array:
    """One uniform point in each of `n` boxes of equal volume, of shape `(n, dimension)`.

    The boxes are a regular grid when `n` is a power `k ** dimension`, and near one otherwise.
    The gain fades beyond a few dimensions. The rows are in order, so a part of them is not even.

    Args:
        key: a JAX random key.
        n: the number of points.
        dimension: the number of coordinates of each.

    Returns:
        Points in the unit cube, of shape `(n, dimension)`.

    >>> print((2 * mc.qmc.stratified(key, 4, 2)).astype(int).tolist())
    [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    return _whole_design(stratified_at, key, n, dimension)


def latin_hypercube(key: Array, n: int, dimension: int) -> Array:
    """`n` uniform points, one in each of the `n` equal slices of every axis.

    It removes the variance of the part of a function that is a sum over its inputs (McKay,
    Beckman and Conover, Technometrics, 1979; Stein, Technometrics, 1987).

    Args:
        key: a JAX random key.
        n: the number of points.
        dimension: the number of coordinates of each.

    Returns:
        Points in the unit cube, of shape `(n, dimension)`.

    >>> print((4 * mc.qmc.latin_hypercube(key, 4, 2)).astype(int).sort(0).tolist())
    [[0, 0], [1, 1], [2, 2], [3, 3]]
    """
    return _whole_design(latin_at, key, n, dimension)


def _whole_design(points_at: Callable[..., Uniforms], key: Array, n: int, dimension: int) -> Array:
    key = as_key(key)
    n = as_count("n", n, most=_MOST_POINTS)
    dimension = as_count("dimension", dimension)
    return _design(key, points_at=points_at, n=n, dimension=dimension)


@compiled
def _design(key: Array, *, points_at: Callable[..., Uniforms], n: int, dimension: int) -> Array:
    positions = lax.iota(np.uint32, n)
    return points_at(Bits.from_key(key), positions, n, dimension, default_float()).lower


def stratified_at(
    bits: Bits, position: Array, size: int, dimension: int, dtype: DTypeLike
) -> Uniforms:
    """The points at `position` of a stratified design of `size`, with coordinates on a new axis.

    A slab's width is in proportion to the points that it holds, so all boxes have one volume.
    """
    # On each axis a point's slab is `width` of `count` equal cells, from the cell `start`.
    starts = []
    widths = []
    counts = []

    rank = position  # among the points of the box so far
    count = jnp.full_like(position, size)  # of those points
    least_count = size  # of any box so far, which is known before the run
    # Each cut at least halves a box, so after this many axes there is nothing left to cut.
    for axis in range(min(dimension, size.bit_length())):
        if axis == dimension - 1:
            start = rank
            width = jnp.ones_like(count)
        else:
            slabs_of_grid = round(least_count ** (1 / (dimension - axis)))
            slabs = min(max(slabs_of_grid, 2), least_count)
            start, width = _slab(rank, count, slabs)
            least_count //= slabs
        starts.append(start)
        widths.append(width)
        counts.append(count)
        rank = rank - start
        count = width

    def stack(columns: list[Array], if_uncut: int) -> Array:
        padding = [(0, 0)] * position.ndim + [(0, dimension - len(columns))]
        return jnp.pad(jnp.stack(columns, -1), padding, constant_values=if_uncut)

    jitter = _jitter(bits, position, dimension, dtype)
    return _point_in_cells(stack(starts, 0), stack(widths, 1), stack(counts, 1), jitter)


def _slab(rank: Array, count: Array, slabs: int) -> tuple[Array, Array]:
    """Share `count` points among `slabs`: the first rank in the slab of `rank`, and its size."""
    share = count // slabs
    wide_slabs = count % slabs  # these come first, and hold one point more
    is_wide = rank < wide_slabs * (share + 1)
    size = jnp.where(is_wide, share + 1, share)
    rank_in_slab = jnp.where(is_wide, rank, rank - wide_slabs) % size
    return rank - rank_in_slab, size


def latin_at(bits: Bits, position: Array, size: int, dimension: int, dtype: DTypeLike) -> Uniforms:
    """As `stratified_at`, for a Latin hypercube."""
    # All points share one seed for each axis.
    seeds = bits.fork("order").at(np.zeros((1,) * position.ndim)).elements((dimension,))
    cell = _permute(seeds, position[..., None], size)
    jitter = _jitter(bits, position, dimension, dtype)
    return _point_in_cells(cell, jnp.uint32(1), jnp.uint32(size), jitter)


def _jitter(bits: Bits, position: Array, dimension: int, dtype: DTypeLike) -> Uniforms:
    return bits.fork("jitter").at(position).elements((dimension,)).uniforms(dtype)


def _point_in_cells(start: Array, width: Array, count: Array, jitter: Uniforms) -> Uniforms:
    """A uniform point in `width` cells from `start`, of the `count` that make up (0, 1)."""
    dtype = jitter.lower.dtype

    def distance_from_end(cells_between: Array, u: Array) -> Array:
        distance = (cells_between.astype(dtype) + width.astype(dtype) * u) / count.astype(dtype)
        return jnp.minimum(distance, 1 - np.finfo(dtype).epsneg)

    # Each is measured from its own end, so that both tails are finely resolved.
    return Uniforms(
        lower=distance_from_end(start, jitter.lower),
        upper=distance_from_end(count - start - width, jitter.upper),
    )


def _permute(seeds: Bits, x: Array, size: int) -> Array:
    """A random permutation of 0 to `size - 1` for each seed, at `x`, without a table or a loop.

    A Feistel network permutes the numbers below a power of two. The greatest such power within
    `size` covers over half of them, and simpler permutations between rounds bring in the others.
    """
    length = size.bit_length() - 1
    total = np.uint32(size)
    for turn in range(_SHUFFLE_ROUNDS):
        offset, factor = seeds.fork(turn).words()
        x = jnp.where(x < 2**length, _feistel(x, length, offset, factor), x)
        # A reflection puts the numbers that were left out where the next round reaches them.
        x = total - 1 - x
        if turn == 1:
            # A riffle sends the even numbers to the lower half and the odd ones to the upper.
            x = (x >> 1) + (x & 1) * ((total + 1) >> 1)
        if turn % 2 == 1:
            # A random rotation makes each point exactly as likely to be in any cell. If the sum
            # is already below `total`, the difference wraps round and the minimum ignores it.
            x = x + mulhi(offset, jnp.full_like(offset, total))
            x = jnp.minimum(x, x - total)
    return x


def _feistel(x: Array, length: int, offset: Array, factor: Array) -> Array:
    """A permutation of the low `length` bits: each half in turn takes a hash of the other."""
    low_half = np.uint32(2 ** (length // 2) - 1)
    high_half = np.uint32(2**length - 1) - low_half
    for read, written in ((low_half, high_half), (high_half, low_half)):
        word = ((x & read) + offset) * (factor | 1)
        word = (word ^ (word >> 16)) * _GOLDEN_MULTIPLIER
        x ^= (word ^ (word >> 16)) & written
    return x
