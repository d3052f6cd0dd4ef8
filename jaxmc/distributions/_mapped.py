"""A law that `vmap` returned, as a batch of laws.

Each of its leaves has gained leading axes. Parameters that broadcast against each other before no
longer line up, and a `Joint` would take the new axes for part of one draw. So the methods are
mapped over those axes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.types import Shape, Tree
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._families import Unguarded


def _same_for_all(name: str) -> Any:
    return property(lambda self: getattr(self._first, name))


def _at_values(name: str) -> Any:
    return lambda self, x: self._over(lambda law, x: getattr(law, name)(x), x, self._event_ranks)


def _at_tails(name: str) -> Any:
    return lambda self, *pair: self._over(lambda law, x: getattr(law, name)(*x), pair, (0, 0))


class Mapped(Unguarded):
    """The batch of `law`, whose own batch comes after the axes that `vmap` added."""

    law: Distribution

    def __init__(self, law: Distribution) -> None:
        self.law = law

    def __repr__(self) -> str:
        return repr(self.law)

    event_shape, discrete, _dtype = map(_same_for_all, ("event_shape", "discrete", "_dtype"))
    _scalar, _integer, _atoms = map(_same_for_all, ("_scalar", "_integer", "_atoms"))
    _as_value, _as_limit, _wraps = map(_same_for_all, ("_as_value", "_as_limit", "_wraps"))
    log_density, log_tails, _score = map(_at_values, ("_log_prob", "_log_tails", "_score"))
    _plain_tails, _is_atom, _nearest = map(_at_values, ("_plain_tails", "_is_atom", "_nearest"))
    _invert_logs = _at_tails("_quantile_from_logs")

    @property
    def _first(self) -> Distribution:
        index = (0,) * len(self.law._added)
        return jax.tree.map(lambda x: x[index] if hasattr(x, "ndim") else x, self.law)

    @property
    def _one_draw(self) -> Tree:
        return jax.eval_shape(lambda: self._first._draw(Bits.fixed()))

    @property
    def _event_ranks(self) -> Tree:
        return jax.tree.map(lambda x: x.ndim - len(self._first.batch_shape), self._one_draw)

    def _each(self, function: Callable[..., Tree], *inputs: Tree, axis: int = 0) -> Tree:
        """`function` of each law. The inputs and results have the added axes from `axis` on."""
        added = self.law._added
        if inputs:
            added = jax.tree.leaves(inputs)[0].shape[axis : axis + len(added)]
        structure: Any
        leaves, structure = jax.tree.flatten(self.law)
        arrays = {i: x for i, x in enumerate(leaves) if hasattr(x, "ndim")}

        def mapped(arrays: dict[int, Array], *inputs: Tree) -> Tree:
            law = structure.unflatten(arrays.get(i, x) for i, x in enumerate(leaves))
            return function(law, *inputs)

        for _ in added:
            mapped = jax.vmap(mapped, (0, *[axis] * len(inputs)), axis)
        wide = {i: jnp.broadcast_to(x, added + x.shape[len(added) :]) for i, x in arrays.items()}
        return mapped(wide, *inputs)

    def _over(self, function: Callable[..., Tree], x: Tree, ranks: Tree) -> Tree:
        """`function` of each law and its part of `x`, whose events have these `ranks`."""
        pairs = list(zip(jax.tree.leaves(x), jax.tree.leaves(ranks), strict=True))
        shape = jnp.broadcast_shapes(self.batch_shape, *(y.shape[: y.ndim - n] for y, n in pairs))
        x = jax.tree.map(lambda y, n: jnp.broadcast_to(y, shape + y.shape[y.ndim - n :]), x, ranks)
        return self._each(function, x, axis=len(shape) - len(self.batch_shape))

    def _each_element(self, function: Callable[[Distribution], tuple[Tree, Tree]]) -> Any:
        def filled(law: Distribution) -> tuple[Tree, ...]:
            trees = (jax.tree.broadcast(tree, one) for tree in function(law))
            return tuple(jax.tree.map(lambda x, y: jnp.full(y.shape, x), t, one) for t in trees)

        one = self._one_draw
        return self._each(filled)

    @property
    def batch_shape(self) -> Shape:
        return self.law._added + self._first.batch_shape

    @property
    def uniforms_shape(self) -> Shape | None:
        shape = self._first.uniforms_shape
        return None if shape is None else self.law._added + shape

    @property
    def valid(self) -> Array:
        return self._each(lambda law: jnp.broadcast_to(law._valid, law.batch_shape))

    @property
    def _degenerate(self) -> Array:
        return self._each(lambda law: jnp.broadcast_to(law._degenerate, law.batch_shape))

    @property
    def support(self) -> tuple[Tree, Tree]:
        return self._each_element(lambda law: law.support)

    def moments(self) -> tuple[Tree, Tree]:
        return self._each_element(lambda law: (law.mean, law.variance))

    def _entropy(self) -> Array:
        return self._each(lambda law: law.entropy)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._over(lambda law, u: law._quantile(Uniforms(*u)), (lower, upper), (0, 0))

    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        def draw(law: Distribution, u: Uniforms) -> Tree:
            return law._nan_if_invalid(law._from_uniforms(u))

        axis = lower.ndim - len(self.uniforms_shape or ())
        return self._each(draw, Uniforms(lower, upper), axis=axis)

    def _draw(self, bits: Bits) -> Tree:
        added, axis = self.law._added, len(bits.shape)
        count = math.prod(added)

        def draw(law: Distribution, index: Array) -> Tree:
            element = bits.element * np.uint32(count) + index.reshape(())
            return law._draw_at(bits._replace(element=element))

        indices = jnp.arange(count, dtype=np.uint32).reshape((1,) * axis + added)
        return self._each(draw, indices, axis=axis)

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        return draws  # each law has spoilt its own

    def _boundary(self) -> dict[str, list[Tree]]:
        return self._each(lambda law: law._boundary())


def lined_up(law: Distribution) -> Distribution:
    """A named law as an ordinary batch, if `vmap` returned it."""

    def broadcast(one: Distribution) -> dict[str, Array]:
        ranks = dict.fromkeys(one._constraints, 0) | one._ranks
        fields = {name: (vars(one)[name], rank) for name, rank in ranks.items()}
        return {
            name: jnp.broadcast_to(x, one.batch_shape + x.shape[x.ndim - rank :])
            for name, (x, rank) in fields.items()
        }

    return law._with(**Mapped(law)._each(broadcast)) if law._added else law
