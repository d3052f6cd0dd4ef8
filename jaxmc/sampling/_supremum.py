"""The search for the supremum of log p - log q, which accept-reject needs as its bound.

It evaluates the ratio at the proposal's draws and at points much further out. From the best of them
a few climbers make a random search, which needs no gradient, so jumps and integers do no harm. As
in differential evolution (Storn and Price, 1997), a step is a multiple of the difference of two
draws, so it has the proposal's own shape. An ascent by gradients then refines the highest point.
Last, the search asks whether that is a true peak, or only where the floats ran out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check, all_passed
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.sampling._coverage import coverage_check
from jaxmc.sampling._space import SampleSpace
from jaxmc.sampling._target import Envelope, LogRatio

# The effort is a choice: about 16,000 evaluations, half in the survey and half in the climb.
_DRAWS = 4096
_CLIMBERS = 8
_TRIALS = 16  # by each climber in each round, with steps from 1/16 to 16 times its last
_ROUNDS = 64
_SURVEY_OCTAVES = 20  # the survey reaches a million times as far out as the draws
_FIRST_STEP = 0.1

# A choice. It covers a supremum that is approached and never reached, and wastes 0.2% of proposals.
_MARGIN = 2e-3
_ULPS = 4  # a choice: the rounding error that a user's log density is taken to have

# What tells a divergence from a peak. These are choices, and distances are in spreads.
_FAR = 30.0  # a peak this far out is suspect if the ratio does not fall beyond it
_REMOTE = 1e9  # a peak this far out is suspect in any case
_TAIL_RISE = 0.02  # of the log ratio, over the last three quarters of the way to a suspect peak
_POLE_DROP = 0.1  # of the log ratio, within a few dozen floats of a peak

_NOTHING = (
    "`log_density` is NaN or -inf wherever the proposal was tried, or the proposal's parameters "
    "are invalid. Move the proposal to the target."
)
_UNBOUNDED = (
    "No bound exists: `log_density - proposal.log_prob` grows without limit. Use a proposal whose "
    "tails are at least as heavy as the target's and which has the target's poles, or in one "
    "dimension `mc.from_density`. Check also that it is a log density, and not a density."
)


class Supremum(NamedTuple):
    """The log bound, and the checks whose failure makes it NaN."""

    log_bound: Array
    checks: tuple[Check, ...]


class _Climbers(NamedTuple):
    position: Array  # [climber, element]
    height: Array
    step_size: Array


@compiled_unoptimized
def search_supremum(envelope: Envelope) -> Supremum:
    """The bound. Its derivative is that of the ratio at the peak, with the peak held fixed."""
    space = SampleSpace.of(envelope.proposal, _DRAWS)
    climbers = _climb(envelope, space, _survey(envelope, space))
    highest = climbers.position[climbers.height.argmax()]
    peak = lax.stop_gradient(_ascend_by_gradient(envelope, space, highest))

    # A peak at an end of the support moves with that end, and the clip gives it that derivative.
    log_density, log_proposal = _log_densities_at(envelope, space, space.clip(peak))
    ratio = LogRatio.of(log_density, log_proposal)
    found_mass = ratio.value > -np.inf
    is_bounded = (ratio.value < np.inf) & ~_diverges(envelope, space, peak, ratio.value)
    checks = (
        coverage_check(envelope.target, envelope.proposal, space),
        Check(found_mass, _NOTHING),
        Check(is_bounded | ~found_mass, _UNBOUNDED),
    )
    margin = _MARGIN + ratio.rounding(2 * _ULPS)
    log_bound = log_density - log_proposal + margin
    return Supremum(log_bound=nan_if_invalid(log_bound, all_passed(checks)), checks=checks)


def _log_densities_at(envelope: Envelope, space: SampleSpace, row: Array) -> tuple[Array, Array]:
    """log p and log q at one point, with their derivatives."""
    draw = space.as_draws(row[None])
    return envelope.log_density(draw)[0], envelope.log_proposal(draw)[0]


def _heights(envelope: Envelope, space: SampleSpace, rows: Array) -> Array:
    """The least that each log ratio can be, given its rounding, so that noise is never climbed."""
    draws = space.as_draws(rows)
    log_proposal = envelope.log_proposal(draws)
    ratio = LogRatio.of(envelope.log_density(draws), log_proposal)
    usable = (ratio.value > -np.inf) & (log_proposal > -np.inf)
    return jnp.where(usable, ratio.value - ratio.rounding(_ULPS), -np.inf)


def _survey(envelope: Envelope, space: SampleSpace) -> _Climbers:
    """Climbers at the best of the proposal's draws, and of points further out."""
    index = np.arange(_DRAWS)
    # The cube keeps most of these points near the bulk, and still sends some very far.
    far = space.stretch((-1) ** index * 2 ** (_SURVEY_OCTAVES * (index / _DRAWS) ** 3))
    rows = lax.stop_gradient(space.clip(jnp.concatenate([space.rows, far])))
    heights = _heights(envelope, space, rows)

    # Each climber takes the best of its own group of rows, so that they start at all distances.
    group_starts = np.arange(_CLIMBERS) * (len(rows) // _CLIMBERS)
    best = heights.reshape(_CLIMBERS, -1).argmax(1) + group_starts
    step_size = jnp.full(_CLIMBERS, _FIRST_STEP, rows.dtype)
    return _Climbers(position=rows[best], height=heights[best], step_size=step_size)


def _climb(envelope: Envelope, space: SampleSpace, start: _Climbers) -> _Climbers:
    """Rounds in which each climber tries steps of many sizes, and takes the best if it is up."""
    dtype = start.position.dtype
    dimension = start.position.shape[1]
    step_factors = jnp.asarray(2 ** np.linspace(-4, 4, _TRIALS), dtype)

    def advance(turn: Array, climbers: _Climbers) -> _Climbers:
        step_sizes = climbers.step_size[:, None] * step_factors
        trials = climbers.position[:, None] + step_sizes[..., None] * _directions(space, turn)
        trials = space.round(trials, _dither(turn, dimension, dtype))
        trials = lax.stop_gradient(space.clip(trials))
        heights = _heights(envelope, space, trials.reshape(-1, dimension))
        heights = heights.reshape(_CLIMBERS, _TRIALS)

        best = (np.arange(_CLIMBERS), heights.argmax(1))
        is_higher = heights[best] > climbers.height
        shorter = climbers.step_size / 4
        if space.is_discrete.any():
            # Among integers a short step goes nowhere, so every other round restores a long one.
            shorter = jnp.maximum(shorter, (turn % 2) / dimension)
        return _Climbers(
            position=jnp.where(is_higher[:, None], trials[best], climbers.position),
            height=jnp.maximum(heights[best], climbers.height),
            step_size=jnp.where(is_higher, step_sizes[best], shorter).astype(dtype),
        )

    return loops.fori_loop(0, _ROUNDS, advance, start)


def _directions(space: SampleSpace, turn: Array) -> Array:
    """The difference of two of the proposal's draws for each trial: [climber, trial, element]."""
    # Any odd strides would serve: they pair the draws differently in each round.
    index = np.arange(_CLIMBERS * _TRIALS).reshape(_CLIMBERS, _TRIALS) + 131 * turn
    return space.rows[index % _DRAWS] - space.rows[index * 611 % _DRAWS]


def _dither(turn: Array, dimension: int, dtype: np.dtype) -> Array:
    """Evenly spread numbers in [0, 1), with which a step under 1 sometimes moves an integer."""
    # Multiples of an irrational number are equidistributed modulo 1 (Weyl), here of √2 across the
    # elements and of the golden ratio across the rounds.
    index = np.arange(_CLIMBERS * _TRIALS * dimension).reshape(_CLIMBERS, _TRIALS, dimension)
    phases = index**2 * np.sqrt(2) % 1
    return (phases + turn * 0.618).astype(dtype) % 1


def _ascend_by_gradient(envelope: Envelope, space: SampleSpace, start: Array) -> Array:
    """A higher point near `start`. In many dimensions, gradients are far quicker than the climb."""
    is_continuous = ~space.is_discrete
    if is_continuous.sum() < 2:
        return start

    def point(offset: Array) -> Array:
        return space.clip(start + space.spread * offset * is_continuous)

    def negative_height(offset: Array) -> Array:
        log_density, log_proposal = _log_densities_at(envelope, space, point(offset))
        rounding = LogRatio.of(log_density, log_proposal).rounding(_ULPS)
        return jnp.where(log_proposal > -np.inf, log_proposal - log_density + rounding, np.inf)

    try:
        jax.eval_shape(jax.grad(negative_height), start)
    except (ValueError, NotImplementedError):  # the target has no reverse-mode derivative
        return start
    return point(minimize(negative_height, jnp.zeros_like(start)).position)


def _diverges(envelope: Envelope, space: SampleSpace, peak: Array, height: Array) -> Array:
    """Whether the floats alone ended the climb, far out in a tail or beside a pole."""
    offset = peak - space.centre
    distances = jnp.abs(offset) / space.spread
    distance = distances.max()
    # Only the elements that have run away are moved, since the others may be at a sharp optimum.
    outward = jnp.where(distances >= distance / 4, offset, 0)
    nudge = jnp.maximum(32 * np.finfo(peak.dtype).eps * jnp.abs(peak), 1e-9 * space.spread)
    nudge = jnp.where(offset < 0, -nudge, nudge) * ~space.is_discrete

    # Four neighbours are evaluated together: well inside the peak, well outside, and on each side.
    inner = 0
    outer = 1
    beside = slice(2, 4)
    rows = space.round(peak + jnp.stack([-0.75 * outward, outward, -nudge, nudge]))
    clipped = space.clip(rows)
    in_support = jnp.all(rows == clipped, axis=1)
    neighbours = envelope.log_ratio(space.as_draws(lax.stop_gradient(clipped)))
    rounding = neighbours.rounding(_ULPS)
    drop = height - neighbours.value

    # In a tail the ratio was still rising, and it does not come down further out.
    was_rising = drop[inner] > _TAIL_RISE + rounding[inner]
    stays_up = in_support[outer] & (distance > _FAR) & (drop[outer] <= rounding[outer])
    in_tail = was_rising & ((distance > _REMOTE) | stays_up)

    # At a pole it falls at once on every side. At a jump it stays high on one of them.
    counts = (in_support & jnp.isfinite(neighbours.value))[beside]
    highest_beside = jnp.max((neighbours.value + rounding)[beside], where=counts, initial=-np.inf)
    at_pole = counts.any() & (height - highest_beside > _POLE_DROP)
    return in_tail | at_pole
