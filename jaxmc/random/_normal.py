"""Normal draws by the Box-Muller transform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.special.series import log, quarter_sine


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
    return jnp.sqrt(-2 * log(u)) * quarter_sine(angle)
