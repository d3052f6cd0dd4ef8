"""From an accumulator and its fit to an `Estimate`, with the checks that decide `ok`.

An error bar rests on the central limit theorem, and each check looks for a sign that it has not
set in: too few hits, a tail with no variance, or a few terms or weights that outweigh the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.reductions import largest_entries
from jaxmc._core.elements import Elements
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc.estimators._estimate import Estimate, build_estimate
from jaxmc.estimators.accumulator._accumulator import FEWEST_HITS, Accumulator, Estimator
from jaxmc.estimators.accumulator._fit import Fit
from jaxmc.estimators.accumulator._moments import Moments
from jaxmc.estimators.accumulator._tails import (
    TOP_OF_TAIL,
    fit_pareto,
    hill_estimate,
    looks_heavy,
    tail_depth,
)

_MOST_PARETO_K = 0.7  # from Vehtari et al., "Pareto smoothed importance sampling", 2024
# The other limits are choices, made so that a sound problem is seldom flagged.
LEAST_ESS = 20  # of self-normalised weights
_EVEN_ESS_SHARE = 0.5  # of the draws, above which the weights count as nearly equal
_FEWEST_FOR_TAIL = 100  # draws, below which neither the tail nor a control's mean is judged
_LEADING_TERMS = 5
_MOST_LEADING_SHARE = 0.95  # of the variance, that those few largest terms may make
_NOISE_ROUNDINGS = 256  # a spread within which residuals are noise, whatever their shape
_MOST_CONTROL_ERRORS = 8  # standard errors from a control's average to its known mean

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


class WeightDiagnostics(NamedTuple):
    ess: Array
    pareto_k: Array
    checks: tuple[Check, ...]


def checked_estimate(
    estimator: Estimator,
    accumulator: Accumulator,
    fit: Fit,
    *,
    bounds_suffice: Array | bool = False,
) -> Estimate:
    """The estimate with its checks. With `bounds_suffice`, a probability need not have been hit."""
    moments = accumulator.terms
    checks = _term_checks(estimator, *lax.stop_gradient((moments, fit)), bounds_suffice)
    value = estimator.values.unravel(fit.value)
    stderr = estimator.values.unravel(fit.stderr)
    evaluations = moments.count
    if estimator.paired:
        evaluations = moments.count.plus(moments.count)
    if accumulator.weights is None:
        return build_estimate(value, stderr, evaluations, checks, freedom=fit.freedom)

    # A plain importance estimate needs only its terms to behave, and they were checked above.
    weights = diagnose_weights(estimator, accumulator)
    if estimator.self_normalized:
        checks += weights.checks
    return build_estimate(
        value,
        stderr,
        evaluations,
        checks,
        freedom=fit.freedom,
        ess=weights.ess,
        pareto_k=weights.pareto_k,
        log_normalizer=accumulator.weights.log_mean[0],
        log_normalizer_stderr=_log_normalizer_stderr(estimator, lax.stop_gradient(accumulator)),
    )


def diagnose_weights(estimator: Estimator, accumulator: Accumulator) -> WeightDiagnostics:
    """The effective sample size and Pareto k of the weights, and the checks on them."""
    weights = accumulator.weights
    heaviest = accumulator.heaviest
    assert weights is not None
    assert heaviest is not None
    n = weights.n
    # This is (Σw)² / Σw², from the centred moments.
    ess = n / (1 + weights.squares[0] / (n * weights.mean[0] ** 2))

    most_weights = estimator.most_draws * estimator.evaluations_per_draw
    depth, bound = tail_depth(n, pools=len(heaviest), most_draws=most_weights)
    largest = largest_entries(heaviest, bound + 1)
    pareto_k = jnp.where(ess == ess, fit_pareto(largest, depth).shape, jnp.nan)
    # A fit to few weights is noisy, and no tail matters while the weights are nearly equal.
    is_light = (pareto_k <= _MOST_PARETO_K) | (ess > _EVEN_ESS_SHARE * n)
    least_ess = jnp.minimum(LEAST_ESS, n / 4)  # so that a handful of draws can pass
    checks = in_turn(
        Check(jnp.isfinite(ess), _NO_WEIGHTS),
        (
            Check(is_light, _HEAVY_WEIGHTS, pareto_k),
            Check(ess >= least_ess, _LOW_ESS, ess),
            resolution_check(largest[0]),
        ),
    )
    return WeightDiagnostics(ess=ess, pareto_k=pareto_k, checks=checks)


def _log_normalizer_stderr(estimator: Estimator, accumulator: Accumulator) -> Array:
    """The relative error of the mean weight."""
    if estimator.self_normalized:
        # The weight is the last regressor of the terms, which know its pairs and replicates.
        moments = accumulator.terms
        row = len(moments.factor) - 1
        squares = jnp.sum(moments.factor[:, row] ** 2)
    else:
        # The draws count as independent, and a pair as one of them, which errs on the safe side.
        assert accumulator.weights is not None
        moments = accumulator.weights
        row = 0
        squares = moments.squares[row] * estimator.evaluations_per_draw

    replicate_means = moments.offsets[row]
    if len(replicate_means) > 1:
        variance = replicate_means.var(ddof=1) / len(replicate_means)
    else:
        n = moments.n
        variance = squares / n / (n - 1)
    rounding = np.finfo(squares.dtype).eps * (1 + jnp.abs(moments.log_mean[row]))
    return jnp.hypot(jnp.sqrt(variance) / moments.mean[row], rounding)


def _term_checks(
    estimator: Estimator, moments: Moments, fit: Fit, bounds_suffice: Array | bool
) -> tuple[Check, ...]:
    values = estimator.values
    outputs = moments.outputs
    # The scaled mean is not zero, and yet the value is.
    underflowed = (fit.value == 0) & (fit.stderr == 0) & (moments.mean[outputs] != 0)
    in_range = ~jnp.isinf(fit.value) & ~underflowed
    hits = estimator.rare_hits(moments)
    has_hits = hits >= FEWEST_HITS
    is_bounded = bounds_suffice & estimator.is_probability
    checks = [
        Check.of_each(values, "value", in_range, _OUT_OF_RANGE),
        Check(fit.freedom > 0, TOO_FEW),
        Check.of_each(values, "value", has_hits | is_bounded, _FEW_HITS, -hits),
    ]
    if len(fit.control_errors) > 0:
        checks.append(_control_check(moments, fit))
    if estimator.most_draws >= _FEWEST_FOR_TAIL:
        checks.extend(_tail_checks(estimator, moments, has_hits))

    # A NaN would fail every other check too, so it is reported alone.
    is_finite = jnp.isfinite(moments.centre)
    regressors_finite = is_finite[: len(moments.factor)].all()
    is_finite = is_finite[outputs] & regressors_finite & ~jnp.isnan(fit.value)
    return in_turn(Check.of_each(values, "value", is_finite, NOT_FINITE), tuple(checks))


def _control_check(moments: Moments, fit: Fit) -> Check:
    """Whether each control's average is near the mean that the user gave for it."""
    errors = jnp.abs(fit.control_errors)
    has_enough_draws = moments.count.to_float(float) >= _FEWEST_FOR_TAIL
    is_wrong = (errors > _MOST_CONTROL_ERRORS) & has_enough_draws
    return Check.of_each(Elements.of(errors), "controls", ~is_wrong, _WRONG_CONTROL, errors)


def _tail_checks(estimator: Estimator, moments: Moments, has_hits: Array) -> tuple[Check, Check]:
    """Whether the variance looks finite, and whether it rests on more than a few terms."""
    outputs = moments.outputs
    dtype = moments.centre.dtype
    n = moments.n
    squares = moments.squares[outputs]
    # Residuals that are only rounding have no tail to judge.
    spread = jnp.sqrt(squares / n)
    size = jnp.maximum(jnp.abs(moments.mean[outputs]), lax.rsqrt(n))
    is_judged = has_hits & (spread > _NOISE_ROUNDINGS * np.finfo(dtype).eps * size)

    # Taking out a control can make a tail look heavier than it is, so the plain terms must agree.
    tails = moments.tail[:1] if estimator.self_normalized else moments.tail
    nonzero_draws = jnp.minimum(moments.hits[outputs], n)
    depth, bound = tail_depth(nonzero_draws, estimator.pools, estimator.most_draws)
    largest = largest_entries(tails.reshape(-1, estimator.pools), bound + 1).astype(dtype)
    largest = largest.reshape(len(tails), len(squares), -1)

    distances = moments.distances_from_zero(largest)
    shape = hill_estimate(distances, depth).min(0)
    shape_at_top = hill_estimate(distances, depth // TOP_OF_TAIL).min(0)
    is_heavy = is_judged & looks_heavy(shape, shape_at_top, depth)

    leading_share = jnp.sum(largest[0, :, :_LEADING_TERMS] ** 2, -1) / squares
    is_dominated = is_judged & (leading_share > _MOST_LEADING_SHARE)
    values = estimator.values
    return (
        Check.of_each(values, "value", ~is_heavy, _HEAVY_TAIL, shape),
        # A heavy tail explains a few dominant terms, so it is reported alone.
        Check.of_each(values, "value", ~is_dominated | is_heavy, _DOMINATED, leading_share),
    )
