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
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import unchecked_draw_at
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._protocol import not_offered
from jaxmc.distributions._quadrature import entropy_by_quadrature


class Composite(Distribution):
    """A law whose draws are discrete if those of all its `_kinds` of part are."""

    _broadcasts_over_vmap = False

    @property
    def _kinds(self) -> tuple[Distribution, ...]:
        raise NotImplementedError

    @property
    def discrete(self) -> bool:
        return all(law.discrete for law in self._kinds)

    @property
    def _is_integer(self) -> bool:
        return all(law._is_integer for law in self._kinds)

    @property
    def _has_atoms(self) -> bool:
        return any(law._has_atoms for law in self._kinds)

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*(law._dtype for law in self._kinds))

    @property
    def _is_circular(self) -> bool:
        return any(law._is_circular for law in self._kinds)

    @property
    def _is_mixed(self) -> bool:
        """Whether a mixture is within, whose density may have jumps and narrow modes anywhere."""
        return any(getattr(law, "_is_mixed", False) for law in self._kinds)


def entropy_unless_mixed(law: Composite) -> Array:
    if law._is_mixed and not law._is_integer:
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


def require_scalar(law: Distribution) -> None:
    if not law._has_tails:
        raise TypeError(
            f"This {type(law).__name__} has no tails or quantiles, because it is not built from "
            "scalar laws that have them. Estimate a probability with `mc.expect`."
        )


def just_below(x: Array) -> Array:
    """A point whose lower tail leaves out an atom at `x`, which is only known to rounding."""
    if x.dtype.kind != "f":
        return x - 1
    precision = np.finfo(x.dtype)
    slack = jnp.where(jnp.isinf(x), 0, 16 * precision.eps * abs(x) + precision.tiny)
    return x - lax.stop_gradient(slack)


def one_draw(law: Distribution) -> Tree:
    """The shapes and types of one draw."""
    return jax.eval_shape(lambda: any_draw(law))


@compiled
def any_draw(law: Distribution) -> Tree:
    """A fixed draw, for when some point of the support is needed."""
    return unchecked_draw_at(law, Bits.fixed())


def as_tree(x: Any, template: Tree) -> Tree:
    """`x` as arrays, in the structure of `template`. Floats stay floats."""
    structure: Any = jax.tree.structure(template)
    try:
        leaves = [jnp.asarray(as_array("x", leaf)) for leaf in structure.flatten_up_to(x)]
    except ValueError as error:
        raise ValueError(
            f"`x` must have the structure of a draw, {structure}; got {x!r}."
        ) from error
    return jax.tree.map(
        lambda leaf, one: leaf.astype(jnp.result_type(leaf, one.dtype)),
        structure.unflatten(leaves),
        template,
    )


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """`function` as a pytree. One that is a pytree already keeps its parameters as leaves."""
    check_callable(name, function)
    return as_pytree(function)
