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
from jaxmc._tracing.programs.functions import call

KeyPath = tuple[Any, ...]


def each_chain(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function` of one chain's arguments, applied to a batch."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def count_chains(batch: Tree) -> int:
    return jax.tree.leaves(batch)[0].shape[-1]


def columns(batch: Tree) -> Array:
    """The positions as the columns of one matrix."""
    return ravel(batch, after=1)


def from_columns(matrix: Array, like: Tree) -> Tree:
    """The inverse of `columns`, for a batch with the structure and the types of `like`."""
    return Elements.of(like, after=1).restore(matrix, 0)


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """The type of the keys that the user's functions are handed."""
    return jax.eval_shape(lambda: Bits.fixed().keys())


def is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def is_key(x: Any) -> bool:
    return bool(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key))


def shift_to_floats(x: Array, origin: Array) -> Array:
    """Floats as they are. Integers lose `origin` first, so large ones keep their differences."""
    if is_float(x):
        return x
    return (x.astype(int) - origin).astype(float)


def entry_name(path: KeyPath) -> str:
    """A name such as "mu" or "layer.weights". A bare array is "x"."""
    if name := jax.tree_util.keystr(path, simple=True, separator="."):
        return name
    return "x"


def named_entries(tree: Tree, is_leaf: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    """The leaves in order, each under its `entry_name`."""
    entries: dict[str, Any] = {}
    for path, x in jax.tree.leaves_with_path(tree, is_leaf):
        entries[unique_name(entry_name(path), entries)] = x
    return entries


def unique_name(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores after it as keep it apart."""
    while name in taken:
        name += "_"
    return name


def as_position(name: str, value: Any) -> Tree:
    """A pytree of arrays, in which a list of numbers is one array and floats are not narrow."""

    def convert(path: KeyPath, x: Any) -> Any:
        is_attribute = any(isinstance(step, jax.tree_util.GetAttrKey) for step in path)
        if callable(x) and is_attribute:
            # A module's function, such as an activation, goes into the tree's structure.
            return StaticWrapper(x)
        array = as_array(name, x)
        if is_float(array):
            return as_floats(name, array)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    position = jax.tree.map_with_path(convert, value, is_leaf=_is_list_of_numbers)
    if not any(x.size for x in jax.tree.leaves(position)):
        raise ValueError(f"`{name}` must hold at least one number; got {value!r}.")
    return position


def _is_list_of_numbers(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    return all(_is_number(item) or _is_list_of_numbers(item) for item in value)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def position_caller(name: str, argument: str) -> Callable[[Tree, Function], Tree]:
    """For `closure_converted`: calls the user's function `name`, which takes one `argument`."""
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
    found = Elements.of(value)
    wanted = Elements.of(like)
    if found.structure != wanted.structure or found.shapes != wanted.shapes:
        raise ValueError(
            f"`{source}` must return a value with the same structure and shapes as the one that "
            f"it replaces. Those are {jax.tree.map(np.shape, like)}, but it returned "
            f"{jax.tree.map(np.shape, value)}."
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
    """A kernel's setting, as floats that keep to `rule`: one number, or a pytree of them."""
    return jax.tree.map(lambda x: rule.checked(name, x), as_position(name, value))


def as_scales(name: str, value: Any) -> Tree:
    """A positive setting, which may be left out."""
    if value is None:
        return None
    return as_numbers(name, value, POSITIVE)


def broadcast_to_column(name: str, setting: Tree, batch: Tree) -> Array:
    """A setting from `as_numbers`, laid out as one column of `columns(batch)`."""

    def fill(value: Any, part: Tree) -> Tree:
        # One number may stand for a whole subtree of the position.
        return jax.tree.map(
            lambda x: jnp.broadcast_to(value, x.shape[:-1]).astype(x.dtype)[..., None], part
        )

    try:
        return columns(jax.tree.map(fill, setting, batch))
    except ValueError:
        wanted = jax.tree.map(lambda x: x.shape[:-1], batch)
        raise ValueError(
            f"`{name}` must be a number, or match the position, whose shapes are {wanted}; got "
            f"{jax.tree.map(np.shape, setting)}."
        ) from None
