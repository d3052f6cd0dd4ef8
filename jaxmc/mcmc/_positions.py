"""Positions are pytrees. A batch of them has one chain for each place on every last axis."""

import functools
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, Constraint, as_array, as_floats
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import StaticWrapper
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import call


def each_chain(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function` of one chain's arguments, applied to a batch."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def unreported(dtype: Any) -> Any:
    """Stands for a figure that a kernel does not give. A NaN would stop `jax_debug_nans`."""
    return jnp.finfo(dtype).max


def columns(batch: Tree) -> Array:
    """The positions as the columns of one matrix."""
    return ravel(batch, after=1)


def from_columns(matrix: Array, like: Tree) -> Tree:
    return Elements.of(like, after=1).restore(matrix, 0)


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """Of the keys that the user's functions are handed."""
    return jax.eval_shape(lambda: Bits.fixed().keys())


def from_first(x: Array, first: Array) -> Array:
    """Integers as floats, less their `first` so that large ones keep their differences."""
    return x if is_float(x) else (x.astype(int) - first).astype(float)


def is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def entry_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "x"


def named_entries(tree: Tree, is_leaf: Any = None) -> dict[str, Any]:
    """The leaves under names such as "mu" or "layer.weights". A bare array is "x"."""
    entries: dict[str, Any] = {}
    for path, x in jax.tree.leaves_with_path(tree, is_leaf):
        entries[unused(entry_name(path), entries)] = x
    return entries


def unused(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores after it as keep it apart."""
    return unused(f"{name}_", taken) if name in taken else name


def as_position(name: str, value: Any) -> Tree:
    """A pytree of arrays, in which a list of numbers is one array and floats are not narrow.

    A function among a module's attributes, such as an activation, goes into its structure.
    """

    def is_list_of_numbers(x: Any) -> bool:
        return isinstance(x, list) and all(
            is_list_of_numbers(item) or getattr(item, "shape", None) == () or np.isscalar(item)
            for item in x
        )

    def convert(path: tuple[Any, ...], x: Any) -> Any:
        if callable(x) and any(isinstance(step, jax.tree_util.GetAttrKey) for step in path):
            return StaticWrapper(x)
        array = as_array(name, x)
        if is_float(array):
            return as_floats(name, array)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    position = jax.tree.map_with_path(convert, value, is_leaf=is_list_of_numbers)
    if not any(x.size for x in jax.tree.leaves(position)):
        raise ValueError(f"`{name}` must hold at least one number; got {value!r}.")
    return position


def position_from(name: str, argument: str) -> Callable[[Tree, Function], Tree]:
    """For `closure_converted`: a call of the user's function `name`, which takes one `argument`."""
    return lambda x, function: as_position(name, call(name, function, {argument: x}))


def require_floats(kernel: Any, position: Tree) -> None:
    for name, x in named_entries(position).items():
        if not is_float(x):
            raise TypeError(
                f"{type(kernel).__name__} moves continuous values, but {name} starts as {x.dtype}. "
                "If it is continuous, start it from a float (0.0, not 0). If it is discrete, use "
                "`kernel=mc.mcmc.Metropolis(...)`, or `mc.mcmc.Gibbs` with a block for it."
            )


def conform(source: str, value: Any, like: Tree) -> Tree:
    """What a user's function returned in place of `like`, checked and in the same types."""
    value = as_position(source, value)
    if Elements.of(value)[:2] != Elements.of(like)[:2]:
        found, wanted = (jax.tree.map(np.shape, tree) for tree in (value, like))
        raise ValueError(
            f"`{source}` must return a value with the same structure and shapes as the one that "
            f"it replaces. Those are {wanted}, but it returned {found}."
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
    return jax.tree.map(lambda x: rule.checked(name, x), as_position(name, value))


def as_scales(name: str, value: Any) -> Tree:
    return None if value is None else as_numbers(name, value, POSITIVE)


def spread(name: str, values: Tree, batch: Tree) -> Array:
    """One column of `columns(batch)`, from a number for all entries or a pytree of them."""

    def column(value: Any, part: Tree) -> Tree:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(value, x.shape[:-1]).astype(x.dtype)[..., None], part
        )

    try:
        return columns(jax.tree.map(column, values, batch))
    except ValueError:
        wanted = jax.tree.map(lambda x: x.shape[:-1], batch)
        raise ValueError(
            f"`{name}` must be a number, or match the position, whose shapes are {wanted}; got "
            f"{jax.tree.map(np.shape, values)}."
        ) from None
