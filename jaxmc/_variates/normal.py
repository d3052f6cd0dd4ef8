"""Normal draws by the Box-Muller transform, each from the 64 bits of one call of the cipher.

Where those are too few to share out, the word w names the point (w, aw, ...) mod 1 of a lattice
that fills the unit cube evenly, so that each coordinate has the full resolution. Sloan and Joe,
"Lattice methods for multiple integration" (1994).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, unit_interval
from jaxmc._numerics.series import finite_log, quarter_sine

# Odd numbers next to 2^64 / φ and 2^32 / φ, for the golden ratio φ, whose lattice is the most even.
_GOLDEN_64, _GOLDEN_32 = np.uint64(0x9E3779B97F4A7C15), np.uint32(0x9E3779B9)


def draw_normal(bits: Bits, dtype: Any) -> Array:
    """A standard normal at each address: a Rayleigh radius times the sine of an angle."""
    return _normal(*bits.words(), dtype)


def draw_normal_and_uniform(bits: Bits, dtype: Any) -> tuple[Array, Array]:
    """An independent pair, for a proposal and its accept test."""
    high, low = bits.words()
    if dtype == np.float64:
        return _normal(high, low, dtype), bits.fork("uniform").uniform(dtype)
    word = low * _GOLDEN_32 + high * np.uint32(0x6A09E667)  # √2 - 1, to shift each layer
    return _normal(high, low, dtype), ((word >> 1) | 1).astype(np.int32).astype(dtype) * 2.0**-31


def _normal(high: Array, low: Array, dtype: Any) -> Array:
    if dtype == np.float32:  # 40 bits for the radius, which reaches 7.5, and 24 for the angle
        fine = (low & np.uint32(0xFF)).astype(np.int32).astype(dtype)
        u = high.astype(dtype) * 2.0**-32 + (fine * 2.0**-40 + 2.0**-41)
        u = jnp.minimum(u, 1 - np.finfo(dtype).epsneg)
        angle = ((lax.bitcast_convert_type(low, np.int32) >> 7) | 1).astype(dtype) * 2.0**-24
    else:
        u = unit_interval(high, low, dtype)
        word = (high.astype(np.uint64) << 32 | low.astype(np.uint64)) * _GOLDEN_64
        between_2_and_4 = lax.bitcast_convert_type(word >> 12 | np.uint64(2**62), dtype)
        angle = (between_2_and_4 - 3) + 2.0**-52
    return jnp.sqrt(-2 * finite_log(u)) * quarter_sine(angle)
