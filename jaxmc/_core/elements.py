"""A pytree as a matrix: its elements in one row, for each draw or chain."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.types import Shape, Tree, default_float


class Elements(NamedTuple):
    """The structure of one draw of a pytree."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: Tree, *, before: int = 0, after: int = 0) -> Self:
        """Of `tree`, less the axes that each leaf has `before` and `after` those of one draw."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(x.shape[before : len(x.shape) - after] for x in leaves)
        return cls(structure=structure, shapes=shapes, dtypes=tuple(x.dtype for x in leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The float type of a matrix: float32 if that holds every leaf, or else the default."""
        narrow = all(jnp.issubdtype(x, jnp.floating) and x.itemsize <= 4 for x in self.dtypes)
        return np.dtype(np.float32) if narrow else default_float()

    def are(self, kind: Any) -> np.ndarray:
        """For each element, whether its type is of this kind, such as `jnp.floating`."""
        return np.repeat([jnp.issubdtype(dtype, kind) for dtype in self.dtypes], self.sizes)

    def name(self, index: int, root: str = "x") -> str:
        """An element's name, such as "layer.weights[2, 0]". A bare array is called `root`."""
        leaf = int(np.searchsorted(np.cumsum(self.sizes), index, side="right"))
        placeholders = self.structure.unflatten(range(len(self.shapes)))
        path, _ = jax.tree.leaves_with_path(placeholders)[leaf]
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name[:1].isalpha():  # the tree is a bare array or a sequence
            name = root + jax.tree_util.keystr(path)
        if not self.shapes[leaf]:
            return name
        place = np.unravel_index(index - sum(self.sizes[:leaf]), self.shapes[leaf])
        return f"{name}[{', '.join(map(str, place))}]"

    def unravel(self, matrix: Array, axis: int = -1) -> Tree:
        """The inverse of `ravel`, for the elements along `axis`, in the type of `matrix`."""
        axis %= matrix.ndim
        before = matrix.shape[:axis]
        after = matrix.shape[axis + 1 :]
        parts = jnp.split(matrix, np.cumsum(self.sizes)[:-1].tolist(), axis)
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten(x.reshape(before + shape + after) for x, shape in pairs)

    def restore(self, matrix: Array, axis: int = -1) -> Tree:
        """`unravel`, in each leaf's own type."""
        leaves = jax.tree.leaves(self.unravel(matrix, axis))
        return self.structure.unflatten(map(jnp.astype, leaves, self.dtypes))


def ravel(tree: Tree, dtype: Any = None, *, before: int = 0, after: int = 0) -> Array:
    """All elements along one axis, between the axes that each leaf has `before` and `after`."""

    def flat(x: Array) -> Array:
        end = x.ndim - after
        x = x.reshape(*x.shape[:before], math.prod(x.shape[before:end]), *x.shape[end:])
        return x if dtype is None else x.astype(dtype)

    return jnp.concatenate([flat(x) for x in jax.tree.leaves(tree)], before)


def leading(x: Array, like: Array) -> Array:
    """`x`, ready to broadcast against the leading axes of `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def as_columns(draws: Tree, dtype: Any = None) -> Array:
    """Floats shaped `[elements, draws]`, from a pytree with the draws on each leading axis."""
    last = jax.tree.map(lambda x: x.reshape(len(x), -1).T, draws)
    return ravel(last, dtype or Elements.of(draws).dtype, after=1)
