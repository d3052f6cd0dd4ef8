"""Polynomials whose coefficients are known while tracing."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def polynomial(coefficients: Sequence[Any] | np.ndarray, x: Array) -> Array:
    """c₀ + c₁x + c₂x² + ..., unrolled so that it fuses, which `jnp.polyval`'s loop does not."""
    terms = coefficients.tolist() if isinstance(coefficients, np.ndarray) else coefficients
    total = terms[-1]
    for term in terms[-2::-1]:
        total = total * x + term
    return jnp.asarray(total, x.dtype)
