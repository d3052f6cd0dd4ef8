"""Indices drawn in proportion to weights.

Each method but the residual one places `n` points in [0, 1) and inverts the cumulative weights at
them. They differ in how evenly the points lie (Douc, Cappé and Moulines, "Comparison of resampling
schemes for particle filtering", 2005). The points are 64-bit fractions, since float32 cannot tell
the strata of a large `n` apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.memory import check_memory
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    as_count,
    as_floats,
    as_key,
    check_option,
    concrete,
    nan_if_invalid,
)
from jaxmc._core.types import Numbers
from jaxmc._numerics.wide import Wide
from jaxmc._tracing.derivatives import stop_gradient_with_warning
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.program import holds_tracers
from jaxmc._variates.cumulative import CumulativeWeights
from jaxmc._variates.weights import check_logits, valid_logits, weights_from_logits
from jaxmc._variates.without_replacement import draw_without_replacement
from jaxmc.sampling._draws import BYTES_PER_NUMBER, MOST_DRAWS, SPLIT_THE_KEY

_METHODS = ("systematic", "stratified", "residual", "multinomial")
_LEAST_RESIDUAL = 1e-30  # any tiny float32, so that the residuals always have a sum to divide by

_NO_DERIVATIVE = (
    "The gradient is biased: the indices from `resample` cannot follow `log_weights`. Pass "
    "`stop_gradient(log_weights)`. Then, with `logs = log_softmax(log_weights)[indices]`, give "
    "each new particle the log weight `logs - stop_gradient(logs)`: zero, with the missing slope."
)


def resample(
    key: Array,
    log_weights: Numbers,
    n: int | float,
    *,
    method: str = "systematic",
    replace: bool = True,
) -> Array:
    """`n` indices, of which index i is expected n wᵢ / Σw times. Pass logs, not weights.

    `"multinomial"` draws them independently. The other methods add less noise, and return
    indices that are sorted, or partly so: `"stratified"` draws one from each n-th of the total
    weight, `"systematic"` uses the same offset in each, and `"residual"` keeps ⌊n wᵢ / Σw⌋ copies
    and draws the rest (Douc, Cappé and Moulines, "Comparison of resampling schemes for particle
    filtering", 2005).

    With `replace=False`, `method` plays no part: each index is drawn in turn from those that are
    left, in proportion to its weight. Traced weights that are invalid give -1.

    Indices have no derivative, so weights that are being differentiated give a warning with the
    remedy (Ścibior and Wood, "Differentiable particle filtering without modifying the forward
    pass", 2021).

    Args:
        key: a JAX random key.
        log_weights: a vector of log weights, with no need of their constant.
        n: the number of indices to draw.
        method: "systematic", "stratified", "residual" or "multinomial".
        replace: whether an index can be drawn twice.

    Returns:
        A vector of `n` indices into `log_weights`.

    >>> print(mc.resample(key, jnp.log(jnp.array([2.0, 0.0, 1.0, 1.0])), 8))
    [0 0 0 0 2 2 3 3]
    """
    key = as_key(key)
    check_option("method", method, _METHODS)
    log_weights = as_floats("log_weights", log_weights)
    n = as_count("n", n, least=0, most=MOST_DRAWS, remedy=SPLIT_THE_KEY)
    check_memory(f"`n`, which is {n:.3g},", BYTES_PER_NUMBER * n, SPLIT_THE_KEY)
    if log_weights.ndim != 1:
        raise ValueError(
            f"`log_weights` must be a vector; got shape {log_weights.shape}. Map over any other "
            "axes with `jax.vmap`."
        )
    check_logits("log_weights", log_weights)
    if not replace:
        _check_enough_weights(log_weights, n)
    if holds_tracers(log_weights):
        log_weights = stop_gradient_with_warning(_NO_DERIVATIVE, log_weights)

    if replace:
        return _with_replacement(key, log_weights, n=n, method=method)
    return _without_replacement(key, log_weights, n=n)


def _check_enough_weights(log_weights: Array, n: int) -> None:
    available = len(log_weights)
    known = concrete(log_weights)
    if known is not None:
        available = int(np.sum(known > -np.inf))
    if n > available:
        raise ValueError(
            f"`n` must be at most {available}, the number of weights above zero, when "
            f"`replace=False`; got {n}."
        )


@compiled
def _without_replacement(key: Array, log_weights: Array, *, n: int) -> Array:
    indices = draw_without_replacement(Bits.from_key(key), lax.stop_gradient(log_weights), n)
    # Traced weights may have too few entries above zero, which shows as an index of -1.
    return nan_if_invalid(indices, valid_logits(log_weights) & (indices >= 0).all())


@compiled
def _with_replacement(key: Array, log_weights: Array, *, n: int, method: str) -> Array:
    bits = Bits.from_key(key)
    weights = weights_from_logits(lax.stop_gradient(log_weights))
    if method == "residual":
        indices = _residual(bits, weights, n)
    else:
        points = _points(bits, n, method)
        indices = CumulativeWeights.from_weights(weights).find(points.high, points.low)
        indices = jnp.broadcast_to(indices, (n,))  # one systematic point is a scalar
    return nan_if_invalid(indices, valid_logits(log_weights))


def _points(bits: Bits, n: int, method: str) -> Wide:
    """`n` points in [0, 1), at which to invert the cumulative weights."""
    if method != "systematic":  # which takes one uniform for all its points
        bits = bits.first((n,))
    uniforms = Wide(*bits.words())
    if method == "multinomial" or n <= 1:
        return uniforms
    return _one_in_each_stratum(uniforms, n)


def _one_in_each_stratum(offset: Wide, n: int) -> Wide:
    """(i + offset) / n for each i below `n`."""
    high_word, low_word = divmod(2**64 // n, 2**32)
    width = Wide(high=jnp.full(n, high_word, np.uint32), low=jnp.full(n, low_word, np.uint32))
    _, start = width.times(jnp.arange(n, dtype=np.uint32))
    # The offset's high word is a fraction of 2^32, so the product is its top two words of three.
    top_word, lower_words = width.times(offset.high)
    return start.plus(Wide(high=top_word, low=lower_words.high))


def _residual(bits: Bits, weights: Array, n: int) -> Array:
    """The whole part of each index's expected count, and then draws by the fractional parts."""
    expected = weights * (n / weights.sum())
    # A whole number that was rounded down must still count as whole.
    copies = jnp.floor(expected * (1 + 4 * np.finfo(weights.dtype).eps))
    residuals = jnp.where(weights > 0, jnp.maximum(expected - copies, _LEAST_RESIDUAL), 0)

    slots = jnp.arange(n)
    ends = jnp.cumsum(copies.astype(np.int32), dtype=np.int32)
    copied = jnp.searchsorted(ends, slots, side="right")
    drawn = CumulativeWeights.from_weights(residuals).draw(bits.first((n,)))
    return jnp.where(slots < ends[-1], copied, drawn)
