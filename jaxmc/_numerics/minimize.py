"""One small optimiser: BFGS with a bisecting line search, which also copes with kinks.

Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", 2013.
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

_DECREASE, _CURVATURE = 1e-4, 0.9  # Wolfe's conditions
_MOST_TRIALS = 40  # along one line


class Minimum(NamedTuple):
    """The best point seen."""

    position: Tree
    value: Array


class _Iterate(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _Descent(NamedTuple):
    base: _Iterate
    best: _Iterate
    inverse_hessian: Array
    short: Array  # the longest step known to be too short
    long: Array  # the shortest step known to be too long
    trials: Array
    evaluations: Array
    stalled: Array


def minimize(objective: Callable[[Tree], Array], start: Tree, *, evaluations: int = 200) -> Minimum:
    """A local minimum near `start`, a pytree of floats. It can be traced, but has no gradient.

    NaN and +inf count as walls, so constraints need no other statement. `objective` is traced
    once, with its reverse-mode gradient.
    """
    x, unravel = ravel_pytree(lax.stop_gradient(start))
    eps, identity = np.finfo(x.dtype).eps, jnp.eye(len(x), dtype=x.dtype)
    zero, infinity = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)

    def advance(search: _Descent) -> _Descent:
        base, first = search.base, search.evaluations == 0
        direction = -jnp.sum(search.inverse_hessian * base.slope, -1)
        bracketed = search.long < jnp.inf
        length = jnp.where(
            bracketed, (search.short + search.long) / 2, jnp.maximum(2 * search.short, 1)
        )
        x = base.x + length * direction
        value, slope = lax.stop_gradient(jax.value_and_grad(lambda x: objective(unravel(x)))(x))
        value = jnp.where(jnp.isnan(value), jnp.inf, value).astype(x.dtype)
        point = _Iterate(x, value, jnp.where(jnp.isfinite(slope), slope, 0))

        descent = jnp.sum(base.slope * direction)
        lower = point.value < base.value + _DECREASE * length * descent
        flatter = jnp.sum(point.slope * direction) >= _CURVATURE * descent
        best = select(point.value < search.best.value, point, search.best)
        within = search._replace(
            best=best,
            short=jnp.where(lower, length, search.short),
            long=jnp.where(lower, search.long, length),
            trials=search.trials + 1,
        )
        # The first step has the length of the starting point, or 1 if that is less.
        reach = jnp.maximum(jnp.abs(x).max(), 1) / (jnp.abs(point.slope).max() + eps)
        inverse_hessian = jnp.where(first, reach * identity, _updated(search, point))
        onward = _Descent(
            point, best, inverse_hessian, zero, infinity, 0 * search.trials, *search[-2:]
        )
        search = select(first | (lower & flatter), onward, within)
        unmoved = ~first & jnp.all(jnp.abs(x - base.x) <= eps * jnp.abs(base.x))
        return search._replace(
            evaluations=search.evaluations + 1,
            stalled=unmoved | (search.trials >= _MOST_TRIALS) | jnp.isinf(best.value),
        )

    origin, count = _Iterate(x, infinity, jnp.zeros_like(x)), jnp.int32(0)
    search = loops.while_loop(
        lambda search: (search.evaluations < evaluations) & ~search.stalled,
        advance,
        _Descent(origin, origin, identity, zero, infinity, count, count, jnp.array(False)),
    )
    return Minimum(unravel(search.best.x), search.best.value)


def _updated(search: _Descent, point: _Iterate) -> Array:
    """The BFGS update of the inverse Hessian."""
    step, change = point.x - search.base.x, point.slope - search.base.slope
    curvature, image = jnp.sum(step * change), jnp.sum(search.inverse_hessian * change, -1)
    cross = jnp.outer(step, image)
    along = (1 + jnp.sum(change * image) / curvature) * jnp.outer(step, step)
    updated = search.inverse_hessian + (along - cross - cross.T) / curvature
    return jnp.where(jnp.isfinite(updated).all(), updated, search.inverse_hessian)
