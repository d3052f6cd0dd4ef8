"""The value and the standard error of a mean, from its accumulator.

The value is the intercept of a regression on the controls, divided by the mean weight if the
estimate is self-normalised. For independent draws the error is that of the regression, with the
delta method for the ratio. For evenly spread points it comes from the spread of the replicates.

Either can be far too small when the draws happen to miss something. So the error has floors: for
rounding, for a tail beyond the largest draw, for a narrow step, and for an event with few hits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.reductions import largest_entries
from jaxmc._tracing.reading.formula import JUMP, KINK
from jaxmc.estimators.accumulator._accumulator import (
    FEWEST_HITS,
    UNSEEN_HITS,
    Accumulator,
    Estimator,
)
from jaxmc.estimators.accumulator._controls import regress_out
from jaxmc.estimators.accumulator._moments import Moments
from jaxmc.estimators.accumulator._scaling import times_power_of_two
from jaxmc.estimators.accumulator._tails import hill_estimate

_UNSEEN_STEPS = 2  # a choice: the least error at a step is that of so many draws crossing it
_AGREEING_ROUNDINGS = 4  # a choice: terms whose spread is within so many roundings are all equal
# What lies beyond the largest term of a tail with the shape k is taken to be
# 2.3 k / (1 - 1.5 k) of that term. The numbers were fitted to simulations of Pareto tails.
_UNSEEN_TAIL_SCALE = 2.3
_UNSEEN_TAIL_POLE = 1.5
_MOST_TAIL_SHAPE = 0.4  # beyond which the check on the tail takes over


class Fit(NamedTuple):
    """An estimate of each output, before it is checked."""

    value: Array
    stderr: Array
    freedom: Array  # the degrees of freedom of `stderr`
    control_errors: Array  # how many standard errors each control is from its known mean


class _Regression(NamedTuple):
    """What the regression gives for each output, in units of 2^exponent."""

    value: Array
    exponent: Array
    squares: Array  # of the residuals, summed
    replicate_deviations: Array  # [outputs, replicates]: each replicate's value less `value`
    whitened_controls: Array  # [controls]: their means' errors, in units of their whole scatter
    mean_weight: Array | int = 1  # by which all has been divided


def fit_mean(estimator: Estimator, accumulator: Accumulator, control_means: Array) -> Fit:
    """The estimate of each output's mean, with its error."""
    moments = accumulator.terms
    n = moments.n
    controls = len(control_means)
    regression = _regress(estimator, moments, control_means)

    # The variance of a regression's intercept. A collinear control costs no freedom.
    freedom = n - 1 - jnp.count_nonzero(jnp.diagonal(moments.factor)[:controls])
    residual_variance = regression.squares / jnp.where(freedom > 0, freedom, jnp.nan)
    variance = residual_variance * (1 / n + jnp.sum(regression.whitened_controls**2))

    # Coefficients that the user gave leave no regressor, but they leave a second tail.
    has_given_controls = len(moments.tail) > 1 and not estimator.self_normalized
    controlled = controls > 0 or has_given_controls
    largest = _largest_deviation(estimator, moments, regression, controlled=controlled)
    eps = jnp.finfo(variance.dtype).eps
    rounding = _AGREEING_ROUNDINGS * eps * (largest + jnp.abs(regression.value))
    term_variance = variance * n
    all_agree = term_variance <= rounding**2

    if estimator.replicates > 1:
        replicates = estimator.replicates
        scatter = jnp.sum(regression.replicate_deviations**2, -1)
        variance = scatter / (replicates * (replicates - 1))
        all_agree |= variance <= eps**2 * (regression.value**2 + term_variance)
        # The replicates share their rounding, and all stop short of the far tail.
        unseen_tail = _unseen_tail(estimator, moments) / (n * regression.mean_weight)
        variance = jnp.maximum(variance, (eps * regression.value) ** 2 + unseen_tail**2)
        freedom = jnp.full_like(n, replicate_freedom(replicates))

    may_hide_step = _may_hide_step(estimator, moments, all_agree, controlled=controlled)
    unseen_step = jnp.where(may_hide_step, largest, 0)
    variance = jnp.maximum(variance, (_UNSEEN_STEPS * unseen_step / n) ** 2)

    # At zero the root has an infinite slope, which would make a derivative NaN.
    stderr = jnp.sqrt(jnp.where(variance == 0, 1, variance)) * (variance != 0)
    stderr = times_power_of_two(stderr, regression.exponent)
    return Fit(
        value=times_power_of_two(regression.value, regression.exponent),
        stderr=_allow_for_few_hits(estimator, moments, stderr),
        freedom=freedom.astype(n.dtype),
        control_errors=regression.whitened_controls * n,
    )


def replicate_freedom(replicates: int) -> float:
    """The degrees of freedom to allow an error that comes from so many replicates.

    A third is a choice. Their means are often skewed, and a t interval on all their freedom covers
    too seldom.
    """
    return replicates / 3


def _regress(estimator: Estimator, moments: Moments, control_means: Array) -> _Regression:
    """Take the controls out of the overall mean, and out of each replicate's."""
    controls = len(control_means)
    outputs = moments.outputs
    known: Array | int = 0  # self-normalised controls were centred as they were summarised
    if not estimator.self_normalized:
        known = times_power_of_two(control_means, -moments.exponent[:controls])

    # Column 0 is the mean, and the others are the replicates' deviations from it.
    mean_offset = moments.offsets.mean(-1, keepdims=True)
    means = moments.centre.at[:controls].add(-known)[:, None] + mean_offset
    table = jnp.concatenate([means, moments.offsets - mean_offset], axis=1)
    table, whitened_controls = regress_out(table, moments.factor[:controls])
    plain = _Regression(
        value=table[outputs, 0],
        exponent=moments.exponent[outputs],
        squares=moments.squares[outputs],
        replicate_deviations=table[outputs, 1:],
        whitened_controls=whitened_controls,
    )
    if not estimator.self_normalized:
        return plain

    # By the delta method, the ratio varies as the mean of w (f - value) over the mean of w.
    weight_row = controls
    mean_weight = table[weight_row, 0]
    value = plain.value / mean_weight
    weight_factor = moments.factor[weight_row]
    along_weight = weight_factor[outputs] - value * weight_factor[weight_row]
    deviations = plain.replicate_deviations - value[:, None] * table[weight_row, 1:]
    return plain._replace(
        value=value,
        exponent=plain.exponent - moments.exponent[weight_row],
        squares=(plain.squares + along_weight**2) / mean_weight**2,
        replicate_deviations=deviations / mean_weight,
        mean_weight=mean_weight,
    )


def _largest_deviation(
    estimator: Estimator, moments: Moments, regression: _Regression, *, controlled: bool
) -> Array:
    """How far any term was from the mean, before controls or pairing. No step is much higher."""
    pool_maxima = moments.tail[-1] if controlled else moments.tail[0]
    largest = pool_maxima.max(-1, initial=0)
    if estimator.paired:
        # The tail is of the pairs' means. But the unit, 1, is just above the largest single term.
        largest = jnp.maximum(largest, 1 - jnp.abs(regression.value))
    return lax.stop_gradient(largest / regression.mean_weight)


def _unseen_tail(estimator: Estimator, moments: Moments) -> Array:
    """What draws beyond the largest may add to the sum.

    With even points, the error of a power tail is that of its last stratum. That has one draw in
    each replicate, and so few usually understate its spread.
    """
    moments = lax.stop_gradient(moments)
    depth = min(2 * estimator.replicates, estimator.pools - 1)
    largest = largest_entries(moments.tail[0], depth + 1)
    shape = hill_estimate(moments.distances_from_zero(largest), jnp.full(len(largest), depth))
    shape = jnp.minimum(jnp.nan_to_num(shape, posinf=0), _MOST_TAIL_SHAPE)
    return _UNSEEN_TAIL_SCALE * shape / (1 - _UNSEEN_TAIL_POLE * shape) * largest[:, 0]


def _may_hide_step(
    estimator: Estimator, moments: Moments, all_agree: Array, *, controlled: bool
) -> Array:
    """For each output, whether its error may be small only because no draw fell in a narrow gap.

    All replicates may put the same number of points past a step; and a control, or the mirror
    image, may match the function on every draw that was made. A few draws' share of the step is
    then unknown. A function with kinks is doubted only if the draws `all_agree` to rounding.
    """
    smoothness = np.frombuffer(estimator.smoothness, np.uint8)
    has_kink: np.ndarray | Array = smoothness <= KINK
    if controlled:
        # An output that is sometimes exactly zero has a kink or a jump where it leaves zero.
        evaluations = moments.n * estimator.evaluations_per_draw
        has_kink |= moments.hits[moments.outputs] < evaluations
    if not controlled and estimator.replicates == 1:
        return (estimator.paired & has_kink) & all_agree
    has_jump = (smoothness == JUMP) & (not estimator.paired)
    return has_jump | (has_kink & all_agree)


def _allow_for_few_hits(estimator: Estimator, moments: Moments, stderr: Array) -> Array:
    """`stderr`, with a Poisson bound in its place for a probability that was seldom hit."""
    if not estimator.is_probability.any():
        return stderr
    hits = estimator.rare_hits(moments)
    evaluations = moments.n * estimator.evaluations_per_draw
    bound = jnp.sqrt(hits + UNSEEN_HITS) / evaluations
    return jnp.where(estimator.is_probability & (hits < FEWEST_HITS), bound, stderr)
