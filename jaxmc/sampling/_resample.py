"""Indices drawn by weight, and sampling-importance-resampling."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    as_count,
    as_floats,
    as_key,
    check_option,
    concrete,
    nan_if_invalid,
)
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Function, Numbers
from jaxmc._numerics.wide import Wide
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import held_with_warning
from jaxmc._tracing.program import holds_tracers
from jaxmc._variates.inversion import logistic_quantile
from jaxmc._variates.weighted import (
    Cumulative,
    check_logits,
    draw_without_replacement,
    valid_logits,
    weights_from_logits,
)
from jaxmc.estimators import weight_diagnostics
from jaxmc.sampling._draws import NAN_DENSITY, Draws, blank, check_size, derivatives
from jaxmc.sampling._target import Envelope, coverage_check, draws_at

_METHODS = ("systematic", "stratified", "residual", "multinomial")
_WORKSPACE = 4  # numbers for each draw: its weight, the running sums and the like
_NO_DERIVATIVE = (
    "The gradient is biased: the indices from `resample` cannot follow `log_weights`. Pass "
    "`stop_gradient(log_weights)`. Then, with `logs = log_softmax(log_weights)[indices]`, give "
    "each new particle the log weight `logs - stop_gradient(logs)`: zero, with the missing slope."
)
_SMALL_POOL = (
    "The pool is too small to draw from without replacement. Raise `pool` to at least {:.0f}, or "
    "pass `replace=True`."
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
    log_weights, n = as_floats("log_weights", log_weights), as_count("n", n, least=0)
    check_size("n", n, 1, "Split the key, and call again.")
    if log_weights.ndim != 1:
        raise ValueError(
            f"`log_weights` must be a vector; got shape {log_weights.shape}. Map over any other "
            "axes with `jax.vmap`."
        )
    check_logits("log_weights", log_weights)
    if not replace:
        known = concrete(log_weights)
        possible = len(log_weights) if known is None else np.sum(known > -np.inf)
        if n > possible:
            raise ValueError(
                f"`n` must be at most {possible}, the number of weights above zero, when "
                f"`replace=False`; got {n}."
            )
    if holds_tracers(log_weights):
        log_weights = held_with_warning(_NO_DERIVATIVE, log_weights)
    return _resample(key, log_weights, n=n, method=method if replace else None)


@compiled
def _resample(key: Array, log_weights: Array, *, n: int, method: str | None) -> Array:
    bits, valid = Bits.from_key(key), valid_logits(log_weights)
    log_weights = lax.stop_gradient(log_weights)
    if method is None:
        indices = draw_without_replacement(bits, log_weights, n)
        return nan_if_invalid(indices, valid & (indices >= 0).all())
    weights = weights_from_logits(log_weights)
    if method == "residual":
        return nan_if_invalid(_residual(bits, weights, n), valid)
    point = Wide(*(bits if method == "systematic" else bits.first((n,))).words())
    if method != "multinomial" and n > 1:
        point = _within_strata(point, n)
    return nan_if_invalid(
        jnp.broadcast_to(Cumulative.from_weights(weights).find(*point), (n,)), valid
    )


def _within_strata(offset: Wide, n: int) -> Wide:
    """(i + offset) / n for each i, as 64-bit fractions: float32 runs out of bits at large n."""
    width = Wide(*(jnp.full(n, word, np.uint32) for word in divmod(2**64 // n, 2**32)))
    top, rest = width.times(offset.high)
    return width.times(jnp.arange(n, dtype=np.uint32))[1].plus(Wide(top, rest.high))


def _residual(bits: Bits, weights: Array, n: int) -> Array:
    expected = weights * (n / weights.sum())
    # A whole number that was rounded down must still count as whole.
    copies = jnp.floor(expected * (1 + 4 * np.finfo(weights.dtype).eps))
    left = jnp.where(weights > 0, jnp.maximum(expected - copies, 1e-30), 0)
    ends, slots = jnp.cumsum(copies.astype(np.int32), dtype=np.int32), jnp.arange(n)
    kept = jnp.searchsorted(ends, slots, side="right")
    return jnp.where(slots < ends[-1], kept, Cumulative.from_weights(left).draw(bits.first((n,))))


class Resampled(Draws):
    """The result of `sir`, which describes its attributes."""

    ess: Array
    pareto_k: Array


@auto_sharded
def sir(
    key: Array,
    log_density: Function,
    proposal: Any,
    n: int | float,
    *,
    pool: int | float | None = None,
    replace: bool = True,
    args: tuple[Any, ...] = (),
) -> Resampled:
    """Sampling-importance-resampling: `n` of `pool` proposals, chosen by the weights p / q.

    It needs no bound, and its draws follow the target only in the limit of a large pool (Rubin,
    "Using the SIR algorithm to simulate posterior distributions", 1988).

    Args:
        key: a JAX random key.
        log_density: log p at one draw, with no need of its constant; -inf off its support. A
            density in its place cannot be told from a target that the proposal fits badly.
        proposal: the law q, whose tails should be at least as heavy as those of p.
        n: the number of draws to return.
        pool: how many proposals to hold in memory. By default 10 n, or 50 n without replacement,
            and at least 2^14.
        replace: if false, no proposal is chosen twice, and each is still included in proportion to
            its weight (Rosén, "On sampling with probability proportional to size", 1997). That
            takes a much larger pool, and one that is too small is reported.
        args: further arguments to `log_density`.

    Returns:
        `samples`, and `expect(f)` for their mean, whose error allows for repeats; the effective
        sample size `ess` and the tail shape `pareto_k` of the weights; `ok` and `warnings`.

    >>> result = mc.sir(key, lambda x: -(x - 1)**2 / 2, mc.Cauchy(), 10**4)
    >>> print(result.ok, f"{result.samples.mean():.1f}")
    True 1.0
    """
    key = as_key(key)
    envelope, n = Envelope.checked(log_density, proposal, args), as_count("n", n)
    check_size("n", n, envelope.size + _WORKSPACE, "Split the key, and call again.")
    if pool is None:
        pool = max(n * (10 if replace else 50), 2**14)
    pool = as_count("pool", pool, least=2 if replace else max(n, 2))
    remedy = "Ask for fewer draws, or pass a smaller `pool`. `mc.expect` takes means at any size."
    check_size("pool", pool, envelope.size + _WORKSPACE, remedy)
    return reported(_sir(key, envelope, n=n, pool=pool, replace=bool(replace)))


@compiled
def _sir(key: Array, envelope: Envelope, *, n: int, pool: int, replace: bool) -> Resampled:
    bits = Bits.from_key(key)
    draws = lax.stop_gradient(envelope.proposal._draw_at(bits.fork("proposal").first((pool,))))
    log_weights = envelope.ratio(draws).value
    is_nan = jnp.isnan(log_weights)
    log_weights = jnp.where(is_nan, -np.inf, log_weights)
    ess, pareto_k, checks = weight_diagnostics(log_weights)
    checks += (coverage_check(*envelope), Check(~is_nan.any() | is_nan.all(), NAN_DENSITY))

    weights, bits = weights_from_logits(log_weights), bits.fork("choose")
    if replace:
        chosen = Cumulative.from_weights(weights).draw(bits.first((n,)))
        copies = jnp.zeros(pool, np.int32).at[chosen].add(1)[chosen]
    else:
        chances = jnp.minimum(weights * (n / weights.sum()), 1 - np.finfo(weights.dtype).eps)
        noise = logistic_quantile(bits.first((pool,)).uniforms(weights.dtype))
        # The pool's own order is random, and the order of the scores is not.
        chosen = jnp.sort(lax.top_k(jnp.log(chances / (1 - chances)) + noise, n)[1])
        chosen = chosen[jnp.argsort(weights[chosen] == 0)]
        copies = (weights[chosen] > 0).astype(np.int32)
        enough = pool * jnp.maximum(n / weights.sum(), 5 * n / ess)
        checks += (Check(~(enough > pool), _SMALL_POOL, enough),)
    copies *= valid_logits(log_weights)
    samples = blank(draws_at(draws, chosen), copies > 0)
    tilts, support = derivatives(envelope, samples, copies > 0)
    return Resampled(checks, samples, copies, tilts, support, ess, pareto_k)
