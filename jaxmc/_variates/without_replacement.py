"""Distinct classes, drawn by weight or with equal chances.

Each class gets a random score, and those with the highest scores are the sample, in order. With
weights, the score is the logit plus Gumbel noise. That orders the classes as do the keys of
Efraimidis and Spirakis, "Weighted random sampling with a reservoir" (2006).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.compaction import overwrite
from jaxmc._backend.lookups import top_k
from jaxmc._core.bits import Bits
from jaxmc._variates.inversion import gumbel_quantile

# A choice: this far below the largest logit, float32 rounds the noise to steps of 3e-5.
_COARSE_SCORE = -256
# A choice: up to this many, the least uniforms are far enough apart for float32 to order them.
_MOST_BY_FLOATS = 1024


def draw_without_replacement(bits: Bits, logits: Array, n: int) -> Array:
    """`n` distinct classes in the order drawn, on a new last axis; -1 once none is left."""
    logits = lax.stop_gradient(logits)
    noise = gumbel_quantile(bits.elements(logits.shape[-1:]).uniforms(logits.dtype))
    scores, classes = top_k(logits - logits.max(-1, keepdims=True) + noise, n)

    # Far below the largest logit, rounding takes the noise away and would leave ties.
    is_coarse = (scores < _COARSE_SCORE) & (scores > -np.inf)
    classes = overwrite(
        classes, is_coarse.any(-1, keepdims=True), lambda: _top_exactly(logits, noise, n)
    )
    return jnp.where(scores > -np.inf, classes, -1)


def _top_exactly(logits: Array, noise: Array, n: int) -> Array:
    """The classes with the highest scores. What rounding took from each score breaks the ties."""
    rounded = logits + noise
    # Without the barrier, XLA may simplify this to 0.
    rounding_error = noise - (lax.optimization_barrier(rounded) - logits)
    classes = lax.broadcasted_iota(np.int32, rounded.shape, rounded.ndim - 1)
    _, _, classes = lax.sort((-rounded, -rounding_error, classes), num_keys=2)
    return classes[..., :n]


def draw_distinct(bits: Bits, population: int, n: int) -> Array:
    """`n` distinct, equally likely indices: those of the least uniforms, in order."""
    bits = bits.elements((population,))
    if n <= _MOST_BY_FLOATS:
        _, indices = top_k(-bits.uniform(np.float32), n)
        return indices
    high, low = bits.words()
    _, _, indices = lax.sort((high, low, lax.iota(np.int32, population)), num_keys=2)
    return indices[:n]
