"""Elementwise searches along increasing functions.

Each keeps a bracket that it halves when it has nothing better to do. A bracket of n-bit numbers
closes in n halvings, so every loop ends, with an answer, within a fixed number of turns. For that,
floats are halved by their rank, which is their place in the order of all floats.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

from jaxmc._backend import loops
from jaxmc._core.types import Tree

ValueAndSlope = Callable[..., tuple[Array, Array]]

# After this many turns, `find_root` only bisects. A choice: from a fair guess, Newton's method
# needs far fewer.
_NEWTON_TURNS = 24


class _IntegerSearch(NamedTuple):
    low: Array
    high: Array
    trial: Array  # the next integer to try
    step: Array


def least_integer(
    reached: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, guess: Array | None = None
) -> Array:
    """The least k in [low, high] with `reached(k)`, or `high` if there is none.

    `reached` is false and then true. Steps double away from `guess`, so a guess that is d off
    costs about 2 log₂ d + 2 evaluations. With no guess the range is bisected.
    """
    start = guess
    if start is None:
        start = _middle(jnp.asarray(low), jnp.asarray(high))
    shape = jnp.broadcast_shapes(start.shape, jax.eval_shape(reached, start).shape)
    low = jnp.broadcast_to(low, shape).astype(start.dtype)
    high = jnp.broadcast_to(high, shape).astype(start.dtype)
    start = jnp.broadcast_to(start, shape).astype(start.dtype)

    def any_open(search: _IntegerSearch) -> Array:
        return (search.low < search.high).any()

    def narrow(search: _IntegerSearch) -> _IntegerSearch:
        low, high, trial, step = search
        is_open = low < high
        is_reached = reached(trial)
        low = jnp.where(is_open & ~is_reached, trial + 1, low)
        high = jnp.where(is_open & is_reached, trial, high)

        trial = _middle(low, high)
        if guess is not None:
            # Step on from the end that just moved, for as long as that stays short of the middle.
            is_short = step <= trial - low
            stepped = jnp.where(is_reached, high - step, low + (step - 1))
            trial = jnp.where(is_short, stepped, trial)
        step = jnp.maximum(step, 2 * step)  # which stops short of overflow
        return _IntegerSearch(low=low, high=high, trial=trial, step=step)

    # A trial at `high` could not narrow the bracket if it were reached.
    last_useful = jnp.where(low < high, high - 1, high)
    trial = jnp.maximum(jnp.minimum(start, last_useful), low)
    search = _IntegerSearch(low=low, high=high, trial=trial, step=jnp.ones((), start.dtype))
    return loops.while_loop(any_open, narrow, search).high


def least_float(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """`least_integer` among the floats, for a function with jumps. It has no derivative."""
    low, high = lax.stop_gradient((low, high))

    def reached_at_rank(rank: Array) -> Array:
        return reached(_from_rank(rank, low.dtype))

    return _from_rank(least_integer(reached_at_rank, _rank(low), _rank(high)), low.dtype)


class _RootProblem(NamedTuple):
    """The inputs of `find_root` on which the root does not depend."""

    guess: Array
    low: Array
    high: Array
    tolerance: Array


class _RootSearch(NamedTuple):
    turn: Array
    done: Array
    x: Array
    low: Array
    high: Array


def find_root(
    function: ValueAndSlope,
    guess: Array,
    low: ArrayLike,
    high: ArrayLike,
    *,
    args: tuple[Tree, ...] = (),
    tolerance: ArrayLike = 0.0,
) -> Array:
    """Where an increasing function crosses zero in [low, high], whose ends may be infinite.

    `function(x, *args)` returns its value and its slope. Newton's method takes one last step
    once the value is within `tolerance` of zero, so the square root of the precision wanted
    will do. A NaN value gives NaN. Derivatives are implicit, in `args` alone, to any order:
    `function` must not close over a value that is being differentiated.
    """
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(x: Array, *leaves: Array) -> tuple[Array, Array]:
        return function(x, *jax.tree.unflatten(structure, leaves))

    problem = _RootProblem(
        guess=jnp.asarray(guess, guess.dtype),
        low=jnp.asarray(low, guess.dtype),
        high=jnp.asarray(high, guess.dtype),
        tolerance=jnp.asarray(tolerance, guess.dtype),
    )
    return _root(of_leaves, lax.stop_gradient(problem), *leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(function: ValueAndSlope, problem: _RootProblem, *args: Array) -> Array:
    most_turns = _NEWTON_TURNS + np.finfo(problem.guess.dtype).bits
    guess = jnp.clip(jnp.nan_to_num(problem.guess), problem.low, problem.high)
    value_type, _ = jax.eval_shape(function, guess, *args)
    shape = jnp.broadcast_shapes(guess.shape, value_type.shape)

    def unfinished(search: _RootSearch) -> Array:
        return (search.turn <= most_turns) & ~search.done.all()

    def improve(search: _RootSearch) -> _RootSearch:
        value, slope = function(search.x, *args)
        return _newton_or_bisect(search, value, slope, problem.tolerance)

    search = _RootSearch(
        turn=jnp.int32(0),
        done=jnp.broadcast_to(False, shape),
        x=jnp.broadcast_to(guess, shape),
        low=jnp.broadcast_to(problem.low, shape),
        high=jnp.broadcast_to(problem.high, shape),
    )
    return loops.while_loop(unfinished, improve, search).x


def _newton_or_bisect(
    search: _RootSearch, value: Array, slope: Array, tolerance: Array
) -> _RootSearch:
    """One turn of the search, given the function's value and slope at `search.x`."""
    x = search.x
    low = jnp.where(value < 0, x, search.low)
    high = jnp.where(value < 0, search.high, x)
    newton = jnp.where(value == 0, x, x - value / slope)

    # An infinite slope also leaves x in place, but says nothing of the root.
    stalled = (abs(newton - x) <= 2 * np.finfo(x.dtype).eps * abs(x)) & (slope < np.inf)
    converged = (abs(value) <= tolerance) | stalled
    middle_by_rank = _from_rank(_middle(_rank(low), _rank(high)), x.dtype)
    closed = _rank(low) + 1 >= _rank(high)  # no float lies between the ends

    def if_usable(candidate: Array, fallback: Array) -> Array:
        usable = (search.turn < _NEWTON_TURNS) & (low < candidate) & (candidate < high)
        return jnp.where(usable, candidate, fallback)

    # Newton's point is the best, and then the plain middle, which an infinite end spoils.
    trial = if_usable(newton, if_usable(low / 2 + high / 2, middle_by_rank))
    final = jnp.where((low <= newton) & (newton <= high), newton, x)
    next_x = jnp.where(converged, final, jnp.where(closed, high, trial))
    next_x = jnp.where(jnp.isnan(value), np.nan, next_x)
    return _RootSearch(
        x=jnp.where(search.done, x, next_x),
        turn=search.turn + 1,
        done=search.done | converged | closed | jnp.isnan(value),
        low=low,
        high=high,
    )


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    function: ValueAndSlope, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The implicit function theorem: the root moves by the change in the value, over -slope."""
    problem, *args = primals
    _, *arg_tangents = tangents
    x = _root(function, problem, *args)

    # Only the arguments that move are differentiated.
    moving = [i for i, tangent in enumerate(arg_tangents) if not isinstance(tangent, SymbolicZero)]

    def at_root(*moved: Array) -> tuple[Array, Array]:
        all_args = list(args)
        for i, arg in zip(moving, moved, strict=True):
            all_args[i] = arg
        return function(x, *all_args)

    _, change, slope = jax.jvp(
        at_root, [args[i] for i in moving], [arg_tangents[i] for i in moving], has_aux=True
    )
    return x, change * (-1 / slope)


def _middle(low: Array, high: Array) -> Array:
    """The floor of the mean of two integers, whose sum may overflow."""
    return (low & high) + ((low ^ high) >> 1)


def _rank(x: Array) -> Array:
    """Integers in the order of the floats, with 0 for both zeros."""
    magnitude = lax.bitcast_convert_type(abs(x), np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(x < 0, -magnitude, magnitude)


def _from_rank(rank: Array, dtype: DTypeLike) -> Array:
    magnitude = lax.bitcast_convert_type(abs(rank), dtype)
    return jnp.where(rank < 0, -magnitude, magnitude)
