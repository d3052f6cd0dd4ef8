"""Normal draws, one or two from the 64 bits of a call of the cipher.

From a uniform u and a uniform angle θ, the radius √(-2 log u) times sin θ and times cos θ are two
independent normals. Box and Muller, "A note on the generation of random normal deviates" (1958).
Here an angle is held in (-1, 1), as a share of a quarter turn. Its sine takes every value with the
right chance, and a spare bit gives the cosine its sign.

Where the bits are too few to share out, the word w names the point (w, aw, ...) mod 1 of a lattice
that fills the unit cube evenly, so that each coordinate has the full resolution. Sloan and Joe,
"Lattice methods for multiple integration" (1994).
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion, pairs
from jaxmc._core.bits import Bits, unit_interval
from jaxmc._core.types import Shape
from jaxmc._numerics.series import finite_log, quarter_sine
from jaxmc._variates.inversion import draw_exponential

# Odd numbers next to 2^64 / φ and 2^32 / φ, for the golden ratio φ, whose lattice is the most even.
_GOLDEN_64 = np.uint64(0x9E3779B97F4A7C15)
_GOLDEN_32 = np.uint32(0x9E3779B9)
_SILVER_32 = np.uint32(0x6A09E667)  # 2^32 (√2 - 1), which shifts each layer of that lattice

# In float32, the radius takes the high word and these bits of the low one, so that it reaches 7.5.
_RADIUS_BITS = np.uint32(0xFF)
_COSINE_SIGN_BIT = 0x100  # the least of the other 24, which are the angle's


def draw_normal(bits: Bits, dtype: DTypeLike) -> Array:
    """A standard normal at each address."""
    high, low = bits.words()
    return _normal_from_words(high, low, dtype)


def _normal_from_words(high: Array, low: Array, dtype: DTypeLike) -> Array:
    if dtype == np.float32:
        u = _uniform_from_40_bits(high, low)
        angle = _float32_angle(lax.bitcast_convert_type(low, np.int32), digits=24)
    else:
        u = unit_interval(high, low, dtype)
        angle = _float64_angle(_join(high, low) * _GOLDEN_64)
    return _radius(u) * quarter_sine(angle)


def draw_normal_pair(bits: Bits, dtype: DTypeLike) -> tuple[Array, Array]:
    """Both normals of the transform at each address. In float32 they share one cipher call."""
    high, low = bits.words()
    if dtype == np.float32:
        u = _uniform_from_40_bits(high, low)
        signed = lax.bitcast_convert_type(low, np.int32)
        angle = _float32_angle(signed, digits=23)
        cosine_is_negative = signed & _COSINE_SIGN_BIT != 0
    else:
        u = unit_interval(high, low, dtype)
        angle_high, angle_low = bits.fork("angle").words()
        angle = _float64_angle(_join(angle_high, angle_low))
        cosine_is_negative = angle_low & 1 != 0
    radius = _radius(u)
    cosine = quarter_sine(1 - abs(angle))
    return radius * quarter_sine(angle), radius * jnp.where(cosine_is_negative, -cosine, cosine)


def _radius(u: Array) -> Array:
    return jnp.sqrt(-2 * finite_log(u))


def _uniform_from_40_bits(high: Array, low: Array) -> Array:
    """The float32 in the middle of a cell of width 2^-40, kept below 1."""
    fine = (low & _RADIUS_BITS).astype(np.int32).astype(np.float32)
    u = high.astype(np.float32) * 2.0**-32 + (fine * 2.0**-40 + 2.0**-41)
    return jnp.minimum(u, 1 - np.finfo(np.float32).epsneg)


def _float32_angle(signed_word: Array, digits: int) -> Array:
    """An odd multiple of 2^-digits in (-1, 1). Being odd, the angles are symmetric about 0."""
    odd = (signed_word >> (31 - digits)) | 1
    return odd.astype(np.float32) * 2.0**-digits


def _float64_angle(word: Array) -> Array:
    """An odd multiple of 2^-52 in (-1, 1), from the top 52 bits of a 64-bit word."""
    # They become the mantissa of a float that has the exponent of 2.
    between_2_and_4 = lax.bitcast_convert_type(word >> 12 | np.uint64(2**62), np.float64)
    return (between_2_and_4 - 3) + 2.0**-52


def _join(high: Array, low: Array) -> Array:
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def draw_normals_and_uniform(
    bits: Bits, count: int, dtype: DTypeLike
) -> tuple[Sequence[Array], Array]:
    """One or two normals for a proposal, and an independent uniform for its accept test."""
    high, low = bits.words()
    normals: Sequence[Array]
    if count == 1:
        normals = [_normal_from_words(high, low, dtype)]
    else:
        normals = draw_normal_pair(bits, dtype)
    if dtype == np.float64:
        return normals, bits.fork("uniform").uniform(dtype)

    # In float32, one more coordinate of the lattice saves a second call of the cipher.
    word = low * _GOLDEN_32 + high * _SILVER_32
    odd = ((word >> 1) | 1).astype(np.int32)  # so that the uniform is never 0
    return normals, odd.astype(dtype) * 2.0**-31


def draw_paired_normal(bits: Bits, dtype: DTypeLike) -> Array:
    """A normal at each address. Draws 2i and 2i + 1 are the two of one transform."""
    even_draws = bits._replace(draw=bits.draw & ~np.uint32(1))
    first, second = draw_normal_pair(even_draws, dtype)
    return jnp.where(bits.draw & 1 == 0, first, second)


def draw_first_normals(bits: Bits, shape: Shape, dtype: DTypeLike) -> Array:
    """`draw_paired_normal(bits.first(shape))`, with one transform for each pair."""
    if not pairs.worth_pairing(shape, dtype):
        return fusion.materialize(lambda: draw_paired_normal(bits.first(shape), dtype))

    def pair_at(draws: Array) -> tuple[Array, Array]:
        return draw_normal_pair(bits.at(draws), dtype)

    return pairs.fill_in_pairs(pair_at, math.prod(shape), axis=0).reshape(shape)


def draw_normals(bits: Bits, shape: Shape, dtype: DTypeLike) -> Array:
    """An array of normals at each address, on new trailing axes. Its elements come in pairs."""
    size = math.prod(shape)
    if size == 1:
        return draw_normal(bits.elements(shape), dtype)
    axis = 0 if pairs.elements_should_lead(bits.shape, shape) else -1

    def pair_at(offsets: Array) -> tuple[Array, Array]:
        return draw_normal_pair(_elements_at(bits, size, offsets, axis), dtype)

    return pairs.fill_in_pairs(pair_at, size, axis).reshape(bits.shape + shape)


def _elements_at(bits: Bits, size: int, offsets: Array, axis: int) -> Bits:
    """Some of `bits.elements((size,))`. A vector of offsets goes on a new first or last `axis`."""
    if offsets.ndim == 1 and axis == 0:
        offsets = offsets.reshape(-1, *[1] * len(bits.shape))
    elif offsets.ndim == 1:
        bits = bits.elements((1,))
    return bits._replace(element=bits.element * jnp.asarray(size, np.uint32) + offsets)


def draw_signed_maxwell(bits: Bits, dtype: DTypeLike) -> Array:
    """The length of a standard normal vector in three dimensions, with a random sign."""
    z = draw_normal(bits, dtype)
    # The squares of the other two coordinates sum to twice an exponential.
    length = jnp.sqrt(z * z + 2 * draw_exponential(bits.fork("plane"), dtype))
    return jnp.copysign(length, z)
