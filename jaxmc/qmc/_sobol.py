"""Sobol's sequence, with Joe and Kuo's direction numbers and a nested scramble.

A coordinate of point i is the exclusive or of the direction numbers that the bits of i's Gray code
select. The scramble flips each binary digit according to the digits before it, which makes each
point uniform and keeps the set even (Owen, "Randomly permuted (t, m, s)-nets and (t, s)-sequences",
1995). Here it is a hash, after Burley, "Practical hash-based Owen scrambling", 2020.

A sum or a product carries only from low bits to high ones. So coordinates are held with their bits
reversed, the first digit lowest, and any hash made of those operations is then a nested scramble.
"""

import functools
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_count, as_key
from jaxmc._core.types import default_float
from jaxmc._tracing.programs.compiling import compiled

MOST_DIMENSIONS = 4096  # that `joe_kuo.txt` holds
_DIGITS = 32  # of a coordinate, which is one word
MOST_POINTS = 2**_DIGITS

_EVEN_MULTIPLIER = np.uint32(0x9E3779BA)  # 2^32 over the golden ratio, rounded up to be even
_MURMUR_MULTIPLIER = np.uint32(0x85EBCA6B)  # from the finaliser of MurmurHash3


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
    n = as_count("n", n, most=MOST_POINTS - 1)
    remedy = "`latin_hypercube` takes any."
    dimension = as_count("dimension", dimension, most=MOST_DIMENSIONS, remedy=remedy)
    return _sobol(key, n=n, dimension=dimension, scramble=bool(scramble))


@compiled
def _sobol(key: Array, *, n: int, dimension: int, scramble: bool) -> Array:
    digits = _digits(lax.iota(np.uint32, n), dimension, index_bits=(n - 1).bit_length())
    if not scramble:
        return _reverse_bits(digits).astype(default_float()) * 2.0**-_DIGITS
    seeds = scramble_seeds(Bits.from_key(key), 1, dimension)
    return _scramble(digits, seeds, default_float()).lower[0]


def scramble_seeds(bits: Bits, replicates: int, dimension: int) -> Array:
    """The six words that choose each coordinate's scramble: `[6, replicates, 1, dimension]`."""
    coordinates = bits.fork("scramble").first((replicates, 1)).elements((dimension,))
    addresses = coordinates.elements((3,), leading=True)  # each gives two words
    # Left to fuse, the cipher would run again for every point.
    return fusion.materialize(lambda: jnp.concatenate(addresses.words()))


def sobol_block(seeds: Array, block: Array, width: int, dtype: DTypeLike) -> Uniforms:
    """The points from `block * width`, a power of two: `[replicates, width, dimension]`."""
    dimension = seeds.shape[-1]
    # The sequence is linear in the bits of its index, so each block is a shift of the first.
    first_block = _digits(lax.iota(np.uint32, width), dimension, index_bits=width.bit_length() - 1)
    start = block.astype(np.uint32)[None] * np.uint32(width)
    shift = _digits(start, dimension, index_bits=_DIGITS)
    return _scramble(first_block ^ shift, seeds, dtype)


def _digits(index: Array, dimension: int, *, index_bits: int) -> Array:
    """The unscrambled points at indices below 2^index_bits, bits reversed: `[point, dimension]`."""
    gray_code = index ^ (index >> 1)
    is_selected = (gray_code >> np.arange(index_bits, dtype=np.uint32)[:, None]) & 1
    terms = _direction_numbers(dimension)[:index_bits, None] * is_selected[..., None]
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (0,))


def _scramble(digits: Array, seeds: Array, dtype: DTypeLike) -> Uniforms:
    # Each step is a bijection: a product with an odd number, or an exclusive or with the product
    # with an even one, in which each bit depends only on those below it.
    x = (digits + seeds[0]) * (seeds[1] | 1)
    x ^= x * (seeds[2] << 1)
    x = (x + seeds[3]) * (seeds[4] | 1)
    x ^= x * _EVEN_MULTIPLIER
    # The digits past the 32nd need only be uniform, and differ from point to point.
    later_digits = (x ^ (x >> 15)) * _MURMUR_MULTIPLIER + seeds[5]
    return Uniforms.from_words(_reverse_bits(x), later_digits, dtype)


def _reverse_bits(x: Array) -> Array:
    """Swap neighbouring bits, then pairs, nibbles, bytes and halves."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


@functools.lru_cache(maxsize=16)
def _direction_numbers(dimension: int) -> np.ndarray:
    """`[digit, dimension]`, with bits reversed."""
    lines = resources.files("jaxmc.qmc").joinpath("joe_kuo.txt").read_text().splitlines()
    rows = [line for line in lines if not line.startswith("#")]

    # The first coordinate is van der Corput's sequence, and has no row.
    table = [[1] * _DIGITS]
    for row in rows[: dimension - 1]:
        polynomial, *initial = map(int, row.split())
        table.append(_extend(polynomial, initial))

    # The k-th number m stands for the fraction m / 2^k.
    reversed_table = np.empty((_DIGITS, dimension), np.uint32)
    for axis, numbers in enumerate(table):
        reversed_table[:, axis] = [int(f"{m:0{k}b}"[::-1], 2) for k, m in enumerate(numbers, 1)]
    return reversed_table


def _extend(polynomial: int, initial: list[int]) -> list[int]:
    """Sobol's recurrence, whose coefficients are the bits of a primitive `polynomial` modulo 2."""
    degree = len(initial)
    lags = [lag for lag in range(1, degree + 1) if (polynomial >> (degree - lag)) & 1]
    numbers = list(initial)
    while len(numbers) < _DIGITS:
        number = numbers[-degree]
        for lag in lags:
            number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers
