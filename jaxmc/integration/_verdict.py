"""Whether a run may stop, and whether its estimate can be believed.

The checks on the terms themselves are those of any mean, in `estimators/accumulator/_verdict.py`.
This file adds those that concern the call: its tolerance, and whether its proposal covers the
target.

Nothing here holds a user's function. So an eager call compiles its verdict once for all the
functions of one shape, and for their derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import ravel
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.status import Check
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.estimators import (
    FEWEST_HITS,
    Accumulator,
    Estimate,
    Estimator,
    Fit,
    checked_estimate,
    fit_mean,
    half_width,
)
from jaxmc.integration.adaptive._check import LearningRecord, lost_region_check
from jaxmc.integration.stream._integrand import MissedMass

_FEWEST_TO_STOP = 1000  # a choice: draws, for the error to be known well enough
_HARMLESS_BIAS = 0.3  # standard errors, at which a 95% interval still covers 94% of the time
# Choices: an error of which one draw makes more than the first share is believed only once it is
# within the second share of the tolerance.
_DOMINANT_SHARE = 0.15
_SHARE_OF_TOLERANCE = 1 / 8

_CAPPED = (
    "The run reached its cap `n` with an interval {:.3g} times too wide for the tolerance. Raise "
    "`n`, loosen `rtol` or `atol`, or try another `method`. A value near zero needs `atol`."
)
_MISSED = (
    "The proposal misses part of the target, which biases the estimate. Use a proposal that "
    "reaches wherever abs(f) × density is not zero. A log density must be -inf off its support."
)


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array

    @property
    def valid(self) -> Array:
        total = self.rtol + self.atol
        return (self.rtol >= 0) & (self.atol >= 0) & (total > 0) & jnp.isfinite(total)

    def width_ratio(self, fit: Fit) -> Array:
        """The ratio of each interval's half-width to its tolerance."""
        width = half_width(fit.value, fit.stderr, fit.freedom)
        return jnp.where(width == 0, 0, width / (self.atol + self.rtol * jnp.abs(fit.value)))


class ProblemSummary(Pytree):
    """All that a verdict needs to know of a call, beside the accumulator of its terms."""

    estimator: Estimator
    control_means: Array
    tolerance: Tolerance | None
    valid: Array  # whether the traced arguments are
    missed: MissedMass | None  # by the proposal
    learning: LearningRecord | None  # of an adaptive proposal
    _static = ("estimator",)

    @property
    def has_atol(self) -> Array | bool:
        """If so, the user accepts a bound on a probability that has too few hits to estimate."""
        if self.tolerance is None:
            return False
        return self.tolerance.atol > 0


def may_stop(problem: ProblemSummary, total: Accumulator) -> Array:
    """Whether every output has met the tolerance, from enough draws and enough hits.

    This reads no `Check`. A run whose checks fail still stops, and its result is then not ok.
    """
    assert problem.tolerance is not None
    estimator = problem.estimator
    moments = total.terms
    width_ratio = problem.tolerance.width_ratio(fit_mean(estimator, total, problem.control_means))
    hits = estimator.rare_hits(moments)

    largest_square = moments.tail[0].max(-1) ** 2
    is_dominated = largest_square > _DOMINANT_SHARE * moments.squares[moments.outputs]
    most_ratio = jnp.where(is_dominated, _SHARE_OF_TOLERANCE, 1)
    is_estimated = (hits >= FEWEST_HITS) & (width_ratio <= most_ratio)
    is_rare = (hits < FEWEST_HITS) & problem.has_atol & estimator.is_probability
    is_bounded = is_rare & (width_ratio <= 1)
    has_enough_draws = moments.count.to_float(float) >= _FEWEST_TO_STOP
    is_met = has_enough_draws & jnp.all(is_estimated | is_bounded)

    # No number of further draws can mend a NaN or an invalid argument.
    return is_met | ~jnp.isfinite(moments.centre).all() | ~problem.valid


@compiled_unoptimized
def reach_verdict(problem: ProblemSummary, total: Accumulator) -> tuple[Estimate, Fit]:
    """The estimate with all its checks, and the fit from which it was made."""
    estimator = problem.estimator
    # A function such as `x > 0` would turn the NaN of an invalid law into a plausible value.
    centre, squares = nan_if_invalid((total.terms.centre, total.terms.squares), problem.valid)
    total = total._replace(terms=total.terms._replace(centre=centre, squares=squares))
    fit = fit_mean(estimator, total, problem.control_means)
    estimate = checked_estimate(estimator, total, fit, bounds_suffice=problem.has_atol)

    checks = list(estimate._checks)
    count = estimate._count
    if problem.tolerance is not None:
        # A NaN passes, since another check reports it.
        ratio = problem.tolerance.width_ratio(fit)
        checks.append(Check.of_each(estimator.values, "value", ~(ratio > 1), _CAPPED, ratio))
    if problem.missed is not None:
        checks.append(_proposal_check(estimator, problem.missed, fit))
    if problem.learning is not None:
        checks.append(lost_region_check(problem.learning, estimator, total, fit))
        count = count.plus(problem.learning.evaluations)
    return replace(estimate, _checks=tuple(checks), _count=count), fit


def _proposal_check(estimator: Estimator, missed: MissedMass, fit: Fit) -> Check:
    """Whether the part of the target that the proposal misses is too small to matter."""
    if estimator.self_normalized:  # any missed mass changes the constant, whatever f is there
        return Check(~missed.anywhere, _MISSED)
    rounding = np.finfo(fit.value.dtype).eps * jnp.abs(fit.value)
    is_biased = ravel(missed.mean_abs) > _HARMLESS_BIAS * fit.stderr + rounding
    return Check.of_each(estimator.values, "value", ~is_biased, _MISSED)
