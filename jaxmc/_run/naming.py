"""A pytree as the flat dict of named arrays that a file can hold, and back."""

from typing import Any

import jax
import numpy as np

from jaxmc._compat.checkpoints import saved_names
from jaxmc._core.types import Tree


def named_arrays(prefix: str, tree: Tree) -> dict[str, np.ndarray]:
    """The leaves of `tree` on the host, each named by its path."""
    arrays = map(_on_host, jax.tree.leaves(tree))
    return dict(zip(_names(prefix, tree), arrays, strict=True))


def unnamed_arrays(prefix: str, arrays: dict[str, np.ndarray], like: Tree) -> Tree | None:
    """The inverse of `named_arrays`, or None if the arrays do not fit the tree `like`."""
    leaves = []
    for name, leaf in zip(_names(prefix, like), jax.tree.leaves(like), strict=True):
        array = arrays.get(name)
        if array is None or array.shape != leaf.shape or array.dtype != _saved_dtype(leaf.dtype):
            return None
        leaves.append(array.astype(leaf.dtype))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _on_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    return array.astype(_saved_dtype(array.dtype), copy=False)


def _saved_dtype(dtype: np.dtype) -> np.dtype:
    """NumPy's files cannot name bfloat16 and its kin, which float32 holds exactly."""
    return np.dtype(np.float32) if dtype.kind == "V" else dtype


def _names(prefix: str, tree: Tree) -> list[str]:
    """The path of each leaf. A class of ours keeps the names under which it was first saved."""
    if jax.tree_util.all_leaves([tree]):
        return [prefix]
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    own_names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    names = []
    for name, (_, child) in zip(saved_names(type(tree)) or own_names, children, strict=True):
        names += _names(f"{prefix}/{name}", child)
    return names
