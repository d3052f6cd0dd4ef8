"""Draws and densities through an invertible function."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Shape, Tree
from jaxmc._tracing.compiling import compiled, compiled_unoptimized, is_traced
from jaxmc._tracing.functions import call
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_at, unchecked_draw_at
from jaxmc.distributions._guards import guarded_from_uniforms, guarded_log_density
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._shapes import broadcast_leading, over_leading
from jaxmc.distributions.combined._parts import (
    Composite,
    any_draw,
    as_function,
    as_tree,
    entropy_unless_mixed,
    one_draw,
)


class Pushforward(Composite):
    """The law of `forward(X)`, for draws of any shape. `Transformed` adds the scalar case."""

    base: Distribution
    forward: Callable[[Tree], Tree]
    inverse: Callable[[Tree], Tree]
    _whole: bool
    """Whether the functions take the whole batch of `base` as one event."""
    _static = ("_whole",)

    def __init__(
        self, base: Any, forward: Callable[[Tree], Tree], inverse: Callable[[Tree], Tree]
    ) -> None:
        self.base = as_distribution("base", base)
        self.forward = as_function("forward", forward)
        self.inverse = as_function("inverse", inverse)
        if self.base._has_atoms and not self.base.discrete:
            raise TypeError(
                "`base` must be either discrete or continuous; got a mixture of both. Transform "
                "its components, and mix the results."
            )
        self._whole = bool(self.base.batch_shape) and not _fits_one_event(self.base, self.forward)
        x, y = self._events
        back = jax.eval_shape(lambda y: call("inverse", self.inverse, {"y": y}), y)
        sizes = [sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (x, y)]
        if jax.tree.map(jnp.shape, back) != jax.tree.map(jnp.shape, x) or sizes[0] != sizes[1]:
            raise ValueError(
                "`forward` must keep the number of elements, and `inverse` must undo it; got the "
                f"shapes {' -> '.join(str(jax.tree.map(jnp.shape, t)) for t in (x, y, back))}."
            )
        if not is_traced(self):
            _check_round_trip(*_round_trip(self))

    @property
    def _events(self) -> tuple[Tree, Tree]:
        """The shapes and types of what `forward` takes and gives."""
        x = one_draw(self.base) if self._whole else _one_event(self.base)
        return x, jax.eval_shape(lambda x: call("forward", self.forward, {"x": x}), x)

    def _forward(self, x: Tree) -> Tree:
        return over_leading(self.forward, *broadcast_leading(x, self._events[0]))

    def _inverse(self, y: Tree) -> Tree:
        """The inverse of one event, in the type of the base law's draws."""

        def like(x: Array, one: Any) -> Array:
            whole = not jnp.issubdtype(one.dtype, jnp.floating)
            return jnp.round(lax.stop_gradient(x)).astype(one.dtype) if whole else x

        return jax.tree.map(like, self.inverse(y), self._events[0])

    @property
    def _has_pattern(self) -> bool:
        """Whether the base law has atoms at floats, which the inverse misses by rounding."""
        return self.discrete and self._has_tails and not self.base._is_integer

    def _snapped(self, x: Tree) -> Tree:
        return self.base._nearest_atom(x) if self._has_pattern else x

    @property
    def valid(self) -> Array:
        return is_valid(self.base).all() if self._whole else is_valid(self.base)

    @property
    def batch_shape(self) -> Shape:
        return () if self._whole else self.base.batch_shape

    @property
    def event_shape(self) -> Shape:
        return getattr(self._events[1], "shape", ())

    @property
    def _kinds(self) -> tuple[Distribution]:
        return (self.base,)

    @property
    def _has_tails(self) -> bool:
        return self.base._has_tails and getattr(self._events[1], "shape", None) == ()

    @property
    def _is_integer(self) -> bool:
        return all(y.dtype.kind in "iu" for y in jax.tree.leaves(self._events[1]))

    @property
    def uniforms_shape(self) -> Shape | None:
        return self.base.uniforms_shape

    @compiled
    def _as_value(self, y: Tree) -> Tree:
        return as_tree(y, self._events[1])

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        def spoil(y: Array, one: Any) -> Array:
            return nan_if_invalid(y, is_valid(self).reshape(is_valid(self).shape + (1,) * one.ndim))

        return jax.tree.map(spoil, draws, self._events[1])

    def _draw(self, bits: Bits) -> Tree:
        return self._forward(draw_at(self.base, bits))

    def _for_points(self, *, principal: bool) -> Self:
        return with_fields(self, base=self.base._for_points(principal=principal))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        return self._forward(
            self.base._nan_if_invalid(guarded_from_uniforms(self.base, Uniforms(lower, upper)))
        )

    def _entropy(self) -> Array:
        return self._summed(self.base.entropy) if self.discrete else entropy_unless_mixed(self)

    def _summed(self, values: Array) -> Array:
        """Values for each element of the base law's batch, as values for each event here."""
        return values.sum(range(-len(self.base.batch_shape), 0)) if self._whole else values

    def _score(self, y: Tree) -> Array | None:
        x = self._snapped(over_leading(self._inverse, *broadcast_leading(y, self._events[1])))
        score = self.base._score(x)
        return None if score is None else self._summed(score)

    @unguarded
    def log_density(self, y: Tree) -> Array:
        flat = self.base._is_degenerate
        if flat is True:
            raise NotImplementedError(
                f"A {type(self.base).__name__} fills a subspace, so the Jacobian does not give the "
                "density of its transform. Weight or propose the untransformed draws."
            )
        if self._has_pattern:
            x = lax.stop_gradient(self._snapped(over_leading(self.inverse, y.shape, y)))
            hit = abs(self._forward(x) - y) <= 8 * np.finfo(self._dtype).eps * abs(y)
            hit &= abs(y) < np.inf
            return nan_if_invalid(
                jnp.where(hit, guarded_log_density(self.base, jnp.nan_to_num(x)), -np.inf), y == y
            )
        # Off the image, a point on it stands in, so that no NaN reaches a derivative.
        stand_in = jax.tree.map(
            lambda y, one: y.reshape((-1, *one.shape))[0],
            lax.stop_gradient(any_draw(self)),
            self._events[1],
        )

        def pull_back(y: Tree) -> tuple[Tree, Array]:
            inside = lax.stop_gradient(self)._reaches(lax.stop_gradient(y))
            known = ~jnp.isnan(ravel_pytree(y)[0]).any()
            y = jax.tree.map(lambda a, b: jnp.where(inside, a, b), y, stand_in)
            log_volume = 0.0 if self.discrete else _log_jacobian(self.inverse, y)
            return self._inverse(y), jnp.where(
                inside, log_volume, jnp.where(known, -np.inf, np.nan)
            )

        x, log_volume = over_leading(pull_back, *broadcast_leading(y, self._events[1]))
        log_prob = self._summed(guarded_log_density(self.base, x))
        value = jnp.where(
            jnp.minimum(log_prob, log_volume) == -np.inf, -np.inf, log_prob + log_volume
        )
        flat = jnp.asarray(flat)
        return nan_if_invalid(
            value, ~(flat.any() if self._whole else flat) & ~jnp.isnan(log_volume)
        )

    def _reaches(self, y: Tree) -> Array:
        """Whether `forward` gives `y`. An inverse such as a square answers even if it does not."""
        target, unravel = ravel_pytree(y)
        x = self._inverse(y)
        gap = abs(ravel_pytree(self.forward(x))[0] - target)
        eps = np.finfo(self._dtype).eps
        if self.discrete:
            return (gap <= (0 if self._is_integer else 8 * eps * abs(target))).all()
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves((x, y))):
            raise NotImplementedError(
                "`log_prob` needs a `base` that is wholly discrete or wholly continuous. "
                "Transform the continuous variables inside the `Joint`."
            )

        def change(function: Callable[[Tree], Tree], at: Tree, step: Tree) -> Array:
            return ravel_pytree(jax.jvp(function, (at,), (step,))[1])[0]

        # Rounding in x explains a small gap, unless the round trip also runs backwards.
        rounding = abs(change(self.forward, x, jax.tree.map(lambda x: abs(x) + 1, x))).max()
        slope = change(lambda y: self.forward(self.inverse(y)), y, unravel(jnp.ones_like(target)))
        slack = jnp.where((slope < 0) | ~(rounding < np.inf), 0, rounding)
        return (gap <= eps**0.5 * (abs(target).max() + slack)).all() & (abs(target) < np.inf).all()

    @property
    def support(self) -> tuple[Tree, Tree]:
        """Infinite ends. If the base law has a finite end, they move as the draws do."""
        ends = [jnp.asarray(x, self._dtype).ravel() for x in jax.tree.leaves(self.base.support)]
        bounded = (abs(jnp.concatenate(ends)) < np.inf).any()

        def widened(y: Array, infinity: float) -> Array:
            return infinity + jnp.where(bounded, y - lax.stop_gradient(y), 0)

        y = any_draw(self)
        least, greatest = (jax.tree.map(lambda y, i=i: widened(y, i), y) for i in (-np.inf, np.inf))
        return least, greatest

    def _boundary(self) -> dict[str, list[Tree]]:
        found = self.base._boundary()
        for end in self.base.support:
            # An end that is not a plain number may be finite, so a finite one stands in.
            fill = end if isinstance(end, float) else 1.0
            point = jax.tree.map(
                lambda x, y=fill: jnp.full(x.shape, y).astype(x.dtype), self._events[0]
            )
            found["images"].append(self._forward(point))
        return found


def _one_event(law: Distribution) -> Tree:
    rank = len(law.batch_shape)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), one_draw(law))


def _fits_one_event(law: Distribution, forward: Callable[[Tree], Tree]) -> bool:
    event = _one_event(law)
    try:
        image = jax.eval_shape(lambda x: forward(x), event)
    except (TypeError, ValueError, IndexError):  # a real fault comes back with the whole batch
        return False
    return jax.tree.map(jnp.shape, image) == jax.tree.map(jnp.shape, event)


def _log_jacobian(function: Callable[[Tree], Tree], y: Tree) -> Array:
    flat, unravel = ravel_pytree(y)
    jacobian = jax.jacfwd(lambda flat: ravel_pytree(function(unravel(flat)))[0])(flat)
    return jnp.log(abs(jacobian[0, 0])) if flat.size == 1 else jnp.linalg.slogdet(jacobian)[1]


@compiled_unoptimized
def _round_trip(law: Pushforward) -> tuple[Array, Array, Array]:
    """Some draws; where the two functions take them; and how far rounding could move that."""

    def trip(x: Tree) -> tuple[Array, Array, Array]:
        y = law.forward(x)
        nudge = 8 * np.finfo(law._dtype).eps
        nudged = jax.tree.map(lambda y: y * (1 + nudge) if y.dtype.kind == "f" else y, y)
        start, end, moved = (ravel_pytree(t)[0] for t in (x, law.inverse(y), law.inverse(nudged)))
        lost = jnp.isinf(ravel_pytree(y)[0]).any() | jnp.isinf(end).any()  # overflow, saturation
        return start, end, jnp.where(lost, np.inf, abs(moved - end))

    x = unchecked_draw_at(law.base, Bits.fixed().first((32,)))
    return over_leading(trip, *broadcast_leading(x, law._events[0]))


def _check_round_trip(*trip: Array) -> None:
    start, end, rounding = (np.asarray(x, float) for x in trip)
    with np.errstate(invalid="ignore"):
        allowed = np.nan_to_num(rounding, nan=np.inf) + 0.01 * (abs(start) + np.median(abs(start)))
        wrong = ~(abs(end - start) <= allowed) & (rounding != np.inf) & np.isfinite(start)
    if wrong.any():
        raise ValueError(
            f"`inverse` must undo `forward`; together they take {start[wrong][0]:.6g} to "
            f"{end[wrong][0]:.6g}. Check their order, and that `forward` is one-to-one on `base`."
        )
