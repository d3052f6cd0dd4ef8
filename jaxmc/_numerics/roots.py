"""Elementwise searches along increasing functions.

Each keeps a bracket that it halves when it has nothing better to do. A bracket of n-bit numbers
closes in n halvings, so every loop ends, with an answer, within a fixed number of turns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._backend import loops
from jaxmc._core.types import Tree

_NEWTON_TURNS = 24


def least_integer(
    reached: Callable[[Array], Array], low: Any, high: Any, guess: Array | None = None
) -> Array:
    """The least k in [low, high] with `reached(k)`, or `high` if there is none.

    `reached` is false and then true. Steps double away from `guess`, so a guess that is d off
    costs about 2 log₂ d + 2 evaluations. With no guess the range is bisected.
    """
    start = _middle(jnp.asarray(low), jnp.asarray(high)) if guess is None else guess
    shape = jnp.broadcast_shapes(start.shape, jax.eval_shape(reached, start).shape)
    low, high, start = (jnp.broadcast_to(x, shape).astype(start.dtype) for x in (low, high, start))

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, k, step = state
        is_open, above = low < high, reached(k)
        low, high = jnp.where(is_open & ~above, k + 1, low), jnp.where(is_open & above, k, high)
        k = _middle(low, high)
        if guess is not None:
            k = jnp.where(step <= k - low, jnp.where(above, high - step, low + (step - 1)), k)
        return low, high, k, jnp.maximum(step, 2 * step)  # which stops short of overflow

    first = jnp.maximum(jnp.minimum(start, high - (low < high)), low)
    state: tuple[Array, ...] = (low, high, first, jnp.ones((), start.dtype))
    return loops.while_loop(lambda state: (state[0] < state[1]).any(), narrow, state)[1]


def least_float(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """`least_integer` among the floats, for a function with jumps. It has no derivative."""
    low, high = lax.stop_gradient((low, high))
    rank = least_integer(lambda k: reached(_unrank(k, low.dtype)), _rank(low), _rank(high))
    return _unrank(rank, low.dtype)


def find_root(
    function: Callable[..., tuple[Array, Array]],
    guess: Array,
    low: Any,
    high: Any,
    *,
    args: tuple[Tree, ...] = (),
    tolerance: Any = 0.0,
) -> Array:
    """Where an increasing function crosses zero in [low, high], whose ends may be infinite.

    `function(x, *args)` returns its value and its slope. Newton's method takes one last step
    once the value is within `tolerance` of zero, so the square root of the precision wanted
    will do. A NaN value gives NaN. Derivatives are implicit, in `args` alone, to any order:
    `function` must not close over a value that is being differentiated.
    """
    leaves, structure = jax.tree.flatten(args)
    search = lax.stop_gradient(
        tuple(jnp.asarray(x, guess.dtype) for x in (guess, low, high, tolerance))
    )
    return _root(
        lambda x, *rest: function(x, *jax.tree.unflatten(structure, rest)), search, *leaves
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    function: Callable[..., tuple[Array, Array]], search: tuple[Array, ...], *args: Array
) -> Array:
    guess, low, high, tolerance = search
    precision = np.finfo(guess.dtype)
    guess = jnp.clip(jnp.nan_to_num(guess), low, high)
    shape = jnp.broadcast_shapes(guess.shape, jax.eval_shape(function, guess, *args)[0].shape)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, done, x, low, high = state
        value, slope = function(x, *args)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = jnp.where(value == 0, x, x - value / slope)
        stalled = (abs(newton - x) <= 2 * precision.eps * abs(x)) & (slope < np.inf)
        converged = (abs(value) <= tolerance) | stalled
        by_rank = _unrank(_middle(_rank(low), _rank(high)), x.dtype)
        closed = _rank(low) + 1 >= _rank(high)

        step = by_rank
        for better in (low / 2 + high / 2, newton):
            step = jnp.where(
                (turn < _NEWTON_TURNS) & (low < better) & (better < high), better, step
            )
        last = jnp.where((low <= newton) & (newton <= high), newton, x)
        step = jnp.where(converged, last, jnp.where(closed, high, step))
        x = jnp.where(done, x, jnp.where(jnp.isnan(value), np.nan, step))
        return turn + 1, done | converged | closed | jnp.isnan(value), x, low, high

    start = (jnp.broadcast_to(x, shape) for x in (False, guess, low, high))
    return loops.while_loop(
        lambda state: (state[0] <= _NEWTON_TURNS + precision.bits) & ~state[1].all(),
        improve,
        (jnp.int32(0), *start),
    )[2]


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    function: Callable[..., tuple[Array, Array]], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    x, args = _root(function, *primals), primals[1:]
    moving = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}

    def at_root(moved: dict[int, Array]) -> tuple[Array, Array]:
        return function(x, *(moved.get(i, arg) for i, arg in enumerate(args)))

    _, change, slope = jax.jvp(at_root, ({i: args[i] for i in moving},), (moving,), has_aux=True)
    return x, change * (-1 / slope)


def _middle(low: Array, high: Array) -> Array:
    """The floor of the mean of two integers, whose sum may overflow."""
    return (low & high) + ((low ^ high) >> 1)


def _rank(x: Array) -> Array:
    """Integers in the order of the floats, with 0 for both zeros."""
    magnitude = lax.bitcast_convert_type(abs(x), np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(x < 0, -magnitude, magnitude)


def _unrank(rank: Array, dtype: Any) -> Array:
    magnitude = lax.bitcast_convert_type(abs(rank), dtype)
    return jnp.where(rank < 0, -magnitude, magnitude)
