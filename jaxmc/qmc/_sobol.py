"""Sobol's sequence, with Joe and Kuo's direction numbers and a nested scramble.

Owen, "Randomly permuted (t, m, s)-nets and (t, s)-sequences", 1995. The scramble is a hash in
which each digit depends on the earlier ones alone: Burley, "Practical hash-based Owen
scrambling", 2020. Points are held with their bits reversed, which puts the earlier digits low.
"""

import functools
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_count, as_key
from jaxmc._core.types import default_float
from jaxmc._tracing.compiling import compiled

MOST_DIMENSIONS = 4096
MOST_POINTS = 2**32
_DIGITS = 32


def sobol(key: Array, n: int, dimension: int, *, scramble: bool = True) -> Array:
    """The first `n` points of a scrambled Sobol sequence, of shape `(n, dimension)`.

    Each point is uniform on the open cube. The set is most even when `n` is a power of two.
    Without `scramble` the key is not used, and the first point is the origin. The direction
    numbers reach 4,096 dimensions, and are those of Joe and Kuo, "Constructing Sobol sequences
    with better two-dimensional projections", 2008.

    Args:
        key: a JAX random key.
        n: the number of points.
        dimension: the number of coordinates of each.
        scramble: whether to randomise the points, which an error bar needs.

    Returns:
        Points in the unit cube, of shape `(n, dimension)`.

    >>> print(mc.qmc.sobol(key, 4, 2, scramble=False).tolist())
    [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    key = as_key(key)
    n, dimension = as_count("n", n), as_count("dimension", dimension)
    if dimension > MOST_DIMENSIONS or n >= MOST_POINTS:
        raise ValueError(
            f"`dimension` must be at most {MOST_DIMENSIONS} and `n` below 2^32; got {dimension} "
            f"and {n}. `latin_hypercube` takes any dimension."
        )
    return _sobol(key, n=n, dimension=dimension, scramble=bool(scramble))


@compiled
def _sobol(key: Array, *, n: int, dimension: int, scramble: bool) -> Array:
    digits = _digits(lax.iota(np.uint32, n), dimension, (n - 1).bit_length())
    if not scramble:
        return _reversed(digits).astype(default_float()) * 2.0**-_DIGITS
    seeds = scramble_seeds(Bits.from_key(key), 1, dimension)
    return _scrambled(digits, seeds, default_float()).lower[0]


def scramble_seeds(bits: Bits, replicates: int, dimension: int) -> Array:
    """The words that choose each scramble: `[6, replicates, 1, dimension]`."""
    addresses = (
        bits.fork("scramble")
        .first((replicates, 1))
        .elements((dimension,))
        .elements((3,), leading=True)
    )
    return fusion.materialize(lambda: jnp.concatenate(addresses.words()))


def sobol_block(seeds: Array, block: Array, width: int, dtype: Any) -> Uniforms:
    """The points from `block * width`, a power of two: `[replicates, width, dimension]`."""
    dimension = seeds.shape[-1]
    # The sequence is linear in the bits of its index, so each block is a shift of the first.
    first = _digits(lax.iota(np.uint32, width), dimension, width.bit_length() - 1)
    shift = _digits(block.astype(np.uint32)[None] * np.uint32(width), dimension, _DIGITS)
    return _scrambled(first ^ shift, seeds, dtype)


def _digits(index: Array, dimension: int, length: int) -> Array:
    """`[points, dimension]`, in Gray-code order, for indices of at most `length` bits."""
    chosen = (index ^ (index >> 1)) >> np.arange(length, dtype=np.uint32)[:, None] & 1
    terms = _directions(dimension)[:length, None] * chosen[..., None]
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (0,))


def _scrambled(digits: Array, seeds: Array, dtype: Any) -> Uniforms:
    x = (digits + seeds[0]) * (seeds[1] | 1)
    x ^= x * (seeds[2] << 1)
    x = (x + seeds[3]) * (seeds[4] | 1)
    x ^= x * np.uint32(0x9E3779BA)
    # The digits past the 32nd need only be uniform, and differ from point to point.
    fine = (x ^ (x >> 15)) * np.uint32(0x85EBCA6B) + seeds[5]
    return Uniforms.from_words(_reversed(x), fine, dtype)


def _reversed(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


@functools.lru_cache(maxsize=16)
def _directions(dimension: int) -> np.ndarray:
    """`[digit, dimension]`: the direction numbers by Sobol's recurrence, with bits reversed."""
    lines = resources.files("jaxmc.qmc").joinpath("joe_kuo.txt").read_text().splitlines()
    rows = [line for line in lines if not line.startswith("#")][: dimension - 1]
    table = [[1] * _DIGITS]
    for row in rows:
        polynomial, *numbers = map(int, row.split())
        degree = len(numbers)
        taps = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        while len(numbers) < _DIGITS:
            number = numbers[-degree]
            for lag in taps:
                number ^= numbers[-lag] << lag
            numbers.append(number)
        table.append(numbers)
    mirrored = [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in table]
    return np.array(mirrored, np.uint32).T
