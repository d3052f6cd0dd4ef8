"""Log probabilities of discrete draws, less the terms that no parameter affects.

Only their derivatives are used, by `simulate`. Each takes the draws and then the parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array


def _times_log(count: Array, x: Array) -> Array:
    """count × log x, with no derivative where the count is 0, since x may be 0 there."""
    return count.astype(x.dtype) * jnp.log(jnp.where(count == 0, 1, x))


def bernoulli_score(x: Array, p: Array) -> Array:
    return jnp.log(jnp.where(x, p, 1 - p))


def binomial_score(k: Array, n: Array, p: Array, *exact_flags: Array) -> Array:
    return _times_log(k, p) + _times_log(n - k, 1 - p)


def geometric_score(k: Array, p: Array) -> Array:
    return jnp.log(p) + _times_log(k - 1, 1 - p)


def poisson_score(k: Array, rate: Array) -> Array:
    return _times_log(k, rate) - rate


def multinomial_score(counts: Array, n: Array, weights: Array, *exact_flags: Array) -> Array:
    return _times_log(counts, weights / weights.sum(-1, keepdims=True))


def categorical_score(index: Array, logits: Array) -> Array:
    finite = jnp.minimum(logits, jnp.finfo(logits.dtype).max)  # as the sampler takes +inf
    log_probs = jax.nn.log_softmax(finite)
    leading_axes = (1,) * (index.ndim + 1 - log_probs.ndim)
    log_probs = log_probs.reshape(leading_axes + log_probs.shape)
    return jnp.take_along_axis(log_probs, index[..., None], axis=-1)


def choice_score(index: Array, weights: Array) -> Array:
    return jnp.log(weights[index] / weights.sum())
