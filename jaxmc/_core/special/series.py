"""Polynomials, and the elementary functions that XLA leaves unvectorised on a CPU."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def polynomial(coefficients: Sequence[Any] | np.ndarray, x: Array) -> Array:
    """c₀ + c₁x + c₂x² + ..., unrolled so that it fuses, which `jnp.polyval`'s loop does not."""
    terms = coefficients.tolist() if isinstance(coefficients, np.ndarray) else coefficients
    total = terms[-1]
    for term in terms[-2::-1]:
        total = total * x + term
    return jnp.asarray(total, x.dtype)


def quarter_sine(x: Array) -> Array:
    """sin(πx/2) on [-1, 1], to rounding."""
    orders = range(1, 13 if x.dtype == np.float32 else 23, 2)
    terms = [(-1) ** (n // 2) * (math.pi / 2) ** n / math.factorial(n) for n in orders]
    return x * polynomial(terms, x * x)


def log(x: Array) -> Array:
    """`jnp.log`, which in float64 calls the C library once for each element."""
    return jnp.log(x) if x.dtype == np.float32 else _log64(x)


@jax.custom_jvp
@jax.jit
def _log64(x: Array) -> Array:
    word = lax.bitcast_convert_type(x, np.int64)
    exponent = (word - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(word - (exponent << 52), np.float64) - 1
    v = f * (1 / (2 + f))
    log1p = f - v * (f - v * v * polynomial(2 / np.arange(3, 23, 2), v * v))
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + log1p
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, special)


_log64.defjvps(lambda tangent, _, x: tangent / x)
