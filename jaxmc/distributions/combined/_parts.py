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
from jaxmc._core.types import Shape, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._families import Unguarded
from jaxmc.distributions._mapped import Mapped
from jaxmc.distributions._overridden import Overridden, as_distribution


class Composite(Unguarded):
    """A law whose draws are discrete if those of all its `_kinds` of part are."""

    _lines_up = False

    @property
    def _kinds(self) -> tuple[Distribution, ...]:
        raise NotImplementedError

    @property
    def discrete(self) -> bool:
        return all(law.discrete for law in self._kinds)

    @property
    def _integer(self) -> bool:
        return all(law._integer for law in self._kinds)

    @property
    def _atoms(self) -> bool:
        return any(law._atoms for law in self._kinds)

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*(law._dtype for law in self._kinds))

    @property
    def _wraps(self) -> bool:
        return any(law._wraps for law in self._kinds)

    @property
    def _is_mixed(self) -> bool:
        """Whether a mixture is within, whose density may have jumps and narrow modes anywhere."""
        return any(getattr(law, "_is_mixed", False) for law in self._kinds)

    def _entropy(self) -> Array:
        if self._is_mixed and not self._integer:
            raise self._lacks("entropy", "an entropy in closed form")
        return super()._entropy()


def as_scalar_law(name: str, value: Any) -> Distribution:
    law = as_distribution(name, value)
    if not law._scalar:
        raise TypeError(
            f"`{name}` must be one of jaxmc's scalar distributions, which have both tails; got a "
            f"{type(value).__name__}. Give its class the hook `log_tails`, or build one from a "
            "scalar density with `mc.from_density(law.log_prob, low, high)`."
        )
    return law


def require_scalar(law: Distribution) -> None:
    if not law._scalar:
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
    return law._draw(Bits.fixed())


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


def stacked(law: Distribution, batch: Shape) -> Distribution:
    """`law` with the last axis of `batch` first on every parameter, to map over or to index."""

    def stack(value: Any, rank: int = 0) -> Any:
        if isinstance(value, Distribution):
            return stacked(value, batch)
        event = jnp.shape(value)[jnp.ndim(value) - rank :]
        return jnp.moveaxis(jnp.broadcast_to(value, batch + event), len(batch) - 1, 0)

    own, ranks = law.batch_shape, dict.fromkeys(law._constraints, 0) | law._ranks
    if isinstance(law, Mapped) and law.law._added == batch:
        return jax.tree.map(lambda x: jnp.moveaxis(x, len(batch) - 1, 0), law)
    held = {name for name in law._dynamic if jax.tree.leaves(vars(law)[name])}
    if law._is_ours and set(ranks) == held:
        return law._with(**{name: stack(getattr(law, name), rank) for name, rank in ranks.items()})
    theirs = isinstance(law, Overridden) or not law._is_ours
    if theirs and not law.event_shape and {*map(jnp.shape, jax.tree.leaves(law))} <= {(), own}:
        return jax.tree.map(stack, law)
    raise TypeError(
        f"A batch of {type(law).__name__} cannot be split. Pass a list of laws, or build the "
        "components with `jax.vmap`."
    )


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """`function` as a pytree. One that is a pytree already keeps its parameters as leaves."""
    check_callable(name, function)
    return as_pytree(function)
