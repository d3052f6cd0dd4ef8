"""A law that `vmap` returned, as a batch of laws.

Each of its leaves has gained leading axes. Parameters that broadcast against each other before now
fail to line up, and a `Joint` would take the new axes for part of one draw. So every hook is mapped
over those axes, and sees one law as it was built.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.pytree import Pytree
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Shape, Tree
from jaxmc.distributions._calls import plain_tails
from jaxmc.distributions._draws import abstract_draw, draw_at
from jaxmc.distributions._guards import (
    Tails,
    guarded_from_uniforms,
    guarded_log_density,
    guarded_log_tails,
    guarded_quantile,
)
from jaxmc.distributions._protocol import Law, is_valid, unguarded
from jaxmc.distributions._quantiles import quantile_of_logs


@standard_promotion()
def map_over_laws(function: Callable[..., Tree], laws: Any, *inputs: Tree, axis: int = 0) -> Tree:
    """`function` of each law. The inputs and the results have the added axes from `axis` on."""
    added_axes = laws._added_axes
    if inputs:  # which may be longer, where the laws have an axis of length 1
        added_axes = jax.tree.leaves(inputs)[0].shape[axis : axis + len(added_axes)]

    # Only arrays are mapped. Any other leaf, such as a function, is shared by all the laws.
    structure: Any
    leaves, structure = jax.tree.flatten(laws)
    arrays = {}
    for index, leaf in enumerate(leaves):
        if hasattr(leaf, "ndim"):
            arrays[index] = jnp.broadcast_to(leaf, added_axes + leaf.shape[len(added_axes) :])

    def mapped(arrays: dict[int, Array], *inputs: Tree) -> Tree:
        law = structure.unflatten(arrays.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(law, *inputs)

    for _ in added_axes:
        mapped = jax.vmap(mapped, in_axes=(0, *[axis] * len(inputs)), out_axes=axis)
    return mapped(arrays, *inputs)


def _same_for_all(name: str) -> Any:
    """A member that does not depend on the values of the parameters."""
    return property(lambda self: getattr(self._first, name))


class Vmapped(Pytree):
    """The hooks of the batch in `law`, whose own batch comes after the axes that `vmap` added."""

    law: Any

    # The first law answers these for all of them.
    event_shape = _same_for_all("event_shape")
    discrete = _same_for_all("discrete")
    _dtype = _same_for_all("_dtype")
    _has_tails = _same_for_all("_has_tails")
    _is_integer = _same_for_all("_is_integer")
    _has_atoms = _same_for_all("_has_atoms")
    _is_circular = _same_for_all("_is_circular")
    _as_value = _same_for_all("_as_value")
    _draws_in_stages = False

    def __init__(self, law: Any) -> None:
        self.law = law

    def __repr__(self) -> str:
        return repr(self.law)

    @property
    def _first(self) -> Law:
        index = (0,) * len(self.law._added_axes)
        return jax.tree.map(lambda x: x[index] if hasattr(x, "ndim") else x, self.law)

    def _at_events(self, function: Callable[..., Tree], x: Tree) -> Tree:
        """`function` of each law and its part of the draws `x`."""
        first = self._first
        ranks = jax.tree.map(lambda one: one.ndim - len(first.batch_shape), abstract_draw(first))
        return self._at(function, x, ranks)

    def _at(self, function: Callable[..., Tree], x: Tree, event_ranks: Tree) -> Tree:
        """`function` of each law and its part of `x`, which broadcasts against the batch."""
        # `vmap` does not broadcast, so x is first given the whole batch.
        shape = self.batch_shape
        for leaf, rank in zip(jax.tree.leaves(x), jax.tree.leaves(event_ranks), strict=True):
            shape = jnp.broadcast_shapes(shape, leaf.shape[: leaf.ndim - rank])

        def broadcast(leaf: Array, rank: int) -> Array:
            return jnp.broadcast_to(leaf, shape + leaf.shape[leaf.ndim - rank :])

        x = jax.tree.map(broadcast, x, event_ranks)
        return map_over_laws(function, self.law, x, axis=len(shape) - len(self.batch_shape))

    def _for_each_element(self, function: Callable[[Any], tuple[Tree, Tree]]) -> tuple[Tree, Tree]:
        """A pair from each law, each broadcast to the shape of a draw so that the axes line up."""
        draw = abstract_draw(self._first)

        def fill(tree: Tree) -> Tree:
            tree = jax.tree.broadcast(tree, draw)
            return jax.tree.map(lambda value, one: jnp.full(one.shape, value), tree, draw)

        return map_over_laws(lambda law: tuple(map(fill, function(law))), self.law)

    def _for_each_law(self, function: Callable[[Any], Any]) -> Array:
        return map_over_laws(lambda law: jnp.broadcast_to(function(law), law.batch_shape), self.law)

    @property
    def batch_shape(self) -> Shape:
        return self.law._added_axes + self._first.batch_shape

    @property
    def uniforms_shape(self) -> Shape | None:
        shape = self._first.uniforms_shape
        if shape is None:
            return None
        return self.law._added_axes + shape

    @property
    def support(self) -> tuple[Tree, Tree]:
        return self._for_each_element(lambda law: law.support)

    @property
    def valid(self) -> Array:
        return self._for_each_law(is_valid)

    @unguarded
    def log_density(self, x: Tree) -> Array:
        return self._at_events(guarded_log_density, x)

    @unguarded
    def log_tails(self, x: Array) -> Tails:
        return self._at_events(guarded_log_tails, x)

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._at(lambda law, u: guarded_quantile(law, Uniforms(*u)), (lower, upper), (0, 0))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        def draw(law: Law, u: Uniforms) -> Tree:
            return law._nan_if_invalid(guarded_from_uniforms(law, u))

        axis = lower.ndim - len(self.uniforms_shape or ())
        return map_over_laws(draw, self.law, Uniforms(lower, upper), axis=axis)

    def moments(self) -> tuple[Tree, Tree]:
        return self._for_each_element(lambda law: (law.mean, law.variance))

    def _draw(self, bits: Bits) -> Tree:
        added_axes = self.law._added_axes
        count = math.prod(added_axes)

        def draw(law: Law, index: Array) -> Tree:
            # Each law has elements of the random stream to itself.
            element = bits.element * np.uint32(count) + index.reshape(())
            return draw_at(law, bits._replace(element=element))

        axis = len(bits.shape)
        indices = jnp.arange(count, dtype=np.uint32).reshape((1,) * axis + added_axes)
        return map_over_laws(draw, self.law, indices, axis=axis)

    def _entropy(self) -> Array:
        return map_over_laws(lambda law: law.entropy, self.law)

    def _plain_tails(self, x: Array) -> Tails:
        return self._at_events(plain_tails, x)

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tails = (log_lower, log_upper)
        return self._at(lambda law, logs: quantile_of_logs(law, *logs), log_tails, (0, 0))

    @property
    def _is_degenerate(self) -> Array:
        return self._for_each_law(lambda law: law._is_degenerate)

    def _is_atom(self, x: Tree) -> Array:
        return self._at_events(lambda law, x: law._is_atom(x), x)

    def _nearest_atom(self, x: Array) -> Array:
        return self._at_events(lambda law, x: law._nearest_atom(x), x)

    def _score(self, x: Tree) -> Array | None:
        return self._at_events(lambda law, x: law._score(x), x)

    def _boundary(self) -> dict[str, list[Tree]]:
        return map_over_laws(lambda law: law._boundary(), self.law)

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        return draws  # each law has seen to its own
