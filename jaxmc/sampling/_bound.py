"""The search for the least bound of a target over a proposal, and for the best proposal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_float_arrays, check_callable, nan_if_invalid
from jaxmc._core.status import Check, all_passed, refuse
from jaxmc._core.types import Function, Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.compiling import compiled, compiled_unoptimized, holds_code
from jaxmc._tracing.program import Program
from jaxmc.distributions import as_distribution
from jaxmc.sampling._target import Envelope, Ratio, Space, coverage_check, ratio_of

_MOST_ELEMENTS = 2**16  # in one draw, of which the search holds several times `_DRAWS`
_DRAWS = 4096
_CLIMBERS = 8
_TRIALS = 16  # by each climber in each round
_ROUNDS = 64
_MARGIN = 2e-3  # for a supremum that is approached and not reached

_NOTHING = (
    "`log_density` is NaN or -inf wherever the proposal was tried, or the proposal's parameters "
    "are invalid. Move the proposal to the target."
)
_UNBOUNDED = (
    "No bound exists: `log_density - proposal.log_prob` grows without limit. Use a proposal whose "
    "tails are at least as heavy as the target's and which has the target's poles, or in one "
    "dimension `mc.from_density`. Check also that it is a log density, and not a density."
)


@auto_sharded
def find_bound(log_density: Function, proposal: Any, *, args: tuple[Any, ...] = ()) -> Array:
    """The supremum of `log_density - proposal.log_prob`, plus a margin of 0.2% in the ratio.

    This is a search and not a proof. It tries 4,096 of the proposal's draws and as many points
    further out, and climbs from the best, so it can miss a peak narrower than their spacing.
    `rejection_sample` reports any draw that it finds above the bound.

    Args:
        log_density: `log_density(x, *args)` is the log of the target at one draw, with no need of
            its constant, and is -inf off its support.
        proposal: the distribution that is to cover the target.
        args: extra inputs, which are traced, so new values do not compile again.

    Returns:
        The logarithm of the bound, to pass to `rejection_sample` as `log_bound`.

    Raises:
        ValueError: if the ratio is unbounded, or the proposal misses part of the target. When
            traced, the result is NaN instead.

    >>> log_bound = mc.find_bound(mc.Normal().log_prob, mc.Cauchy())
    >>> print(f"{jnp.exp(log_bound):.2f}")  # √(2π/e)
    1.52
    """
    return searched(Envelope.checked(log_density, proposal, args))[0]


def searched(envelope: Envelope) -> tuple[Array, tuple[Check, ...]]:
    """`_search`, after an error for whatever is known to be wrong."""
    _check_dimension(envelope)
    log_bound, checks = _search(envelope)
    refuse(checks)
    return log_bound, checks


def _check_dimension(envelope: Envelope) -> None:
    if envelope.size > _MOST_ELEMENTS:
        raise ValueError(
            f"A bound is searched for in at most {_MOST_ELEMENTS} dimensions; a draw of the "
            f"proposal has {envelope.size}. Pass `log_bound`, or use `mc.mcmc.sample`."
        )


@auto_sharded
def tune_envelope(
    log_density: Function,
    family: Callable[[Tree], Any],
    initial: Tree,
    *,
    args: tuple[Any, ...] = (),
) -> Tree:
    """The parameters for which `family(parameters)` has the least bound, so accepts most often.

    The search is local, and it avoids invalid parameters. For a density of one number,
    `find_envelope` needs no family.

    Args:
        log_density: `log_density(x, *args)` is the log of the target at one draw, with no need of
            its constant, and is -inf off its support.
        family: a function from the parameters to a proposal.
        initial: the parameters to start from, as a pytree of floats. That proposal must itself
            have a bound.
        args: extra inputs, which are traced, so new values do not compile again.

    Returns:
        The best parameters, shaped like `initial`, as constants to `jax.grad`.

    Raises:
        ValueError: if `family(initial)` has no bound. When traced, the result is NaN instead.

    >>> rate = mc.tune_envelope(mc.HalfNormal().log_prob, mc.Exponential, 3.0)
    >>> print(f"{rate:.2f}")
    1.00
    """
    check_callable("family", family)
    initial = as_float_arrays("initial", initial)
    envelope = Envelope.checked(
        log_density, as_distribution("family(initial)", family(initial)), args
    )
    _check_dimension(envelope)
    if isinstance(envelope.target, Program) and not holds_code(envelope.proposal):
        family = Program(family, initial)
    parameters, checks = _minimize_bound(envelope.target, family, initial)
    refuse(checks)
    return parameters


@compiled
def _minimize_bound(
    log_density: Function, family: Callable[[Tree], Any], initial: Tree
) -> tuple[Tree, tuple[Check, ...]]:
    # By Danskin's theorem, the bound has the gradient of the ratio at its peak.
    def log_bound(parameters: Tree) -> Array:
        return _search(Envelope(log_density, as_distribution("family", family(parameters))))[0]

    best = minimize(log_bound, initial, evaluations=100)
    found = jnp.isfinite(best.value)
    message = "`family(initial)` has no bound. `mc.find_bound` says why; start where it has one."
    return nan_if_invalid(best.position, found), (Check(found, message),)


@compiled_unoptimized
def _search(envelope: Envelope) -> tuple[Array, tuple[Check, ...]]:
    """The log bound, and the checks whose failure makes it NaN."""
    space = Space.of(envelope.proposal, _DRAWS)
    peak = lax.stop_gradient(_polish(envelope, space, _climb(envelope, space)))
    draw = space.elements.restore(space.confined(peak[None]))
    log_density, log_proposal = envelope.log_density(draw)[0], envelope.log_proposal(draw)[0]
    ratio, covered = ratio_of(log_density, log_proposal), coverage_check(*envelope, space)
    found = ratio.value > -np.inf
    bounded = (ratio.value < np.inf) & ~_diverges(envelope, space, peak, ratio)
    checks = (covered, Check(found, _NOTHING), Check(bounded | ~found, _UNBOUNDED))
    log_bound = log_density - log_proposal + (_MARGIN + ratio.rounding(8))
    return nan_if_invalid(log_bound, all_passed(checks)), checks


def _height(envelope: Envelope, space: Space, rows: Array) -> Array:
    """The least that the ratio can be, given its rounding, so that noise is never climbed."""
    draws = space.elements.restore(rows)
    log_proposal = envelope.log_proposal(draws)
    ratio = ratio_of(envelope.log_density(draws), log_proposal)
    usable = (ratio.value > -np.inf) & (log_proposal > -np.inf)
    return jnp.where(usable, ratio.value - ratio.rounding(4), -np.inf)


def _climb(envelope: Envelope, space: Space) -> Array:
    """The highest row that a random search finds. It needs no gradient, so jumps do no harm.

    A step is a multiple of the difference of two draws, which has the proposal's own shape.
    """
    turn = np.arange(_DRAWS)
    far = space.stretched((-1) ** turn * 2 ** (20 * (turn / _DRAWS) ** 3))
    rows = lax.stop_gradient(space.confined(jnp.concatenate([space.rows, far])))
    heights = _height(envelope, space, rows)
    starts = heights.reshape(_CLIMBERS, -1).argmax(1) + np.arange(_CLIMBERS) * len(rows) // 8
    each, shape = np.arange(_CLIMBERS), (_CLIMBERS, _TRIALS)
    factors = jnp.asarray(2 ** np.linspace(-4, 4, _TRIALS), rows.dtype)

    places = np.arange(_CLIMBERS * _TRIALS).reshape(shape)
    phases = np.arange(places.size * rows.shape[1]).reshape(*shape, -1) ** 2 * np.sqrt(2) % 1

    def advance(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, height, length = state
        # Odd strides pair the draws differently in each round.
        first, second = (space.rows[(places + 131 * turn) * stride % _DRAWS] for stride in (1, 611))
        lengths = length[:, None] * factors
        dither = (phases + turn * 0.618).astype(best.dtype) % 1
        trials = space.rounded(best[:, None] + lengths[..., None] * (first - second), dither)
        trials = lax.stop_gradient(space.confined(trials))
        heights = _height(envelope, space, trials.reshape(-1, best.shape[1])).reshape(shape)
        winner = (each, heights.argmax(1))
        higher = heights[winner] > height
        # Among integers, a step that is too short goes nowhere.
        shorter = jnp.maximum(length / 4, space.whole.any() * (turn % 2) / best.shape[1])
        return (
            jnp.where(higher[:, None], trials[winner], best),
            jnp.maximum(heights[winner], height),
            jnp.where(higher, lengths[winner], shorter).astype(best.dtype),
        )

    state = (rows[starts], heights[starts], jnp.full(_CLIMBERS, 0.1, rows.dtype))
    best, height, _ = loops.fori_loop(0, _ROUNDS, advance, state)
    return best[height.argmax()]


def _polish(envelope: Envelope, space: Space, row: Array) -> Array:
    """`row` after an ascent by gradients, which in many dimensions is far the quicker."""
    if np.sum(~space.whole) < 2:
        return row

    def moved(offset: Array) -> Array:
        return space.confined(row + space.spread * offset * ~space.whole)

    def depth(offset: Array) -> Array:
        draw = space.elements.restore(moved(offset)[None])
        log_density, log_proposal = envelope.log_density(draw)[0], envelope.log_proposal(draw)[0]
        rounding = ratio_of(log_density, log_proposal).rounding(4)
        return jnp.where(log_proposal > -np.inf, log_proposal - log_density + rounding, np.inf)

    try:
        jax.eval_shape(jax.grad(depth), row)
    except (ValueError, NotImplementedError):  # the target has no reverse-mode derivative
        return row
    return moved(minimize(depth, jnp.zeros_like(row)).position)


def _diverges(envelope: Envelope, space: Space, peak: Array, ratio: Ratio) -> Array:
    """Whether the floats alone ended the climb, far out in a tail or beside a pole."""
    offset = peak - space.centre
    distance = jnp.abs(offset) / space.spread
    outward = jnp.where(distance >= distance.max() / 4, offset, 0)
    hair = jnp.maximum(32 * np.finfo(peak.dtype).eps * jnp.abs(peak), 1e-9 * space.spread)
    hair = jnp.where(offset < 0, -hair, hair) * ~space.whole
    rows = space.rounded(peak + jnp.stack([-0.75 * outward, outward, -hair, hair]))
    near = envelope.ratio(space.elements.restore(lax.stop_gradient(space.confined(rows))))
    slack = near.rounding(4)
    inward_drop, outward_drop = ratio.value - near.value[:2]

    remote = distance.max() > 1e9
    room = jnp.all(rows[1] == space.confined(rows[1])) & (distance.max() > 30)
    in_tail = (inward_drop > 0.02 + slack[0]) & (remote | (room & (outward_drop <= slack[1])))
    inside = jnp.all(rows[2:] == space.confined(rows[2:]), axis=1) & jnp.isfinite(near.value[2:])
    beside = jnp.max(near.value[2:] + slack[2:], where=inside, initial=-np.inf)
    return in_tail | (inside.any() & (ratio.value - beside > 0.1))
