"""The devices that share a run, and how work is handed to each of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.partition import combine, partition

REPLICATED = PartitionSpec()


class Devices(NamedTuple):
    """The devices that share a step. With no mesh there is one, and nothing is exchanged."""

    axes: tuple[str, ...] = ()
    size: int = 1

    @property
    def rank(self) -> Array:
        """This device's position, from 0."""
        return lax.axis_index(self.axes) if self.axes else jnp.int32(0)

    def sum(self, tree: Tree) -> Tree:
        return lax.psum(tree, self.axes) if self.axes else tree

    def gather(self, tree: Tree) -> Tree:
        """Every device's `tree`, stacked on a new leading axis in order of rank."""
        if self.axes:
            return lax.all_gather(tree, self.axes)
        return jax.tree.map(lambda x: x[None], tree)

    def gather_words(self, tree: Tree) -> Tree:
        """`gather` of numbers in one message, since between hosts each message is costly."""
        words = jax.tree.map(lambda x: lax.bitcast_convert_type(x, np.uint32), tree)
        gathered = Elements.of(words).unravel(self.gather(ravel(words)))
        return jax.tree.map(lambda x, own: lax.bitcast_convert_type(x, own.dtype), gathered, tree)


def as_mesh(mesh: Any) -> Mesh | None:
    """The mesh to run on: with automatic axes, unless the user has set it as the current one."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`; got {mesh!r}. For all devices, pass "
            '`jax.make_mesh((jax.device_count(),), ("devices",))`.'
        )
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return Mesh(mesh.devices, mesh.axis_names)
    if current != mesh.abstract_mesh:
        raise ValueError(
            f"`mesh` must be the one that `jax.set_mesh` has set, {current}; got {mesh}. Inside "
            "`shard_map`, leave `mesh` out."
        )
    return mesh


def on_each_device(
    work: Callable[[Devices, Any, Tree], Tree],
    mesh: Mesh,
    shared: Any,
    split: Tree = None,
    *,
    split_specs: Tree = None,
    out_specs: Tree = REPLICATED,
) -> Tree:
    """`work(devices, shared, split)` on each device, with all of `shared` and a part of `split`.

    `shared` may hold functions beside its arrays.
    """
    devices = Devices(mesh.axis_names, mesh.size)
    arrays, skeleton = partition(shared)

    def on_one_device(arrays: list[Any], split: Tree) -> Tree:
        return work(devices, combine(arrays, skeleton), split)

    mapped = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(REPLICATED, split_specs),
        out_specs=out_specs,
        check_vma=False,
    )
    return mapped(arrays, split)


def sum_over_devices(
    work: Callable[[Devices, Any], Array], mesh: Mesh | None, inputs: Any
) -> Array:
    """The sum of what `work` gives on each device, from all of `inputs`. It has derivatives."""
    if mesh is None:
        return work(Devices(), inputs)

    def summed(devices: Devices, inputs: Any, _: None) -> Array:
        return devices.sum(work(devices, inputs))

    return on_each_device(summed, mesh, inputs)
