"""Keeping the processes behind a mesh in step, between compiled segments."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.types import Tree

R = TypeVar("R")


class Hosts:
    """The processes that own a mesh's devices. All of them must make the same calls.

    Attributes:
        several: whether there is more than one.
        leads: whether this is the one that writes files and shows progress.
    """

    def __init__(self, mesh: Mesh | None) -> None:
        owners = set()
        if mesh is not None:
            owners = {device.process_index for device in mesh.devices.flat}
        self.several = len(owners) > 1
        self.leads = not self.several or jax.process_index() == min(owners)
        self._shared_mesh = mesh if self.several else None

    def greatest(self, *figures: Any) -> list[float]:
        """The greatest of each figure over the hosts, so that all take the same decision."""
        row = np.array([figures], np.float64)
        mesh = self._shared_mesh
        if mesh is None:
            return row[0].tolist()
        words = row.view(np.uint32)  # which travel exactly in either precision
        row_per_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        table = jax.make_array_from_callback(
            (mesh.size, words.size), row_per_device, lambda _: words
        )
        return self.fetch(table).view(np.float64).max(axis=0).tolist()

    def fetch(self, tree: Tree) -> Tree:
        """All of `tree` as NumPy arrays, on every host."""
        if self._shared_mesh is not None:
            replicated = NamedSharding(self._shared_mesh, PartitionSpec())
            tree = jax.jit(_identity, out_shardings=replicated)(tree)
        return jax.tree.map(np.array, tree)

    def together(self, action: Callable[[], R]) -> R:
        """Do `action` here, and fail on every host if it fails on one, so that none hangs."""
        try:
            result = action()
        except Exception:
            self.greatest(True)
            raise
        (failed_elsewhere,) = self.greatest(False)
        if failed_elsewhere:
            raise RuntimeError("The checkpoint failed on another host: see its error.")
        return result


def _identity(tree: Tree) -> Tree:
    return tree
