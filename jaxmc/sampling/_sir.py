"""Sampling-importance-resampling.

It draws a large pool from the proposal q, gives each draw the weight p / q, and chooses among them
by weight (Rubin, "Using the SIR algorithm to simulate posterior distributions", 1988).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.memory import check_memory
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_count, as_key
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Function
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._variates.cumulative import CumulativeWeights
from jaxmc._variates.inversion import logistic_quantile
from jaxmc._variates.weights import valid_logits, weights_from_logits
from jaxmc.distributions import draw_at
from jaxmc.estimators import weight_diagnostics
from jaxmc.sampling._coverage import coverage_check
from jaxmc.sampling._draws import (
    BYTES_PER_NUMBER,
    MOST_DRAWS,
    NAN_DENSITY,
    SPLIT_THE_KEY,
    Draws,
    nan_if_empty,
    scores,
    support_motion,
)
from jaxmc.sampling._target import Envelope, draws_at

# The default pool. These are choices: with even weights, ten proposals for each draw add a tenth to
# the variance of a mean, and a small pool would leave too few weights to judge their tail by.
_POOL_PER_DRAW = 10
_POOL_PER_DISTINCT_DRAW = 50
_LEAST_POOL = 2**14
_LEAST_ESS_PER_DISTINCT_DRAW = 5  # a choice: with fewer, the draws use up too much of the pool
_WORKSPACE = 4  # numbers held for each draw beside itself: its weight, running sums and the like

_SMALLER_POOL = (
    "Ask for fewer draws, or pass a smaller `pool`. `mc.expect` takes means at any size."
)
_POOL_TOO_SMALL = (
    "The pool is too small to draw from without replacement. Raise `pool` to at least {:.0f}, or "
    "pass `replace=True`."
)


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
    envelope = Envelope.from_arguments(log_density, proposal, args)
    bytes_per_draw = BYTES_PER_NUMBER * (envelope.dimension + _WORKSPACE)
    n = as_count("n", n, most=MOST_DRAWS, remedy=SPLIT_THE_KEY)
    check_memory(f"`n`, which is {n:.3g},", n * bytes_per_draw, SPLIT_THE_KEY)

    if replace:
        default_pool = n * _POOL_PER_DRAW
        least_pool = 2
    else:
        default_pool = n * _POOL_PER_DISTINCT_DRAW
        least_pool = max(n, 2)
    if pool is None:
        pool = max(default_pool, _LEAST_POOL)
    pool = as_count("pool", pool, least=least_pool, most=MOST_DRAWS, remedy=_SMALLER_POOL)
    check_memory(f"`pool`, which is {pool:.3g},", pool * bytes_per_draw, _SMALLER_POOL)
    return reported(_sir(key, envelope, n=n, pool=pool, replace=bool(replace)))


@compiled
def _sir(key: Array, envelope: Envelope, *, n: int, pool: int, replace: bool) -> Resampled:
    bits = Bits.from_key(key)
    draws = lax.stop_gradient(draw_at(envelope.proposal, bits.fork("proposal").first((pool,))))
    log_weights = envelope.log_ratio(draws).value
    is_nan = jnp.isnan(log_weights)
    log_weights = jnp.where(is_nan, -np.inf, log_weights)

    ess, pareto_k, checks = weight_diagnostics(log_weights)
    checks += (
        coverage_check(envelope.target, envelope.proposal),
        # If all are NaN, the diagnostics have already said that there is no weight.
        Check(~is_nan.any() | is_nan.all(), NAN_DENSITY),
    )

    weights = weights_from_logits(log_weights)
    if replace:
        chosen, copies = _choose_with_replacement(bits.fork("choose"), weights, n)
    else:
        chosen, copies = _choose_distinct(bits.fork("choose"), weights, n)
        checks += (_pool_size_check(weights, ess, n),)
    copies = jnp.where(valid_logits(log_weights), copies, 0)

    filled = copies > 0
    samples = nan_if_empty(draws_at(draws, chosen), filled)
    return Resampled(
        _checks=checks,
        _samples=samples,
        _copies=copies,
        _scores=scores(envelope, samples, filled),
        _support_motion=support_motion(envelope),
        ess=ess,
        pareto_k=pareto_k,
    )


def _choose_with_replacement(bits: Bits, weights: Array, n: int) -> tuple[Array, Array]:
    """`n` independent indices, and for each how many of them are the same as it."""
    chosen = CumulativeWeights.from_weights(weights).draw(bits.first((n,)))
    times_chosen = jnp.zeros(len(weights), np.int32).at[chosen].add(1)
    return chosen, times_chosen[chosen]


def _choose_distinct(bits: Bits, weights: Array, n: int) -> tuple[Array, Array]:
    """`n` distinct indices, and for each a 1, or a 0 if the weights above zero had run out.

    This is Pareto sampling (Rosén, "On sampling with probability proportional to size", 1997): it
    takes the highest log odds of inclusion, after logistic noise is added to each.
    """
    inclusion = jnp.minimum(weights * (n / weights.sum()), 1 - np.finfo(weights.dtype).eps)
    noise = logistic_quantile(bits.first((len(weights),)).uniforms(weights.dtype))
    _, by_rank = lax.top_k(jnp.log(inclusion / (1 - inclusion)) + noise, n)
    # Any part of the result must be a fair sample. The pool's order is random, and the rank is not.
    chosen = jnp.sort(by_rank)
    chosen = chosen[jnp.argsort(weights[chosen] == 0)]  # the empty slots go last
    return chosen, (weights[chosen] > 0).astype(np.int32)


def _pool_size_check(weights: Array, ess: Array, n: int) -> Check:
    """Whether `n` distinct draws can each be included in proportion to its weight."""
    pool = len(weights)
    largest_inclusion = n / weights.sum()  # as the largest weight is 1
    needed = pool * jnp.maximum(largest_inclusion, _LEAST_ESS_PER_DISTINCT_DRAW * n / ess)
    return Check(~(needed > pool), _POOL_TOO_SMALL, needed)
