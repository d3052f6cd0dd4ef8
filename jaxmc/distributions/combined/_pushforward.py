"""Draws and densities through an invertible function.

x is a draw of the base law, and y = forward(x). The density at y is that of inverse(y), times the
Jacobian of the inverse. An inverse may answer for a y that `forward` never gives, so each y is
first sent there and back to see that it returns.
"""

import functools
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
from jaxmc._tracing.programs.compiling import compiled, is_traced
from jaxmc._tracing.programs.functions import call
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_at
from jaxmc.distributions._guards import guarded_from_uniforms, guarded_log_density
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._shapes import broadcast_leading, over_leading
from jaxmc.distributions.combined._inverses import (
    IMAGE_ROUNDINGS,
    check_round_trip,
    check_shapes,
    log_jacobian,
    returns_to_rounding,
)
from jaxmc.distributions.combined._parts import (
    Composite,
    as_function,
    as_tree,
    draw_template,
    entropy_unless_mixed,
    event_template,
    fixed_draw,
)


class Pushforward(Composite):
    """The law of `forward(X)`, for draws of any shape. `Transformed` adds the scalar case."""

    base: Distribution
    forward: Callable[[Tree], Tree]
    inverse: Callable[[Tree], Tree]
    _takes_batch: bool
    """Whether the functions take the whole batch of `base` as one event."""
    _static = ("_takes_batch",)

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
        self._takes_batch = bool(self.base.batch_shape) and not _fits_event(self.base, self.forward)
        check_shapes(self.inverse, self._x_template, self._y_template)
        if not is_traced(self):
            check_round_trip(self.base, self.forward, self.inverse, self._takes_batch)

    @property
    def _x_template(self) -> Tree:
        """The shapes and types of what `forward` takes."""
        return draw_template(self.base) if self._takes_batch else event_template(self.base)

    @property
    def _y_template(self) -> Tree:
        """The shapes and types of what `forward` gives."""
        return jax.eval_shape(lambda x: call("forward", self.forward, {"x": x}), self._x_template)

    def _forward_each(self, x: Tree) -> Tree:
        """`forward` of any number of events."""
        return over_leading(self.forward, *broadcast_leading(x, self._x_template))

    def _typed_inverse(self, y: Tree) -> Tree:
        """The inverse of one event, in the type of the base law's draws."""

        def convert(x: Array, one: Any) -> Array:
            if jnp.issubdtype(one.dtype, jnp.floating):
                return x
            return jnp.round(lax.stop_gradient(x)).astype(one.dtype)

        return jax.tree.map(convert, self.inverse(y), self._x_template)

    @property
    def _base_has_float_atoms(self) -> bool:
        """If so, the inverse misses them by rounding."""
        return self.discrete and self._has_tails and not self.base._is_integer

    def _sum_over_event(self, values: Array) -> Array:
        """Values for each element of the base law's batch, as values for each event here."""
        if self._takes_batch:
            return values.sum(range(-len(self.base.batch_shape), 0))
        return values

    @property
    def valid(self) -> Array:
        valid = is_valid(self.base)
        return valid.all() if self._takes_batch else valid

    @property
    def batch_shape(self) -> Shape:
        return () if self._takes_batch else self.base.batch_shape

    @property
    def event_shape(self) -> Shape:
        return getattr(self._y_template, "shape", ())

    @property
    def uniforms_shape(self) -> Shape | None:
        return self.base.uniforms_shape

    @property
    def support(self) -> tuple[Tree, Tree]:
        """Infinite ends. If the base law has a finite end, they move as the draws do."""
        ends = [jnp.asarray(x, self._dtype).ravel() for x in jax.tree.leaves(self.base.support)]
        is_bounded = (abs(jnp.concatenate(ends)) < np.inf).any()

        def widen(infinity: float, y: Array) -> Array:
            return infinity + jnp.where(is_bounded, y - lax.stop_gradient(y), 0)

        y = fixed_draw(self)
        low = jax.tree.map(functools.partial(widen, -np.inf), y)
        high = jax.tree.map(functools.partial(widen, np.inf), y)
        return low, high

    def _draw(self, bits: Bits) -> Tree:
        return self._forward_each(draw_at(self.base, bits))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        x = guarded_from_uniforms(self.base, Uniforms(lower, upper))
        return self._forward_each(self.base._nan_if_invalid(x))

    @unguarded
    def log_density(self, y: Tree) -> Array:
        is_degenerate = self.base._is_degenerate
        if is_degenerate is True:
            raise NotImplementedError(
                f"A {type(self.base).__name__} fills a subspace, so the Jacobian does not give the "
                "density of its transform. Weight or propose the untransformed draws."
            )
        if self._base_has_float_atoms:
            return self._log_mass_at_floats(y)

        x, log_volume = self._pull_back(y)
        of_base = self._sum_over_event(guarded_log_density(self.base, x))
        is_impossible = jnp.minimum(of_base, log_volume) == -np.inf  # the other may be +inf
        log_density = jnp.where(is_impossible, -np.inf, of_base + log_volume)

        is_degenerate = jnp.asarray(is_degenerate)
        if self._takes_batch:
            is_degenerate = is_degenerate.any()
        return nan_if_invalid(log_density, ~is_degenerate & ~jnp.isnan(log_volume))

    def _log_mass_at_floats(self, y: Array) -> Array:
        x = lax.stop_gradient(self.base._nearest_atom(over_leading(self.inverse, y.shape, y)))
        rounding = IMAGE_ROUNDINGS * np.finfo(self._dtype).eps * abs(y)
        is_atom = (abs(self._forward_each(x) - y) <= rounding) & (abs(y) < np.inf)
        log_mass = jnp.where(is_atom, guarded_log_density(self.base, jnp.nan_to_num(x)), -np.inf)
        return nan_if_invalid(log_mass, y == y)

    def _pull_back(self, y: Tree) -> tuple[Tree, Array]:
        """The x of each y, and the log of the Jacobian: -inf off the image, and NaN at NaN."""
        # Off the image, a point on it stands in, so that no NaN reaches a derivative.
        stand_in = jax.tree.map(
            lambda draw, one: draw.reshape((-1, *one.shape))[0],
            lax.stop_gradient(fixed_draw(self)),
            self._y_template,
        )

        def pull_back_one(y: Tree) -> tuple[Tree, Array]:
            on_image = lax.stop_gradient(self)._is_on_image(lax.stop_gradient(y))
            off_image_value = jnp.where(jnp.isnan(ravel_pytree(y)[0]).any(), np.nan, -np.inf)
            y = jax.tree.map(functools.partial(jnp.where, on_image), y, stand_in)
            log_volume = 0.0 if self.discrete else log_jacobian(self.inverse, y)
            return self._typed_inverse(y), jnp.where(on_image, log_volume, off_image_value)

        return over_leading(pull_back_one, *broadcast_leading(y, self._y_template))

    def _is_on_image(self, y: Tree) -> Array:
        """Whether `forward` gives `y`. An inverse such as a square answers even if it does not."""
        x = self._typed_inverse(y)
        eps = np.finfo(self._dtype).eps
        if self.discrete:
            target, _ = ravel_pytree(y)
            gap = abs(ravel_pytree(self.forward(x))[0] - target)
            allowed = 0 if self._is_integer else IMAGE_ROUNDINGS * eps * abs(target)
            return (gap <= allowed).all()
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves((x, y))):
            raise NotImplementedError(
                "`log_prob` needs a `base` that is wholly discrete or wholly continuous. "
                "Transform the continuous variables inside the `Joint`."
            )
        return returns_to_rounding(self.forward, self.inverse, x, y, eps)

    def _entropy(self) -> Array:
        if self.discrete:  # a one-to-one function changes no probability
            return self._sum_over_event(self.base.entropy)
        return entropy_unless_mixed(self)

    @property
    def _parts(self) -> tuple[Distribution]:
        return (self.base,)

    @property
    def _has_tails(self) -> bool:
        return self.base._has_tails and getattr(self._y_template, "shape", None) == ()

    @property
    def _is_integer(self) -> bool:
        return all(y.dtype.kind in "iu" for y in jax.tree.leaves(self._y_template))

    @compiled
    def _as_value(self, y: Tree) -> Tree:
        return as_tree(y, self._y_template)

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        valid = is_valid(self)

        def of_leaf(y: Array, one: Any) -> Array:
            return nan_if_invalid(y, valid.reshape(valid.shape + (1,) * one.ndim))

        return jax.tree.map(of_leaf, draws, self._y_template)

    def _for_points(self, *, principal: bool) -> Self:
        return with_fields(self, base=self.base._for_points(principal=principal))

    def _score(self, y: Tree) -> Array | None:
        x = over_leading(self._typed_inverse, *broadcast_leading(y, self._y_template))
        if self._base_has_float_atoms:
            x = self.base._nearest_atom(x)
        score = self.base._score(x)
        return None if score is None else self._sum_over_event(score)

    def _boundary(self) -> dict[str, list[Tree]]:
        def fill(value: float, one: Any) -> Array:
            return jnp.full(one.shape, value).astype(one.dtype)

        boundary = self.base._boundary()
        for end in self.base.support:
            # An end that is not a plain number may be finite, so a finite one stands in.
            value = end if isinstance(end, float) else 1.0
            point = jax.tree.map(functools.partial(fill, value), self._x_template)
            boundary["images"].append(self._forward_each(point))
        return boundary


def _fits_event(law: Distribution, forward: Callable[[Tree], Tree]) -> bool:
    """Whether `forward` takes one event of the law, and gives something of the same shape."""
    event = event_template(law)
    try:
        image = jax.eval_shape(lambda x: forward(x), event)
    except (TypeError, ValueError, IndexError):  # a real fault comes back with the whole batch
        return False
    return jax.tree.map(jnp.shape, image) == jax.tree.map(jnp.shape, event)
