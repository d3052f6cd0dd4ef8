"""A user's function and its inverse: whether one undoes the other, and the Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc._tracing.programs.functions import call
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import unchecked_draw_at
from jaxmc.distributions._shapes import broadcast_leading, over_leading
from jaxmc.distributions.combined._parts import draw_template, event_template

TreeFunction = Callable[[Tree], Tree]

# These are choices.
IMAGE_ROUNDINGS = 8  # by which the value of a short formula may be off
MOST_ROUND_TRIP_ERROR = 0.01  # relative: far above rounding, and far below a wrong inverse's
_TRIAL_DRAWS = 32


def log_jacobian(function: TreeFunction, y: Tree) -> Array:
    """log |det| of the derivative of `function` at one event."""
    flat, unravel = ravel_pytree(y)
    jacobian = jax.jacfwd(lambda flat: _flatten(function(unravel(flat))))(flat)
    if flat.size == 1:
        return jnp.log(abs(jacobian[0, 0]))
    return jnp.linalg.slogdet(jacobian).logabsdet


def returns_to_rounding(
    forward: TreeFunction, inverse: TreeFunction, x: Tree, y: Tree, eps: float
) -> Array:
    """Whether `forward` takes `x`, which is the inverse of `y`, back to a finite `y`."""
    target, unravel = ravel_pytree(y)
    gap = abs(_flatten(forward(x)) - target)

    # Rounding in x explains a small gap, unless the round trip also runs backwards.
    magnitude = jax.tree.map(lambda leaf: abs(leaf) + 1, x)
    sensitivity = abs(_change(forward, x, magnitude)).max()
    slope = _change(lambda y: forward(inverse(y)), y, unravel(jnp.ones_like(target)))
    slack = jnp.where((slope < 0) | ~(sensitivity < np.inf), 0, sensitivity)
    return (gap <= eps**0.5 * (abs(target).max() + slack)).all() & (abs(target) < np.inf).all()


def _change(function: TreeFunction, at: Tree, step: Tree) -> Array:
    _, change = jax.jvp(function, (at,), (step,))
    return _flatten(change)


def _flatten(tree: Tree) -> Array:
    flat, _ = ravel_pytree(tree)
    return flat


def check_shapes(inverse: TreeFunction, x: Tree, y: Tree) -> None:
    """Raise unless the templates `x` and `y` are of one size, and `inverse` takes y back to x."""
    back = jax.eval_shape(lambda y: call("inverse", inverse, {"y": y}), y)
    x_shapes, y_shapes, back_shapes = (jax.tree.map(jnp.shape, tree) for tree in (x, y, back))
    if back_shapes != x_shapes or _size(x) != _size(y):
        raise ValueError(
            "`forward` must keep the number of elements, and `inverse` must undo it; got the "
            f"shapes {x_shapes} -> {y_shapes} -> {back_shapes}."
        )


def _size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


class _RoundTrip(NamedTuple):
    start: Array
    end: Array
    rounding: Array  # how far rounding in between could move the end: inf if it tells nothing


def check_round_trip(
    base: Distribution, forward: TreeFunction, inverse: TreeFunction, takes_batch: bool
) -> None:
    """Raise unless `inverse` undoes `forward` on a few draws of `base`."""
    trip = _round_trip(base, forward, inverse, takes_batch=takes_batch)
    start, end, rounding = (np.asarray(x, float) for x in trip)
    with np.errstate(invalid="ignore"):
        scale = abs(start) + np.median(abs(start))
        allowed = np.nan_to_num(rounding, nan=np.inf) + MOST_ROUND_TRIP_ERROR * scale
        is_wrong = ~(abs(end - start) <= allowed) & (rounding != np.inf) & np.isfinite(start)
    if is_wrong.any():
        raise ValueError(
            f"`inverse` must undo `forward`; together they take {start[is_wrong][0]:.6g} to "
            f"{end[is_wrong][0]:.6g}. Check their order, and that `forward` is one-to-one on "
            "`base`."
        )


@compiled_unoptimized
def _round_trip(
    base: Distribution, forward: TreeFunction, inverse: TreeFunction, *, takes_batch: bool
) -> _RoundTrip:
    def nudge(y: Array) -> Array:
        if y.dtype.kind != "f":
            return y
        return y * (1 + IMAGE_ROUNDINGS * np.finfo(base._dtype).eps)

    def trip(x: Tree) -> _RoundTrip:
        y = forward(x)
        end = _flatten(inverse(y))
        nudged_end = _flatten(inverse(jax.tree.map(nudge, y)))
        # A function that has overflowed or saturated cannot be undone.
        is_lost = jnp.isinf(_flatten(y)).any() | jnp.isinf(end).any()
        rounding = jnp.where(is_lost, np.inf, abs(nudged_end - end))
        return _RoundTrip(start=_flatten(x), end=end, rounding=rounding)

    x = unchecked_draw_at(base, Bits.fixed().first((_TRIAL_DRAWS,)))
    template = draw_template(base) if takes_batch else event_template(base)
    return over_leading(trip, *broadcast_leading(x, template))
