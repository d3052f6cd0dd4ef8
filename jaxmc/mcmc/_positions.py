"""Positions are pytrees. A batch of them has one chain for each place on every last axis."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import POSITIVE, Constraint, as_array, as_floats
from jaxmc._core.types import Tree


def each_chain(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function` of one chain's arguments, applied to a batch."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def flatten(batch: Tree) -> Array:
    """The positions as the columns of one matrix."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(batch)])


def unflatten(columns: Array, like: Tree) -> Tree:
    """The inverse of `flatten`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(columns, np.cumsum([math.prod(x.shape[:-1]) for x in leaves])[:-1])
    return jax.tree.unflatten(
        structure,
        [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)],
    )


def side_by_side(draws: Tree) -> Array:
    """Every scalar of draws shaped [chain, draw, ...], as floats [chain, draw, scalar].

    One table compiles once, where each leaf would compile a statistic again.
    """
    floats = (x if is_float(x) else x.astype(float) for x in jax.tree.leaves(draws))
    return jnp.concatenate([x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in floats], -1)


def set_apart(figures: Array, draws: Tree) -> Tree:
    """Figures whose last axis is that of `side_by_side(draws)`, shaped like the draws again."""
    leaves, structure = jax.tree.flatten(draws)
    parts = jnp.split(figures, np.cumsum([math.prod(x.shape[2:]) for x in leaves])[:-1], axis=-1)
    return jax.tree.unflatten(
        structure,
        [
            part.reshape(part.shape[:-1] + x.shape[2:])
            for part, x in zip(parts, leaves, strict=True)
        ],
    )


def from_first(x: Array, first: Array) -> Array:
    """Integers as floats, less their `first` so that large ones keep their differences."""
    return x if is_float(x) else (x.astype(int) - first).astype(float)


def same_structure(one: Tree, other: Tree) -> bool:
    return operator.eq(jax.tree.structure(one), jax.tree.structure(other))


def is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def entry_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "x"


def named_entries(tree: Tree) -> dict[str, Any]:
    """The leaves under names such as "mu" or "layer.weights". A bare array is "x"."""
    return {entry_name(path): x for path, x in jax.tree.leaves_with_path(tree)}


def as_position(name: str, value: Any) -> Tree:
    """A pytree of arrays, in which a list of numbers is one array and floats are not narrow."""

    def is_list_of_numbers(x: Any) -> bool:
        return isinstance(x, list) and all(
            is_list_of_numbers(item) or getattr(item, "shape", None) == () or np.isscalar(item)
            for item in x
        )

    def convert(x: Any) -> Any:
        array = as_array(name, x)
        if is_float(array):
            return as_floats(name, array)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    position = jax.tree.map(convert, value, is_leaf=is_list_of_numbers)
    if not any(x.size for x in jax.tree.leaves(position)):
        raise ValueError(f"`{name}` must hold at least one number; got {value!r}.")
    return position


def conform(source: str, value: Any, like: Tree) -> Tree:
    """What a user's function returned in place of `like`, checked and in the same types."""
    value = as_position(source, value)
    found, wanted = (jax.tree.map(np.shape, tree) for tree in (value, like))
    if not same_structure(value, like) or found != wanted:
        raise ValueError(
            f"`{source}` must return the structure and shapes of the value that it replaces, "
            f"{wanted}; got {found}."
        )

    def cast(new: Any, old: Array) -> Array:
        if is_float(new) and not is_float(old):
            raise TypeError(
                f"`{source}` returned {new.dtype} for an entry that starts as {old.dtype}. If it "
                "is continuous, start it from a float (0.0, not 0); if not, return integers."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map(cast, value, like)


def as_numbers(name: str, value: Any, rule: Constraint) -> Tree:
    """Floats that keep to `rule`, for `spread`."""
    numbers = jax.tree.map(lambda x: as_floats(name, x), as_position(name, value))
    for x in jax.tree.leaves(numbers):
        rule.check(name, x)
    return numbers


def as_scales(name: str, value: Any) -> Tree:
    return None if value is None else as_numbers(name, value, POSITIVE)


def spread(name: str, values: Tree, batch: Tree) -> Array:
    """One column of `flatten(batch)`, from a number for all entries or a pytree of them."""

    def column(value: Any, part: Tree) -> Tree:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(value, x.shape[:-1]).astype(x.dtype)[..., None], part
        )

    try:
        return flatten(jax.tree.map(column, values, batch))
    except ValueError:
        wanted = jax.tree.map(lambda x: x.shape[:-1], batch)
        raise ValueError(
            f"`{name}` must be a number, or match the position, whose shapes are {wanted}; got "
            f"{jax.tree.map(np.shape, values)}."
        ) from None
