"""Keeping a draw within its limits, which rounding may take it past."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def clip_rounding(x: Array, low: Array, high: Array) -> Array:
    """`x`, moved back within limits that only rounding took it past, with its own derivative."""
    # This is zero, and has the derivative of `x`. At an infinite `x` it would be NaN.
    change = jnp.where(jnp.isinf(x), 0, x - lax.stop_gradient(x))
    clipped = jnp.maximum(jnp.minimum(x, high), low)
    return lax.stop_gradient(clipped) + change


def next_float(x: Array, direction: int) -> Array:
    """The float above `x` for a `direction` of 1, or the one below for -1."""
    # Some narrow types have no infinity to step towards.
    furthest = np.array(direction * float(jnp.finfo(x.dtype).max), x.dtype)
    return jnp.nextafter(lax.stop_gradient(x), furthest)
