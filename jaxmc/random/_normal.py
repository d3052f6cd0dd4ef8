"""Normal draws by the Box-Muller transform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits


def _sine(quarter_turns: Array) -> Array:
    """sin(πx/2) on [-1, 1] to rounding, by its Taylor series. XLA's sine is not vectorised."""
    terms = 7 if quarter_turns.dtype == np.float32 else 11
    orders = np.arange(1, 2 * terms, 2)
    coefficients = (-1) ** np.arange(terms) * np.cumprod(np.pi / 2 / np.arange(1, 2 * terms))[
        orders - 1
    ]
    square, total = quarter_turns * quarter_turns, jnp.zeros_like(quarter_turns)
    for coefficient in coefficients[::-1]:
        total = total * square + float(coefficient)
    return total * quarter_turns


def draw_normal(bits: Bits, dtype: Any) -> Array:
    """A standard normal at each address: a Rayleigh radius times the sine of an angle."""
    if dtype == np.float32:
        # One cipher call: 40 bits for the radius, which reaches 7.5, and 24 for the angle.
        high, low = bits.words()
        fine = (low & np.uint32(0xFF)).astype(np.int32).astype(dtype)
        u = high.astype(dtype) * 2.0**-32 + (fine * 2.0**-40 + 2.0**-41)
        u = jnp.minimum(u, 1 - np.finfo(dtype).epsneg)
        angle = ((lax.bitcast_convert_type(low, np.int32) >> 7) | 1).astype(dtype) * 2.0**-24
    else:
        u = bits.fork("radius").uniform(dtype)
        angle = 2 * bits.fork("angle").uniform(dtype) - 1
    return jnp.sqrt(-2 * jnp.log(u)) * _sine(angle)
