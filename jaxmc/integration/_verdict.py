"""Whether a run may stop, and whether its estimate can be believed.

Nothing here holds a user's function. So an eager call compiles its verdict once for all the
functions of one shape, and for their derivatives.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import ravel
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.estimators import (
    FEWEST_HITS,
    Accumulator,
    Estimate,
    Estimator,
    Fit,
    conclude,
    half_width,
)
from jaxmc.integration._adaptive import Sightings

_FEWEST_TO_STOP = 1000  # draws, for the error to be known well enough
_MISSED_ERRORS = 0.3  # a bias below this many standard errors leaves the interval sound
_LARGEST_SHARE, _ROOM = 0.15, 1 / 8  # one draw's share of the variance; of the tolerance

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

    def excess(self, fit: Fit) -> Array:
        """The ratio of each interval's half-width to its tolerance."""
        width = half_width(fit.value, fit.stderr, fit.freedom)
        return jnp.where(width == 0, 0, width / (self.atol + self.rtol * jnp.abs(fit.value)))


class Judge(Pytree):
    """All that a verdict needs to know of a call."""

    estimator: Estimator
    means: Array  # of the controls
    tolerance: Tolerance | None
    valid: Array
    missed: Tree  # from `Integrand.missed`
    sightings: Sightings | None
    _static = ("estimator",)

    @property
    def has_atol(self) -> Any:
        return self.tolerance is not None and self.tolerance.atol > 0

    def may_stop(self, total: Accumulator) -> Array:
        assert self.tolerance is not None
        moments, estimator = total.terms, self.estimator
        excess = self.tolerance.excess(estimator.fit(total, self.means))
        hits = estimator.rare_hits(moments)
        bounded = (hits < FEWEST_HITS) & self.has_atol & estimator.is_probability
        # An error that rests on a few draws is not believed until it has room to spare.
        squares = moments.squares[len(moments.factor) :]
        few = moments.tail[0].max(-1) ** 2 > _LARGEST_SHARE * squares
        met = (hits >= FEWEST_HITS) & (excess <= jnp.where(few, _ROOM, 1))
        met = jnp.all(met | (bounded & (excess <= 1)))
        enough = moments.count.to_float(float) >= _FEWEST_TO_STOP
        return (enough & met) | ~jnp.isfinite(moments.centre).all() | ~self.valid

    def coverage_check(self, fit: Fit) -> Check:
        anywhere, missed = self.missed
        if self.estimator.self_normalized:
            return Check(~anywhere, _MISSED)
        rounding = np.finfo(fit.value.dtype).eps * jnp.abs(fit.value)
        biased = ravel(missed) > _MISSED_ERRORS * fit.stderr + rounding
        return Check.of_each(self.estimator.values, "value", ~biased, _MISSED)


@compiled_unoptimized
def judged(judge: Judge, total: Accumulator) -> tuple[Estimate, Fit]:
    estimator = judge.estimator
    # A function such as `x > 0` would turn the NaN of an invalid law into a plausible value.
    centre, squares = nan_if_invalid((total.terms.centre, total.terms.squares), judge.valid)
    total = total._replace(terms=total.terms._replace(centre=centre, squares=squares))
    fit = estimator.fit(total, judge.means)
    estimate = conclude(estimator, total, fit, bounds_suffice=judge.has_atol)
    checks = estimate._checks
    if judge.tolerance is not None:
        excess = judge.tolerance.excess(fit)
        checks += (Check.of_each(estimator.values, "value", ~(excess > 1), _CAPPED, excess),)
    if estimator.weighted:
        checks += (judge.coverage_check(fit),)
    if judge.sightings is not None:
        checks += (judge.sightings.check(estimator, total, fit),)
        estimate = replace(estimate, _count=estimate._count.plus(judge.sightings.count))
    return replace(estimate, _checks=checks), fit
