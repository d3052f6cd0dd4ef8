"""Quantities in units of a power of two.

A term may be near the largest or the smallest float, where its square is out of range. So it is
held as a number of ordinary size and an exponent. Scaling by a power of two rounds nothing.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A choice, below the 88 at which float32's `exp` overflows. Only a draw whose value is zero can
# have a relative log weight this great, and its product must be 0 and not NaN.
_MOST_LOG_WEIGHT = 60.0


def exponent_above(size: Array) -> Array:
    """The exponent of the power of two just above `size`, as a float.

    It is kept where the reciprocal of that power is a normal number.
    """
    info = np.finfo(size.dtype)
    biased = lax.bitcast_convert_type(size, f"uint{info.bits}") >> info.nmant
    return jnp.minimum(biased.astype(size.dtype) + info.minexp, -info.minexp)


def power_of_two(exponent: Array) -> Array:
    """2^exponent exactly, for whole numbers: 0 or infinity beyond the type's range."""
    info = np.finfo(exponent.dtype)
    biased = jnp.clip(exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 1)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """x 2^exponent, even where the power alone is out of range."""
    half = jnp.floor(exponent / 2)
    return x * power_of_two(half) * power_of_two(exponent - half)


def apply_weights(values: Array, log_weights: Array | None) -> tuple[Array, Array | int]:
    """`values * exp(log_weights)` in units of 2^exponent, and that exponent for each row.

    A row's unit is near the heaviest weight among its values that are not zero. So a rare event
    does not underflow beside the much heavier draws that miss it.
    """
    if log_weights is None:
        return values, 0
    # Where the target is zero, the function need not be defined.
    values = jnp.where(log_weights == -jnp.inf, 0, values)
    heaviest = jnp.where(values != 0, lax.stop_gradient(log_weights), -jnp.inf).max(-1)
    heaviest = jnp.where(heaviest > -jnp.inf, heaviest, 0)
    exponent = jnp.round(heaviest / math.log(2))
    relative = log_weights - (exponent * math.log(2))[:, None]
    return values * jnp.exp(jnp.minimum(relative, _MOST_LOG_WEIGHT)), exponent
