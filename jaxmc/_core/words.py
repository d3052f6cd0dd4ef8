"""Arithmetic on unsigned words."""

from typing import Any

import numpy as np
from jax import Array


def mulhi(a: Array, b: Any) -> Array:
    """The high word of a × b. `lax.mulhi` does not compile inside `shard_map` on JAX 0.10."""
    half = a.dtype.type(4 * a.dtype.itemsize)
    mask = np.iinfo(a.dtype).max >> half
    a_low, a_high, b_low, b_high = a & mask, a >> half, b & mask, b >> half
    first = a_high * b_low + (a_low * b_low >> half)
    second = a_low * b_high + (first & mask)
    return a_high * b_high + (first >> half) + (second >> half)
