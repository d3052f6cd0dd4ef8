"""Splitting a tree into its arrays and all the rest, and telling whether the rest holds code.

A static value is inert if it means the same each time: plain data, or the library's own code. A
user's function or class is not, since it may read a variable that has been bound anew.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxmc._core.pytree import Metadata, Pytree, Static
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.program import Code

Skeleton: TypeAlias = tuple[Any, tuple[Static | None, ...]]
"""The structure of a tree, and its leaves with None in place of each array."""

_ARRAY_TYPES = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)
_INERT_TYPES = (
    type(None), bool, int, float, str, bytes, frozenset, np.dtype, np.generic, Code, Metadata,
    jax.tree_util.PyTreeDef, jax.sharding.Mesh,
)  # fmt: skip


class _Method(Pytree):
    """A method such as `law.log_prob` as a pytree, so that new parameters do not recompile."""

    function: Callable[..., Any]
    instance: Pytree
    _static = ("function",)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(self.instance, *args, **kwargs)


def partition(tree: Tree) -> tuple[list[Any], Skeleton]:
    """The array leaves of `tree`, and a hashable skeleton that holds all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    if any(map(_is_method_of_pytree, leaves)):
        return partition(jax.tree.unflatten(structure, map(_open_method, leaves)))
    arrays = []
    others: list[Static | None] = []
    for leaf in leaves:
        if isinstance(leaf, _ARRAY_TYPES):
            arrays.append(leaf)
            others.append(None)
        else:
            others.append(Static(leaf))
    return arrays, (structure, tuple(others))


def combine(arrays: list[Any], skeleton: Skeleton) -> Tree:
    """The inverse of `partition`."""
    structure, others = skeleton
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if x is None else x.value for x in others])


def _is_method_of_pytree(leaf: Any) -> bool:
    return type(leaf) is types.MethodType and isinstance(leaf.__self__, Pytree)


def _open_method(leaf: Any) -> Any:
    if _is_method_of_pytree(leaf):
        return _Method(function=leaf.__func__, instance=leaf.__self__)
    return leaf


def holds_code(tree: Tree) -> bool:
    """Whether `tree` holds a user's function or class, which may compute otherwise next time."""
    _, skeleton = partition(tree)
    return not is_inert_skeleton(skeleton)


def is_inert_skeleton(skeleton: Skeleton) -> bool:
    structure, others = skeleton
    return all(x is None or is_inert(x.value) for x in others) and _is_inert_structure(structure)


def is_inert(value: Any) -> bool:
    """Whether a static value is plain data or our own code, and so means the same each time."""
    if isinstance(value, _INERT_TYPES):
        return True
    if isinstance(value, tuple):
        return _is_inert_container(type(value)) and all(map(is_inert, value))
    if isinstance(value, types.FunctionType):
        # A nested function of ours may have closed over a user's.
        return str(value.__module__).startswith("jaxmc.") and "<locals>" not in value.__qualname__
    if isinstance(value, type):  # such as `jnp.float32`
        return issubclass(value, np.generic) or value.__module__.startswith(("jaxmc.", "jax."))
    return False


def _is_inert_structure(structure: Any) -> bool:
    """Whether the nodes of a tree are inert, with their static fields."""
    node = structure.node_data()
    if node is None:  # a leaf
        return True
    container, static_fields = node
    if issubclass(container, Pytree) and not all(is_inert(x.value) for x in static_fields):
        return False
    return _is_inert_container(container) and all(map(_is_inert_structure, structure.children()))


@functools.lru_cache(maxsize=256)
def _is_inert_container(container: type) -> bool:
    """Whether it is one of our classes, a built-in container, or a named tuple with no methods."""
    package, _, _ = container.__module__.partition(".")
    if package in ("jaxmc", "builtins", "collections"):
        return True
    if container.__bases__ != (tuple,):
        return False
    for name, member in vars(container).items():
        # Every named tuple has methods whose names begin with an underscore.
        is_users = name == "__call__" or not name.startswith("_")
        if is_users and (callable(member) or type(member) is property):
            return False
    return True
