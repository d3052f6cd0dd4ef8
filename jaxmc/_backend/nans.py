"""NaN for invalid values, in a form that XLA fuses into the pass that computes them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def fused_nan_if_invalid(value: Array, valid: Any) -> Array:
    """`nan_if_invalid` for one float array, where `valid` may be as large as `value`.

    Only one number stands behind the barrier, so the flags are never stored.
    """
    # The NaN is computed, because XLA's CPU backend miscompiles `exp` of a constant NaN.
    zero = lax.optimization_barrier(jnp.zeros((), value.dtype))
    return value * jnp.where(valid, 1, zero / zero)
