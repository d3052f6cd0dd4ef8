"""Coin flips and uniform integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._numerics.wide import Wide


def draw_bernoulli(bits: Bits, p: Array) -> Array:
    u = bits.uniforms(p.dtype)
    return jnp.where(p > 0.5, u.upper > 1 - p, u.lower < p)


def draw_randint(bits: Bits, low: Array, high: Array) -> Array:
    """An integer in [low, high), or any integer if they are equal. Both have 32 or 64 bits.

    It is the whole part of the span times a fraction of twice as many bits.
    """
    word = np.dtype(f"u{low.dtype.itemsize}")
    if word == np.uint32:
        fraction = Wide(*bits.words())
    else:
        halves = (bits.words(), bits.fork("low").words())
        fraction = Wide(*(x.astype(word) << 32 | y.astype(word) for x, y in halves))
    span = lax.bitcast_convert_type(high - low, word)
    offset = jnp.where(span == 0, fraction.high, fraction.times(span)[0])
    return low + lax.bitcast_convert_type(offset, low.dtype)
