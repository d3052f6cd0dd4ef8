"""Designs with one point in each stratum: of the whole cube, or of every axis.

Any point can be computed from its position alone, so a design is streamed and never stored.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms, mulhi
from jaxmc._core.checks import as_count, as_key
from jaxmc._core.types import default_float
from jaxmc._tracing.compiling import compiled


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
    return _checked(stratified_at, key, n, dimension)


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
    return _checked(latin_at, key, n, dimension)


def _checked(points: Callable[..., Uniforms], key: Array, n: int, dimension: int) -> Array:
    key = as_key(key)
    n, dimension = as_count("n", n), as_count("dimension", dimension)
    if n >= 2**31:
        raise ValueError(f"`n` must be below 2^31; got {n}. `mc.expect` streams any number.")
    return _design(key, points=points, n=n, dimension=dimension)


@compiled
def _design(key: Array, *, points: Callable[..., Uniforms], n: int, dimension: int) -> Array:
    return points(Bits.from_key(key), lax.iota(np.uint32, n), n, dimension, default_float()).lower


def stratified_at(bits: Bits, position: Array, size: int, dimension: int, dtype: Any) -> Uniforms:
    """The points at `position` of a design of `size`, on a new last axis of coordinates.

    Each axis cuts the box so far into slabs whose widths follow the counts that they hold.
    """
    starts, widths, counts = [], [], []
    place, count, least = position, jnp.full_like(position, size), size
    for axis in range(min(dimension, size.bit_length())):
        counts.append(count)
        if axis == dimension - 1:
            start, count = place, jnp.ones_like(count)
        else:
            slabs = min(max(round(least ** (1 / (dimension - axis))), 2), least)
            share, spare, least = count // slabs, count % slabs, least // slabs
            is_wide = place < spare * (share + 1)
            count = share + is_wide
            start = place - jnp.where(is_wide, place, place - spare) % count
        starts.append(start)
        widths.append(count)
        place = place - start

    def stacked(columns: list[Array], whole: int) -> Array:
        uncut = [(0, 0)] * position.ndim + [(0, dimension - len(columns))]
        return jnp.pad(jnp.stack(columns, -1), uncut, constant_values=whole)

    jitter = _jitter(bits, position, dimension, dtype)
    return _within(stacked(starts, 0), stacked(widths, 1), stacked(counts, 1), jitter)


def latin_at(bits: Bits, position: Array, size: int, dimension: int, dtype: Any) -> Uniforms:
    """As `stratified_at`, for a Latin hypercube."""
    seeds = bits.fork("order").at(np.zeros((1,) * position.ndim))
    cell = _shuffled(seeds.elements((dimension,)), position[..., None], size)
    jitter = _jitter(bits, position, dimension, dtype)
    return _within(cell, jnp.uint32(1), jnp.uint32(size), jitter)


def _jitter(bits: Bits, position: Array, dimension: int, dtype: Any) -> Uniforms:
    return bits.fork("jitter").at(position).elements((dimension,)).uniforms(dtype)


def _within(start: Array, width: Array, count: Array, jitter: Uniforms) -> Uniforms:
    """A uniform point in `width` cells from `start`, of `count` in all, fine near both ends."""
    dtype = jitter.lower.dtype
    return Uniforms(*(
        jnp.minimum(
            (before.astype(dtype) + width.astype(dtype) * u) / count.astype(dtype),
            1 - np.finfo(dtype).epsneg,
        )
        for before, u in zip((start, count - start - width), jitter, strict=True)
    ))  # fmt: skip


def _shuffled(seeds: Bits, x: Array, size: int) -> Array:
    """A random permutation of 0 to `size - 1` for each seed, without a table or a loop.

    A hash permutes the numbers below the greatest power of two, which are over half of them.
    A reflection between rounds brings the others into its reach, and a riffle mixes the halves.
    """
    length, total = size.bit_length() - 1, np.uint32(size)
    lower = 2 ** (length // 2) - 1
    halves = np.uint32(lower), np.uint32(2**length - 1 - lower)
    for turn in range(4):
        mixed, (offset, factor) = x, seeds.fork(turn).words()
        for read, written in (halves, halves[::-1]):  # a Feistel network
            word = ((mixed & read) + offset) * (factor | 1)
            word = (word ^ (word >> 16)) * np.uint32(0x9E3779B1)
            mixed ^= (word ^ (word >> 16)) & written
        x = total - 1 - jnp.where(x < 2**length, mixed, x)
        if turn == 1:
            x = (x >> 1) + (x & 1) * ((total + 1) >> 1)
        if turn % 2:
            x = x + mulhi(offset, jnp.full_like(offset, total))
            x = jnp.minimum(x, x - total)
    return x
