"""One small optimiser: BFGS with a bisecting line search, which also copes with kinks.

Along each direction, the step doubles until it is too long, and is then bisected until it meets
the weak Wolfe conditions. One turn of the loop is one evaluation, whether or not it ends a line
search, so the objective is traced once. Lewis and Overton, "Nonsmooth optimization via
quasi-Newton methods" (2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree

# c₁ and c₂ of the Wolfe conditions, as in Nocedal and Wright, "Numerical Optimization".
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MOST_TRIALS = 40  # along one line. A choice: that many halvings shrink a step by 10¹²


class Minimum(NamedTuple):
    """The best point seen."""

    position: Tree
    value: Array


class _Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _BFGSState(NamedTuple):
    base: _Iterate  # where the current line starts
    best: _Iterate
    inverse_hessian: Array
    too_short: Array  # the longest step along the line that is known to be too short
    too_long: Array  # the shortest that is known to be too long
    trials: Array  # along the line
    evaluations: Array
    stalled: Array


def minimize(objective: Callable[[Tree], Array], start: Tree, *, evaluations: int = 200) -> Minimum:
    """A local minimum near `start`, a pytree of floats. It can be traced, but has no gradient.

    NaN and +inf count as walls, so constraints need no other statement. `objective` is traced
    once, with its reverse-mode gradient.
    """
    x, unravel = ravel_pytree(lax.stop_gradient(start))

    def flat_objective(x: Array) -> Array:
        return objective(unravel(x))

    def evaluate(x: Array) -> _Iterate:
        value, gradient = lax.stop_gradient(jax.value_and_grad(flat_objective)(x))
        return _Iterate(
            x=x,
            value=jnp.where(jnp.isnan(value), jnp.inf, value).astype(x.dtype),
            gradient=jnp.where(jnp.isfinite(gradient), gradient, 0),
        )

    def unfinished(state: _BFGSState) -> Array:
        return (state.evaluations < evaluations) & ~state.stalled

    def step(state: _BFGSState) -> _BFGSState:
        return _step(state, evaluate)

    best = loops.while_loop(unfinished, step, _init(x)).best
    return Minimum(position=unravel(best.x), value=best.value)


def _init(x: Array) -> _BFGSState:
    infinity = jnp.full((), jnp.inf, x.dtype)
    # With a gradient of 0, the first step stays at `x`, and evaluates it.
    unevaluated = _Iterate(x=x, value=infinity, gradient=jnp.zeros_like(x))
    return _BFGSState(
        base=unevaluated,
        best=unevaluated,
        inverse_hessian=jnp.eye(len(x), dtype=x.dtype),
        too_short=jnp.zeros((), x.dtype),
        too_long=infinity,
        trials=jnp.int32(0),
        evaluations=jnp.int32(0),
        stalled=jnp.array(False),
    )


def _step(state: _BFGSState, evaluate: Callable[[Array], _Iterate]) -> _BFGSState:
    """Try one step along the current line, and start a new line if it is accepted."""
    base = state.base
    is_first = state.evaluations == 0
    direction = -jnp.sum(state.inverse_hessian * base.gradient, -1)
    is_bracketed = state.too_long < jnp.inf
    length = jnp.where(
        is_bracketed, (state.too_short + state.too_long) / 2, jnp.maximum(2 * state.too_short, 1)
    )
    trial = evaluate(base.x + length * direction)

    # A step that fails the first condition is too long. One that fails the second is too short.
    slope = jnp.sum(base.gradient * direction)
    decreases = trial.value < base.value + _SUFFICIENT_DECREASE * length * slope
    flattens = jnp.sum(trial.gradient * direction) >= _CURVATURE * slope

    state = state._replace(best=select(trial.value < state.best.value, trial, state.best))
    same_line = state._replace(
        too_short=jnp.where(decreases, length, state.too_short),
        too_long=jnp.where(decreases, state.too_long, length),
        trials=state.trials + 1,
    )
    new_line = state._replace(
        base=trial,
        inverse_hessian=jnp.where(
            is_first, _first_inverse_hessian(trial), _update_inverse_hessian(state, trial)
        ),
        too_short=jnp.zeros_like(state.too_short),
        too_long=jnp.full_like(state.too_long, jnp.inf),
        trials=jnp.zeros_like(state.trials),
    )
    next_state = select(is_first | (decreases & flattens), new_line, same_line)

    eps = np.finfo(base.x.dtype).eps
    unmoved = ~is_first & jnp.all(jnp.abs(trial.x - base.x) <= eps * jnp.abs(base.x))
    # An infinite best value means a start inside a wall, or an objective with no bound.
    stalled = unmoved | (next_state.trials >= _MOST_TRIALS) | jnp.isinf(state.best.value)
    return next_state._replace(evaluations=next_state.evaluations + 1, stalled=stalled)


def _first_inverse_hessian(start: _Iterate) -> Array:
    """One with which the first step has the length of the starting point, or 1 if that is less."""
    eps = np.finfo(start.x.dtype).eps
    scale = jnp.maximum(jnp.abs(start.x).max(), 1) / (jnp.abs(start.gradient).max() + eps)
    return scale * jnp.eye(len(start.x), dtype=start.x.dtype)


def _update_inverse_hessian(state: _BFGSState, trial: _Iterate) -> Array:
    """The BFGS update, for the step s and the change y in the gradient."""
    s = trial.x - state.base.x
    y = trial.gradient - state.base.gradient
    curvature = jnp.sum(s * y)
    h_y = jnp.sum(state.inverse_hessian * y, -1)
    cross = jnp.outer(s, h_y)
    along_step = (1 + jnp.sum(y * h_y) / curvature) * jnp.outer(s, s)
    updated = state.inverse_hessian + (along_step - cross - cross.T) / curvature
    # At a kink or on a plateau, the curvature may be 0.
    return jnp.where(jnp.isfinite(updated).all(), updated, state.inverse_hessian)
