"""New keys from old, with the bits of `jax.random`'s."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import keys
from jaxmc._backend.hardware import hardware

_MOST_KEYS = 2**32  # the vectorised cipher counts the keys in one word


def split(key: Array, num: int | Sequence[int] = 2) -> Array:
    """The keys of `jax.random.split`, in a form that is several times faster inside a loop.

    Args:
        key: a JAX random key.
        num: how many keys to return, or their shape.

    Returns:
        An array of new keys, of that shape.

    >>> print((mc.random.split(key, 3) == jax.random.split(key, 3)).all())
    True
    """
    shape = tuple(num) if isinstance(num, Sequence) else (num,)
    # Any other request, valid or not, is left to JAX.
    is_ordinary = all(isinstance(n, int | np.integer) and n > 0 for n in shape)
    if is_ordinary and math.prod(shape) < _MOST_KEYS and _worth_vectorising(key):
        return keys.split(key, shape)
    return jax.random.split(key, num)  # type: ignore[arg-type]


def fold_in(key: Array, data: Any) -> Array:
    """The key of `jax.random.fold_in`, in a form that is several times faster inside a loop.

    Args:
        key: a JAX random key.
        data: one 32-bit integer, such as the number of a step.

    Returns:
        A new key.

    >>> print(mc.random.fold_in(key, 7) == jax.random.fold_in(key, 7))
    True
    """
    if np.ndim(data) == 0 and _worth_vectorising(key, data):
        return keys.folded(key, jnp.asarray(data, np.uint32))
    return jax.random.fold_in(key, data)


def _worth_vectorising(key: Array, data: Any = None) -> bool:
    """JAX's own form is as fast in an eager call and on an accelerator, and can be debugged."""
    is_traced = any(isinstance(x, jax.core.Tracer) for x in (key, data))
    is_debugged = jax.config.jax_debug_key_reuse  # type: ignore[attr-defined]
    return is_traced and keys.is_plain_key(key) and hardware().uses_simd_loops and not is_debugged
