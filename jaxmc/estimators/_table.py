"""Pytrees of draws as one float table, with a row for each element and the draws last."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import as_array, as_floats
from jaxmc._core.types import Shape, Tree, default_float


class Elements(NamedTuple):
    """The structure of one draw of a pytree."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, draws: Tree) -> Self:
        leaves, structure = jax.tree.flatten(draws)
        return cls(structure, tuple(x.shape[1:] for x in leaves), tuple(x.dtype for x in leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def dtype(self) -> np.dtype:
        """The float type of the table: float32 if that holds every leaf, or else the default."""
        narrow = all(jnp.issubdtype(x, jnp.floating) and x.itemsize <= 4 for x in self.dtypes)
        return np.dtype(np.float32) if narrow else default_float()

    @property
    def is_event(self) -> np.ndarray:
        return np.repeat([dtype == np.bool_ for dtype in self.dtypes], self.sizes)

    def unravel(self, flat: Array) -> Tree:
        """The pytree whose elements are the entries of `flat`."""
        parts = jnp.split(flat, np.cumsum(self.sizes)[:-1].tolist())
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


def tabulate(draws: Tree, dtype: Any = None) -> Array:
    """`[elements, draws]`, from a pytree with the draws on each leading axis."""
    dtype = dtype or Elements.of(draws).dtype
    return jnp.concatenate([x.reshape(len(x), -1).T.astype(dtype) for x in jax.tree.leaves(draws)])


def as_arrays(name: str, tree: Any) -> Tree:
    """A pytree of real arrays, in which a list of plain numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) for x in jax.tree.leaves(node))

    return jax.tree.map(lambda x: as_array(name, x), tree, is_leaf=is_numbers)


def as_float_arrays(name: str, tree: Any) -> Tree:
    """`as_arrays`, for parameters that are to be varied."""
    return jax.tree.map(lambda x: as_floats(name, x), as_arrays(name, tree))


def as_draws(name: str, tree: Any, length: int | None = None) -> tuple[Tree, int]:
    """A pytree of arrays that share a leading axis, of `length` if given, and that length."""
    draws = as_arrays(name, tree)
    shapes = [x.shape for x in jax.tree.leaves(draws)]
    lengths = {shape[0] if shape else 0 for shape in shapes} | ({length} if length else set())
    if len(lengths) != 1 or not shapes or not all(map(math.prod, shapes)) or 0 in lengths:
        wanted = f"{length} draws" if length else "the same number of draws, at least one,"
        raise ValueError(
            f"`{name}` must have {wanted} along the leading axis of each array; got shapes "
            f"{shapes}."
        )
    return draws, lengths.pop()


def ravel_like(name: str, tree: Tree, elements: Elements, dtype: Any) -> Array:
    """`tree` as a flat array, after broadcasting it to one draw of `elements`."""
    try:
        single = jax.tree_util.all_leaves([tree])
        if single and elements.structure.num_leaves > 1 and tree.ndim:
            leaves = list(tree)  # one number for each leaf, which came as a list
        else:
            count = elements.structure.num_leaves
            leaves = [tree] * count if single else elements.structure.flatten_up_to(tree)
        pairs = zip(leaves, elements.shapes, strict=True)
        parts = [jnp.broadcast_to(jnp.asarray(x, dtype), shape).ravel() for x, shape in pairs]
    except ValueError:
        raise ValueError(
            f"`{name}` must match one draw of the controls, whose shapes are {elements.shapes}; "
            f"got {jax.tree.map(jnp.shape, tree)}."
        ) from None
    return jnp.concatenate(parts)
