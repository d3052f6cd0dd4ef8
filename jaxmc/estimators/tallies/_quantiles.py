"""Quantiles and expected shortfalls, read from a law's bins.

A quantile is interpolated between the least and the greatest value of the bin in which the
cumulative share reaches q. The share beyond it is a mean, which has a standard error, and the
quantiles at the ends of that share's interval give the error of the value (Woodruff, "Confidence
intervals for medians and other position measures", 1952).

The shortfall is v + E max(f - v, 0) / (1 - q) at the quantile v. As a function of v that is least
at the quantile, so to first order its error is that of the mean alone (Rockafellar and Uryasev,
"Conditional value-at-risk for general loss distributions", 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check, in_turn
from jaxmc.estimators._estimate import Z_95, Estimate
from jaxmc.estimators.accumulator._accumulator import COUNT_SLACK, FEWEST_HITS
from jaxmc.estimators.accumulator._tails import TOP_OF_TAIL, looks_heavy, tail_length
from jaxmc.estimators.tallies._binned import BinnedLaw

_FEWEST_FOR_SHORTFALL = 50  # a choice: excesses are skewed, so they need more draws than a share
_MOST_ASYMMETRY = 1.5  # a choice: of an interval's longer side to its mean side

_BAD_Q = "`q` must be above 0 and below 1."
_NOT_FINITE = "The result is not finite. Look for draws at which the function overflows."
_FEW_BEYOND = (
    "Only about {:.0f} draws lie beyond the quantile, too few for an error bar. Raise `n`, ask for "
    "a less extreme `q`, or pass a `proposal` that draws more often in that tail."
)
_HEAVY_TAIL = (
    "The shortfall's variance looks infinite: the tail has the shape {:.2f}, and from 0.5 up an "
    "error bar means little. Pass a `proposal` with a heavier tail, or report the quantile alone."
)


class _CumulativeShares(NamedTuple):
    """`[output, bin]`: the share of each bin and all below it, and of it and all above it."""

    from_bottom: Array
    from_top: Array


class _Located(NamedTuple):
    """Where a cumulative share is reached, for each output."""

    value: Array
    bin: Array  # [output, 1]
    resolution: Array  # how far the quantile may be from `value`, within its bin


class _Reading(NamedTuple):
    """What is found at one q, for each output."""

    value: Array
    stderr: Array
    draws_beyond: Array  # the effective number of draws that the error rests on
    tail_shape: Array  # or 0, if the tail is light enough


def read_quantile(law: BinnedLaw, lower: Array, upper: Array) -> Estimate:
    """The quantiles at q = `lower`, for which `upper` is 1 - q."""
    readings = _at_each_level(_quantile_at, law, lower, upper)
    # With k draws beyond, the error is a sum of about 4 √k spacings, each about exponential.
    freedom = 1.5 * jnp.sqrt(readings.draws_beyond.min())
    return _as_estimate(law, readings, lower, upper, fewest=FEWEST_HITS, freedom=freedom)


def read_shortfall(law: BinnedLaw, lower: Array, upper: Array) -> Estimate:
    """The expected shortfalls at q = `lower`, for which `upper` is 1 - q."""
    readings = _at_each_level(_shortfall_at, law, lower, upper)
    # The excesses are skewed, so their variance is known far less well than a normal's would be.
    # An eighth of their number is a choice.
    freedom = readings.draws_beyond.min() / 8
    return _as_estimate(law, readings, lower, upper, fewest=_FEWEST_FOR_SHORTFALL, freedom=freedom)


def _at_each_level(
    read: Callable[[BinnedLaw, _CumulativeShares, Array, Array], _Reading],
    law: BinnedLaw,
    lower: Array,
    upper: Array,
) -> _Reading:
    """`[level, output]`. The levels go one at a time, since each reads every bin."""
    shares = law.fine.bin_shares
    cumulative = _CumulativeShares(
        from_bottom=lax.cumsum(shares, 1), from_top=lax.cumsum(shares, 1, reverse=True)
    )
    return lax.map(lambda tails: read(law, cumulative, *tails), (lower.ravel(), upper.ravel()))


def _as_estimate(
    law: BinnedLaw, readings: _Reading, lower: Array, upper: Array, *, fewest: int, freedom: Array
) -> Estimate:
    # Each output is judged at its worst level.
    is_valid = ((lower > 0) & (upper > 0))[..., None]
    draws_beyond = readings.draws_beyond.min(0)
    has_enough = ~(draws_beyond < fewest - COUNT_SLACK)
    is_finite = jnp.isfinite(readings.value + readings.stderr).all(0)
    tail_shape = readings.tail_shape.max(0)
    outputs = law.info.values
    checks = in_turn(
        Check(is_valid.all(), _BAD_Q),
        Check.of_each(outputs, "value", has_enough, _FEW_BEYOND, -draws_beyond),
        Check.of_each(outputs, "value", is_finite, _NOT_FINITE),
        Check.of_each(outputs, "value", tail_shape == 0, _HEAVY_TAIL, tail_shape),
    )
    value = nan_if_invalid(readings.value.reshape(*lower.shape, -1), is_valid)
    stderr = nan_if_invalid(readings.stderr.reshape(*lower.shape, -1), is_valid)
    return law.estimate(value, stderr, checks, freedom=jnp.maximum(freedom, 1))


def _quantile_at(
    law: BinnedLaw, cumulative: _CumulativeShares, lower: Array, upper: Array
) -> _Reading:
    # Shares are counted from the nearer end, where they are exact and where a proposal draws.
    from_top = lower > upper
    share = jnp.minimum(lower, upper)
    outputs, bins = law.least.shape
    shares = jnp.full(outputs, share)
    quantile = _locate(law, cumulative, shares, from_top)

    # The chance that a draw in each bin lies beyond the quantile. Its own bin does so in part.
    position = jnp.arange(bins)
    is_beyond = jnp.where(from_top, position > quantile.bin, position < quantile.bin)
    is_own = position == quantile.bin
    bin_shares = law.fine.bin_shares
    own_part = (share - jnp.sum(is_beyond * bin_shares, 1)) / jnp.sum(is_own * bin_shares, 1)
    chances = is_beyond + is_own * jnp.clip(own_part, 0, 1)[:, None]
    share_error = law.stderr_of_mean(means=chances, mean_squares=chances)

    def end_of_interval(errors: float) -> Array:
        moved = jnp.maximum(shares + errors * share_error, 0)
        return _locate(law, cumulative, moved, from_top).value

    outer = end_of_interval(-Z_95)
    inner = end_of_interval(Z_95)
    # Both sides estimate the same error, unless an atom or a gap lies on one of them.
    mean_side = jnp.abs(_width(outer, inner)) / 2
    longer_side = jnp.maximum(
        jnp.abs(_width(quantile.value, outer)), jnp.abs(_width(quantile.value, inner))
    )
    side = jnp.where(longer_side < _MOST_ASYMMETRY * mean_side, mean_side, longer_side)
    stderr = jnp.hypot(side, quantile.resolution) / Z_95
    return _Reading(
        value=quantile.value,
        stderr=jnp.hypot(stderr, _rounding(quantile.value)),
        draws_beyond=law.fine.effective_draws(means=chances, mean_squares=chances),
        tail_shape=jnp.zeros_like(quantile.value),
    )


def _locate(
    law: BinnedLaw, cumulative: _CumulativeShares, share: Array, from_top: Array
) -> _Located:
    """The value of each output that has this `share` of the law above it, or else below it."""
    is_reached = jnp.where(
        from_top, cumulative.from_top > share[:, None], cumulative.from_bottom >= share[:, None]
    )
    is_reached &= law.least <= law.greatest  # which leaves out the empty bins
    last_reached = is_reached.shape[1] - 1 - is_reached[:, ::-1].argmax(1)
    index = jnp.where(from_top, last_reached, is_reached.argmax(1))[:, None]

    def in_bin(table: Array) -> Array:
        return jnp.take_along_axis(table, index, 1)[:, 0]

    least = in_bin(law.least)
    greatest = in_bin(law.greatest)
    width = _width(least, greatest)
    # Values are taken to fill their bin evenly, and the whole bin overshoots the share by this
    # part.
    with_bin = in_bin(jnp.where(from_top, cumulative.from_top, cumulative.from_bottom))
    overshoot = jnp.clip((with_bin - share) / in_bin(law.fine.bin_shares), 0, 1)
    value = jnp.where(from_top, least + overshoot * width, greatest - overshoot * width)
    return _Located(
        value=nan_if_invalid(value, is_reached.any(1)),
        bin=index,
        resolution=jnp.maximum(overshoot, 1 - overshoot) * width,
    )


def _shortfall_at(
    law: BinnedLaw, cumulative: _CumulativeShares, lower: Array, upper: Array
) -> _Reading:
    quantile = _quantile_at(law, cumulative, lower, upper)
    threshold = quantile.value[:, None]
    shares = law.fine.bin_shares

    # Values are taken to fill their bin evenly. This gives the part of each bin that is above the
    # quantile, and the mean excess in that part.
    is_above = law.greatest > threshold
    start = jnp.maximum(law.least, threshold)
    width = jnp.where(is_above, _width(start, law.greatest), 0)
    part = jnp.where(law.least < threshold, width / _width(law.least, law.greatest), 1)
    part = jnp.where(is_above, part, 0)
    excess = jnp.where(is_above, start - threshold + width / 2, 0)
    value = quantile.value + jnp.sum(part * excess * shares, 1) / upper

    # In units of the largest excess, no square overflows.
    unit = jnp.maximum(excess.max(1), np.finfo(excess.dtype).tiny)
    scaled = excess / unit[:, None]
    means = part * scaled
    mean_squares = part * scaled**2
    sampling_error = unit * law.stderr_of_mean(means, mean_squares)
    # A bin's mean may be half its width from its middle, which counts as the end of an interval.
    binning_error = jnp.sum(part * width * shares, 1) / (2 * Z_95)
    stderr = jnp.hypot(jnp.hypot(sampling_error, binning_error) / upper, _rounding(value))

    # With nothing above an atom, the draws in it still bound the chance of anything higher.
    has_excess = is_above.any(1)
    if law.info.weighted:
        # Hill's estimate needs plain draws. Here a heavy tail shows as a few heavy terms.
        effective_terms = law.fine.effective_draws(means, mean_squares)
        draws_beyond = jnp.where(has_excess, effective_terms, quantile.draws_beyond)
        tail_shape = quantile.tail_shape
    else:
        draws_beyond = jnp.where(has_excess, law.fine.effective_draws(part, part), upper * law.n)
        tail_shape = jnp.where(has_excess, _heavy_tail_shape(law, cumulative), 0)
    return _Reading(value=value, stderr=stderr, draws_beyond=draws_beyond, tail_shape=tail_shape)


def _heavy_tail_shape(law: BinnedLaw, cumulative: _CumulativeShares) -> Array:
    """Hill's estimate for the distance above the median, where it is too great; and otherwise 0."""
    n = law.n
    half = jnp.asarray(0.5, cumulative.from_top.dtype)
    median = _quantile_at(law, cumulative, half, half).value[:, None]
    distances = law.least / 2 + law.greatest / 2 - median
    shares = law.fine.bin_shares

    def hill_estimate(depth: Array) -> Array:
        in_tail = (cumulative.from_top * n <= depth) & (distances > 0)
        cutoff = jnp.max(distances, 1, where=~in_tail & (distances > 0), initial=0, keepdims=True)
        logs = jnp.log(jnp.where(in_tail & (cutoff > 0), distances / cutoff, 1))
        return jnp.sum(logs * shares, 1) * n / depth

    depth = tail_length(n)
    shape = hill_estimate(depth)
    return jnp.where(looks_heavy(shape, hill_estimate(depth / TOP_OF_TAIL), depth), shape, 0)


def _width(start: Array, end: Array) -> Array:
    return jnp.where(start == end, 0, end - start)  # also between equal infinities


def _rounding(value: Array) -> Array:
    return np.finfo(value.dtype).eps / 2 * jnp.abs(value)
