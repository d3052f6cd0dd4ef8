"""From an accumulator to an `Estimate`, with the checks on whether its error bar holds."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc.estimators._accumulator import FEWEST_HITS, Accumulator, Estimator, Fit
from jaxmc.estimators._estimate import Estimate, build_estimate
from jaxmc.estimators._moments import Moments
from jaxmc.estimators._tails import fit_pareto, greatest, hill, looks_heavy, tail_depth

_FEWEST_FOR_TAIL = 100  # draws
_LEADING_TERMS = 5
_ROUNDINGS = 256  # a spread within which residuals are noise, whatever their shape
_MOST_CONTROL_ERRORS = 8
_LEAST_ESS = 20

NOT_FINITE = (
    "A value or a weight was NaN or infinite, or an argument was invalid. Evaluate the function "
    "and the densities on a few draws to find which."
)
_OUT_OF_RANGE = (
    "The estimate is too large or too small for its float type. Rescale the function, or turn "
    "on `jax_enable_x64`."
)
TOO_FEW = "There are too few draws to estimate an error. Raise `n`."
_FEW_HITS = (
    "Only {:.0f} draws hit a rare event, too few for an error bar. Raise `n`, or pass a "
    "`proposal` that makes the event common."
)
_HEAVY_TAIL = (
    "The variance looks infinite: the terms have a tail of shape {:.2f}, and from 0.5 up an error "
    "bar means little. Pass a `proposal` that is close to abs(f) × density, with tails at least "
    "as heavy. If the terms are bounded, raise `n`."
)
_DOMINATED = (
    "A few terms dominate: the largest five make {:.0%} of the variance. Raise `n`, or pass a "
    "`proposal` that draws more often where abs(f) × density is large."
)
_WRONG_CONTROL = (
    "A control's average is {:.0f} standard errors from its known mean. Check that mean, which "
    "is under the target and never the proposal."
)
_NO_WEIGHTS = "The weights are all zero, or one is NaN or infinite. Check the densities."
_HEAVY_WEIGHTS = (
    "A few weights dominate: their Pareto k is {:.2f}. Use a proposal that is closer to the "
    "target, with heavier tails. Check also that the target is a log density, and not a density."
)
_LOW_ESS = (
    "A few weights dominate: their effective sample size is {:.1f}. Use a proposal that is "
    "closer to the target, or more draws."
)


def conclude(
    estimator: Estimator, accumulator: Accumulator, fit: Fit, *, bounds_suffice: Any = False
) -> Estimate:
    """The estimate. With `bounds_suffice`, a probability need not have been hit."""
    elements, terms = estimator.values, accumulator.terms
    checks = _term_checks(estimator, *lax.stop_gradient((terms, fit)), bounds_suffice)
    count = terms.count.plus(terms.count) if estimator.paired else terms.count
    ess = pareto_k = log_normalizer = log_normalizer_stderr = None
    if (weights := accumulator.weights) is not None:
        log_normalizer = weights.log_mean[0]
        log_normalizer_stderr = _normalizer_stderr(estimator, lax.stop_gradient(accumulator))
        ess, pareto_k, weight_checks = judge_weights(estimator, accumulator)
        checks += weight_checks if estimator.self_normalized else ()
    return build_estimate(
        elements.unravel(fit.value),
        elements.unravel(fit.stderr),
        count,
        checks,
        freedom=fit.freedom,
        ess=ess,
        pareto_k=pareto_k,
        log_normalizer=log_normalizer,
        log_normalizer_stderr=log_normalizer_stderr,
    )


def _normalizer_stderr(estimator: Estimator, accumulator: Accumulator) -> Array:
    """The relative error of the mean weight.

    The terms hold the weight, with its pairs and replicates, only if it normalises. Otherwise the
    draws count as independent, and a pair as one of them, which errs on the safe side.
    """
    moments, row = accumulator.weights, 0
    assert moments is not None
    squares = moments.squares[0] * (1 + estimator.paired)
    if estimator.self_normalized:
        moments, row = accumulator.terms, len(accumulator.terms.factor) - 1
        squares = jnp.sum(moments.factor[:, row] ** 2)
    n, offsets = moments.count.to_float(squares.dtype), moments.offsets[row]
    variance = offsets.var(ddof=1) / len(offsets) if len(offsets) > 1 else squares / n / (n - 1)
    rounding = np.finfo(squares.dtype).eps * (1 + jnp.abs(moments.log_mean[row]))
    return jnp.hypot(jnp.sqrt(variance) / moments.mean[row], rounding)


def judge_weights(
    estimator: Estimator, accumulator: Accumulator
) -> tuple[Array, Array, tuple[Check, ...]]:
    """The effective sample size and Pareto k of the weights, and the checks on them."""
    weights, heaviest = accumulator.weights, accumulator.heaviest
    assert weights is not None
    assert heaviest is not None
    n = weights.count.to_float(heaviest.dtype)
    ess = n / (1 + weights.squares[0] / (n * weights.mean[0] ** 2))
    depth, bound = tail_depth(n, len(heaviest), estimator.draws * (1 + estimator.paired))
    largest = greatest(heaviest, bound + 1)
    shape = jnp.where(ess == ess, fit_pareto(largest, depth).shape, jnp.nan)
    # A fit to few weights is noisy, and no tail matters while the weights are nearly equal.
    light = (shape <= 0.7) | (ess > 0.5 * n)
    checks = in_turn(
        Check(jnp.isfinite(ess), _NO_WEIGHTS),
        (
            Check(light, _HEAVY_WEIGHTS, shape),
            Check(ess >= jnp.minimum(_LEAST_ESS, n / 4), _LOW_ESS, ess),
            resolution_check(largest[0]),
        ),
    )
    return ess, shape, checks


def _term_checks(
    estimator: Estimator, moments: Moments, fit: Fit, bounds_suffice: Any
) -> tuple[Check, ...]:
    first, each = len(moments.factor), functools.partial(Check.of_each, estimator.values, "value")
    vanished = (fit.value == 0) & (fit.stderr == 0) & (moments.mean[first:] != 0)
    hits = estimator.rare_hits(moments)
    later: tuple[Check, ...] = (
        each(~jnp.isinf(fit.value) & ~vanished, _OUT_OF_RANGE),
        Check(fit.freedom > 0, TOO_FEW),
        each((hits >= FEWEST_HITS) | (bounds_suffice & estimator.is_probability), _FEW_HITS, -hits),
    )
    if len(fit.control_errors):
        errors = jnp.abs(fit.control_errors)
        wrong = (errors > _MOST_CONTROL_ERRORS) & (
            moments.count.to_float(float) >= _FEWEST_FOR_TAIL
        )
        later += (Check.of_each(Elements.of(errors), "controls", ~wrong, _WRONG_CONTROL, errors),)
    if estimator.draws >= _FEWEST_FOR_TAIL:
        later += _tail_checks(estimator, moments, hits >= FEWEST_HITS)
    finite = jnp.isfinite(moments.centre)
    finite = finite[first:] & finite[:first].all() & ~jnp.isnan(fit.value)
    return in_turn(each(finite, NOT_FINITE), later)


def _tail_checks(estimator: Estimator, moments: Moments, wanted: Array) -> tuple[Check, ...]:
    first, dtype = len(moments.factor), moments.centre.dtype
    n, squares = moments.count.to_float(dtype), moments.squares[first:]
    spread, mean = jnp.sqrt(squares / n), jnp.abs(moments.mean[first:])
    wanted &= spread > _ROUNDINGS * np.finfo(dtype).eps * jnp.maximum(mean, lax.rsqrt(n))
    depth, bound = tail_depth(
        jnp.minimum(moments.hits[first:], n), estimator.pools, estimator.draws
    )
    # Taking out a control can make a tail look heavier than it is, so the plain terms must agree.
    tails = moments.tail[:1] if estimator.self_normalized else moments.tail
    largest = greatest(tails.reshape(-1, estimator.pools), bound + 1).astype(dtype)
    largest = largest.reshape(len(tails), len(squares), -1)
    share = jnp.sum(largest[0, :, :_LEADING_TERMS] ** 2, -1) / squares
    dominated = wanted & (share > 0.95)

    distances = moments.from_zero(largest)
    shape, at_top = hill(distances, depth).min(0), hill(distances, depth // 8).min(0)
    heavy = wanted & looks_heavy(shape, at_top, depth)
    return (
        Check.of_each(estimator.values, "value", ~heavy, _HEAVY_TAIL, shape),
        Check.of_each(estimator.values, "value", ~dominated | heavy, _DOMINATED, share),
    )
