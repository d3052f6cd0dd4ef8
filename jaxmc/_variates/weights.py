"""Checking and scaling the weights or logits of classes, which lie along the last axis.

The checks take NumPy and JAX arrays alike.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import NON_NEGATIVE, Constraint, concrete, require

_LOGIT = Constraint("finite, or -inf for a class that cannot occur", lambda x: x < np.inf)


def valid_weights(weights: Any) -> Any:
    least_positive = np.finfo(weights.dtype).tiny  # XLA flushes anything smaller to zero
    return NON_NEGATIVE.holds(weights).all(-1) & (weights >= least_positive).any(-1)


def valid_logits(logits: Any) -> Any:
    return _LOGIT.holds(logits).all(-1) & (logits > -np.inf).any(-1)


def check_classes(name: str, values: Any) -> None:
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"`{name}` needs an entry for each class; got shape {values.shape}.")


def check_weights(name: str, weights: Any) -> None:
    _check_rows(name, weights, NON_NEGATIVE, valid_weights, "positive for at least one class")


def check_logits(name: str, logits: Any) -> None:
    _check_rows(name, logits, _LOGIT, valid_logits, "above -inf for at least one class")


def _check_rows(
    name: str, values: Any, each_entry: Constraint, valid_rows: Callable[[Any], Any], expected: str
) -> None:
    check_classes(name, values)
    known = concrete(values)
    if known is None or valid_rows(known).all():
        return
    # A faulty entry is named if there is one. Otherwise some row has no possible class.
    each_entry.check(name, known)
    require(valid_rows(known), name, known, expected)


def weights_from_logits(logits: Array) -> Array:
    """Weights whose largest is 1."""
    return jnp.exp(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))


def rescale_weights(weights: Array) -> Array:
    """Weights whose largest is near 1, so that their sum neither overflows nor underflows."""
    # 1 / largest may itself underflow, so its root is applied twice. The barrier keeps XLA from
    # multiplying the two roots first.
    root = lax.rsqrt(weights.max(-1, keepdims=True))
    return lax.optimization_barrier(weights * root) * root
