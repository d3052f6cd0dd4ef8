"""Keeping the processes behind a mesh in step, between compiled segments."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.types import Tree

R = TypeVar("R")


class Hosts:
    """The processes that own a mesh's devices. All of them must make the same calls."""

    def __init__(self, mesh: Mesh | None) -> None:
        self._mesh = mesh
        owners = set() if mesh is None else {d.process_index for d in mesh.devices.flat}
        self.several = len(owners) > 1
        self.leads = not self.several or jax.process_index() == min(owners)

    def greatest(self, *figures: Any) -> list[float]:
        """The greatest of each figure over the hosts, so that all take the same decision."""
        row = np.array([[figure or 0 for figure in figures]], np.float64)
        if self._mesh is not None and self.several:
            words = row.view(np.uint32)  # which travel exactly in either precision
            rows = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
            spread = jax.make_array_from_callback(
                (self._mesh.size, words.size), rows, lambda _: words
            )
            row = self.fetch(spread).view(np.float64)
        return row.max(axis=0).tolist()

    def fetch(self, tree: Tree) -> Tree:
        """All of `tree` as NumPy arrays, on every host."""
        if self._mesh is not None and self.several:
            whole = NamedSharding(self._mesh, PartitionSpec())
            tree = jax.jit(_identity, out_shardings=whole)(tree)
        return jax.tree.map(np.array, tree)

    def together(self, action: Callable[[], R]) -> R:
        """Do `action` here, and fail on every host if it fails on one, so that none hangs."""
        try:
            result = action()
        except Exception:
            self.greatest(True)
            raise
        if self.greatest(False)[0]:
            raise RuntimeError("The checkpoint failed on another host: see its error.")
        return result


def _identity(tree: Tree) -> Tree:
    return tree
