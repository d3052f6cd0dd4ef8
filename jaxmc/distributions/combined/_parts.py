"""What the laws that are built from others need to know about their parts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_array, check_callable
from jaxmc._core.pytree import as_pytree
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import unchecked_draw_at
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._protocol import not_offered
from jaxmc.distributions._quadrature import entropy_by_quadrature

_ATOM_ROUNDINGS = 16  # a choice: an atom at a float may have been through a few transforms


class Composite(Distribution):
    """A law whose draws are of the same kind as those of its `_parts`."""

    _broadcasts_over_vmap = False

    @property
    def _parts(self) -> tuple[Distribution, ...]:
        raise NotImplementedError

    @property
    def discrete(self) -> bool:
        return all(law.discrete for law in self._parts)

    @property
    def _is_integer(self) -> bool:
        return all(law._is_integer for law in self._parts)

    @property
    def _has_atoms(self) -> bool:
        return any(law._has_atoms for law in self._parts)

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*(law._dtype for law in self._parts))

    @property
    def _is_circular(self) -> bool:
        return any(law._is_circular for law in self._parts)

    @property
    def _holds_mixture(self) -> bool:
        return any(isinstance(law, Composite) and law._holds_mixture for law in self._parts)


def entropy_unless_mixed(law: Composite) -> Array:
    """By quadrature, which a mixture's density would defeat with its jumps and narrow modes."""
    if law._holds_mixture and not law._is_integer:
        raise not_offered(law, "an entropy in closed form")
    return entropy_by_quadrature(law)


def as_scalar_law(name: str, value: Any) -> Distribution:
    law = as_distribution(name, value)
    if not law._has_tails:
        raise TypeError(
            f"`{name}` must be one of jaxmc's scalar distributions, which have both tails; got a "
            f"{type(value).__name__}. Give its class the hook `log_tails`, or build one from a "
            "scalar density with `mc.from_density(law.log_prob, low, high)`."
        )
    return law


def require_tails(law: Distribution) -> None:
    if not law._has_tails:
        raise TypeError(
            f"This {type(law).__name__} has no tails or quantiles, because it is not built from "
            "scalar laws that have them. Estimate a probability with `mc.expect`."
        )


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """`function` as a pytree. One that is a pytree already keeps its parameters as leaves."""
    check_callable(name, function)
    return as_pytree(function)


def just_below(x: Array) -> Array:
    """A point whose lower tail leaves out an atom at `x`, which is only known to rounding."""
    if x.dtype.kind != "f":
        return x - 1
    precision = np.finfo(x.dtype)
    slack = jnp.where(jnp.isinf(x), 0, _ATOM_ROUNDINGS * precision.eps * abs(x) + precision.tiny)
    return x - lax.stop_gradient(slack)


@compiled
def fixed_draw(law: Distribution) -> Tree:
    """Always the same draw, for when some point of the support is needed."""
    return unchecked_draw_at(law, Bits.fixed())


def draw_template(law: Distribution) -> Tree:
    """The shapes and types of one draw. Going through `fixed_draw`, a law is traced only once."""
    return jax.eval_shape(lambda: fixed_draw(law))


def as_tree(x: Any, template: Tree) -> Tree:
    """`x` as arrays, in the structure of `template`. Floats stay floats."""
    structure: Any = jax.tree.structure(template)
    try:
        leaves = [jnp.asarray(as_array("x", leaf)) for leaf in structure.flatten_up_to(x)]
    except ValueError as error:
        raise ValueError(
            f"`x` must have the structure of a draw, {structure}; got {x!r}."
        ) from error

    def promote(leaf: Array, one: Any) -> Array:
        return leaf.astype(jnp.result_type(leaf, one.dtype))

    return jax.tree.map(promote, structure.unflatten(leaves), template)


def event_template(law: Distribution) -> Tree:
    """The shapes and types of a draw from one law of the batch."""
    rank = len(law.batch_shape)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), draw_template(law))
