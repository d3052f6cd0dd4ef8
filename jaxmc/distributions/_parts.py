"""What the laws that are built from others need to know about their parts."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_array, check_callable
from jaxmc._core.pytree import as_pytree, replace
from jaxmc._core.types import Numbers, Shape, Tree, default_int
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution, ScalarDistribution
from jaxmc.distributions._foreign import as_distribution


def is_scalar(law: Distribution) -> bool:
    """Whether `law` has tails and quantiles. A mixture or a transform has if its parts have."""
    return isinstance(law, ScalarDistribution) and getattr(law, "_scalar", True)


def is_integer(law: Distribution) -> bool:
    """Whether draws have an integer type. A transform of a discrete law may give floats."""
    return getattr(law, "_integer", law._discrete)


def has_atoms(law: Distribution) -> bool:
    """Whether some value has positive probability, as in a mixture with a discrete part."""
    return getattr(law, "_atoms", law._discrete)


class Composite(Distribution):
    """A law whose draws are discrete if those of all its `_kinds` of part are."""

    @property
    def _kinds(self) -> tuple[Distribution, ...]:
        raise NotImplementedError

    @property
    def _discrete(self) -> bool:
        return all(law._discrete for law in self._kinds)

    @property
    def _integer(self) -> bool:
        return all(map(is_integer, self._kinds))


def as_scalar_law(name: str, value: Any) -> ScalarDistribution:
    law = as_distribution(name, value)
    if not (isinstance(law, ScalarDistribution) and is_scalar(law)):
        raise TypeError(
            f"`{name}` must be one of jaxmc's scalar distributions, which have both tails and "
            f"their inverses; got a {type(value).__name__}. Build one from a scalar density with "
            "`mc.from_density(law.log_prob, low, high)`."
        )
    return law


def require_scalar(law: Distribution) -> None:
    if not is_scalar(law):
        raise TypeError(
            f"This {type(law).__name__} has no tails or quantiles, because it is not built from "
            "jaxmc's scalar distributions alone. Estimate a probability with `mc.expect`."
        )


def no_closed_form(what: str) -> NotImplementedError:
    return NotImplementedError(f"{what} has no closed form. Estimate it with `mc.expect`.")


def as_vectors(law: Distribution, x: Numbers) -> Array:
    """`x` in the law's float type, once its last axis is known to be the event's."""
    array = law._as_floats("x", x)
    if array.shape[-1:] != law._event_shape:
        raise ValueError(
            f"`x` must have a last axis of length {law._event_shape[0]}; got shape {array.shape}."
        )
    return array


def spread(draw: Callable[[Shape], Tree], own: Shape, batch: Shape, leading: Shape) -> Tree:
    """Independent draws for each element of `batch`, from a law whose batch is only `own`.

    `draw(copies)` returns draws of shape `leading + copies + own + event`.
    """
    if own == batch:
        return draw(())
    padded, copies = _split(own, batch)
    start, rank = len(leading), len(batch)
    interleaved = [start + 2 * axis for axis in range(rank)]

    def merge(x: Array) -> Array:
        event = x.shape[start + rank + len(own) :]
        x = x.reshape(leading + copies + padded + event)
        x = jnp.moveaxis(x, range(start, start + rank), interleaved)
        return x.reshape(leading + batch + event)

    return jax.tree.map(merge, draw(copies))


def gathered(x: Array, own: Shape, batch: Shape) -> Array:
    """Undo `spread` on `leading + batch + (n,)`, giving `leading + copies + (own × n,)`."""
    start, rank = x.ndim - 1 - len(batch), len(batch)
    leading = x.shape[:start]
    if own == batch:
        return x.reshape((*leading, math.prod(x.shape[start:])))
    padded, copies = _split(own, batch)
    pairs = itertools.chain(*zip(copies, padded, strict=True))
    x = x.reshape((*leading, *pairs, x.shape[-1]))
    x = jnp.moveaxis(x, range(start, start + 2 * rank, 2), range(start, start + rank))
    return x.reshape((*leading, *copies, math.prod(own) * x.shape[-1]))


def _split(own: Shape, batch: Shape) -> tuple[Shape, Shape]:
    padded = (1,) * (len(batch) - len(own)) + own
    return padded, tuple(n if m == 1 else 1 for n, m in zip(batch, padded, strict=True))


def saturated(x: Any) -> Array:
    """Whole numbers as default integers, with the extreme ones for all that do not fit."""
    x, limits = jnp.asarray(x), np.iinfo(default_int())
    if x.dtype.kind != "f":
        return x.astype(limits.dtype)
    fits = abs(x) < -float(limits.min)
    extreme = jnp.where(x > 0, limits.max, limits.min)
    return jnp.where(fits, jnp.where(fits, x, 0).astype(limits.dtype), extreme)


def over_leading(function: Callable[..., Tree], leading: Shape, *trees: Tree) -> Tree:
    """`function` of one draw, mapped over the `leading` axes of every leaf."""
    if not leading:
        return function(*trees)
    size = math.prod(leading)
    flat = jax.tree.map(lambda x: x.reshape((size, *x.shape[len(leading) :])), trees)
    return jax.tree.map(lambda y: y.reshape(leading + y.shape[1:]), jax.vmap(function)(*flat))


def over_addresses(function: Callable[..., Tree], bits: Bits, *trees: Tree) -> Tree:
    """`function` of one address, and of the entries of `trees` for that address."""
    varying = {
        name: jnp.broadcast_to(field, bits.shape)
        for name, field in bits._asdict().items()
        if jnp.ndim(field)
    }
    return over_leading(
        lambda fields, *rest: function(bits._replace(**fields), *rest), bits.shape, varying, *trees
    )


def one_draw(law: Distribution) -> Tree:
    """The shapes and types of one draw."""
    return jax.eval_shape(lambda: any_draw(law))


@compiled
def any_draw(law: Distribution) -> Tree:
    """A fixed draw, for when some point of the support is needed."""
    return law._draw(Bits.fixed())


def broadcast_leading(x: Tree, template: Tree) -> tuple[Shape, Tree]:
    """The axes that `x` has beyond those of `template`, and `x` with all of them on each leaf."""

    def extra(leaf: Array, one: Any) -> Shape:
        rank = leaf.ndim - one.ndim
        if rank < 0 or leaf.shape[rank:] != one.shape:
            raise ValueError(f"`x` must have a shape that ends in {one.shape}; got {leaf.shape}.")
        return leaf.shape[:rank]

    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(template), strict=True)
    leading = jnp.broadcast_shapes(*(extra(*pair) for pair in pairs))
    return leading, jax.tree.map(
        lambda y, one: jnp.broadcast_to(y, leading + one.shape), x, template
    )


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
    ranks = getattr(law, "_parameter_ranks", dict.fromkeys(law._constraints, 0))
    own = len(law._batch_shape)
    if set(ranks) != set(law._dynamic) or any(
        getattr(getattr(law, name), "ndim", 0) > own + rank for name, rank in ranks.items()
    ):
        raise TypeError(f"A batch of {type(law).__name__} cannot be split. Pass a list of laws.")

    def stack(value: Any, rank: int) -> Any:
        if isinstance(value, Distribution):
            return stacked(value, batch)
        event = value.shape[value.ndim - rank :]
        return jnp.moveaxis(jnp.broadcast_to(value, batch + event), len(batch) - 1, 0)

    return replace(law, **{name: stack(getattr(law, name), rank) for name, rank in ranks.items()})


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """`function` as a pytree. One that is a pytree already keeps its parameters as leaves."""
    check_callable(name, function)
    return as_pytree(function)
