"""Drawing an array across a mesh. Each device makes its own block, and exchanges nothing."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape

_SpecEntry: TypeAlias = str | tuple[str, ...] | None  # the mesh axes that split one axis


def with_sharding(x: Array, sharding: NamedSharding | None) -> Array:
    """`x` in this layout, whether the mesh's axes are explicit or automatic."""
    if sharding is None:
        return x
    if sharding.mesh.explicit_axes:
        return jax.sharding.reshard(x, sharding)
    return lax.with_sharding_constraint(x, sharding)


def inherited_sharding(
    shape: Shape, parameters: Sequence[Array], ranks: Sequence[int]
) -> NamedSharding | None:
    """A layout for draws of `shape`: that of the first parameter whose type says it is sharded.

    The last `rank` axes of a parameter belong to one draw.
    """
    for parameter, rank in zip(parameters, ranks, strict=True):
        own = jax.typeof(parameter).sharding
        if any(_mesh_axes(entry) for entry in own.spec):
            batch_entries = tuple(own.spec)[: parameter.ndim - rank]
            leading_entries = [None] * (len(shape) - len(batch_entries))
            return NamedSharding(own.mesh, PartitionSpec(*leading_entries, *batch_entries))
    return None


def draw_sharded(
    draw: Callable[..., Array],
    bits: Bits,
    shape: Shape,
    parameters: Sequence[Array],
    ranks: Sequence[int],
    sharding: NamedSharding,
) -> Array:
    """`draw(bits.first(shape), *parameters)`, laid out by `sharding`.

    The last `rank` axes of a parameter belong to one draw, so each device gets them whole.
    """
    mesh = sharding.mesh
    # A spec may leave out trailing axes, or go on to the axes of one draw.
    entries = (*sharding.spec, *[None] * len(shape))[: len(shape)]
    block_shape = _block_shape(shape, entries, sharding)

    def draw_block(bits: Bits, *parameters: Array) -> Array:
        positions = list(map(_own_positions, entries, block_shape))
        return draw(bits.block(shape, positions), *parameters)

    specs = []
    placed = []
    for parameter, rank in zip(parameters, ranks, strict=True):
        spec = _broadcast_spec(parameter.shape[: parameter.ndim - rank], entries)
        specs.append(spec)
        placed.append(with_sharding(parameter, NamedSharding(mesh, spec)))

    draw_blocks = jax.shard_map(
        draw_block,
        mesh=mesh,
        in_specs=(PartitionSpec(), *specs),
        out_specs=PartitionSpec(*entries),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
    )
    return with_sharding(draw_blocks(bits, *placed), sharding)


def _block_shape(shape: Shape, entries: Sequence[_SpecEntry], sharding: NamedSharding) -> Shape:
    counts = []
    for entry in entries:
        counts.append(math.prod(sharding.mesh.shape[axis] for axis in _mesh_axes(entry)))
    if any(length % count != 0 for length, count in zip(shape, counts, strict=True)):
        raise ValueError(
            f"`out_sharding` cuts the axes into {tuple(counts)} blocks, which must divide `shape`; "
            f"got {shape}."
        )
    return tuple(length // count for length, count in zip(shape, counts, strict=True))


def _own_positions(entry: _SpecEntry, block_length: int) -> Array:
    """The positions of this device's block along one axis of the whole array."""
    block: Array | np.uint32 = np.uint32(0)
    if _mesh_axes(entry):
        block = lax.axis_index(entry).astype(np.uint32)
    return block * np.uint32(block_length) + jnp.arange(block_length, dtype=np.uint32)


def _broadcast_spec(batch: Shape, entries: Sequence[_SpecEntry]) -> PartitionSpec:
    """How to split a parameter that broadcasts against the draws. An axis of length 1 is whole."""
    own_entries = list(entries[len(entries) - len(batch) :])
    for axis, length in enumerate(batch):
        if length == 1:
            own_entries[axis] = None
    return PartitionSpec(*own_entries)


def _mesh_axes(entry: _SpecEntry) -> tuple[str, ...]:
    if entry is None:
        return ()
    if isinstance(entry, tuple):
        return entry
    return (entry,)
