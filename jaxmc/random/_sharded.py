"""Draws laid out over a mesh. Each device makes its own block, so nothing passes between them."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape

Sharding: TypeAlias = NamedSharding | PartitionSpec | None


def as_sharding(sharding: Sharding) -> NamedSharding | None:
    if sharding is None or isinstance(sharding, NamedSharding):
        return sharding
    if not isinstance(sharding, PartitionSpec):
        raise TypeError(
            f"`out_sharding` must be a `NamedSharding` or a `PartitionSpec`; got {sharding!r}."
        )
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        raise ValueError(
            f"`out_sharding` is {sharding}, which needs a mesh. Call `jax.set_mesh(mesh)` first, "
            "or pass `NamedSharding(mesh, spec)`."
        )
    return NamedSharding(mesh, sharding)


def placed(x: Array, sharding: NamedSharding | None) -> Array:
    if sharding is None:
        return x
    if sharding.mesh.explicit_axes:
        return jax.sharding.reshard(x, sharding)
    return lax.with_sharding_constraint(x, sharding)


def draw_sharded(
    draw: Callable[..., Array],
    bits: Bits,
    shape: Shape,
    values: list[Array],
    ranks: list[int],
    sharding: NamedSharding | None,
) -> Array:
    """`draw(bits.first(shape), *values)`, sharded as asked, or else as the values are.

    The last `rank` axes of a value belong to one draw, so each device gets them whole.
    """
    sharding = sharding or _inherited(shape, values, ranks)
    if sharding is None:
        return draw(bits.first(shape), *values)
    mesh, spec = sharding.mesh, (*sharding.spec, *[None] * len(shape))[: len(shape)]
    counts = [math.prod(mesh.shape[name] for name in _names(entry)) for entry in spec]
    if any(length % count for length, count in zip(shape, counts, strict=True)):
        raise ValueError(
            f"`out_sharding` cuts the axes into {tuple(counts)} blocks, which must divide `shape`; "
            f"got {shape}."
        )

    def draw_block(bits: Bits, *values: Array) -> Array:
        positions = []
        for entry, length, count in zip(spec, shape, counts, strict=True):
            start = lax.axis_index(entry).astype(np.uint32) if _names(entry) else np.uint32(0)
            size = length // count
            positions.append(start * np.uint32(size) + jnp.arange(size, dtype=np.uint32))
        return draw(bits.block(shape, positions), *values)

    def spec_of(value: Array, rank: int) -> PartitionSpec:
        batch = value.shape[: value.ndim - rank]
        entries = zip(batch, spec[len(spec) - len(batch) :], strict=True)
        return PartitionSpec(*(None if length == 1 else entry for length, entry in entries))

    specs = list(map(spec_of, values, ranks))
    values = [placed(x, NamedSharding(mesh, s)) for x, s in zip(values, specs, strict=True)]
    blocks = jax.shard_map(
        draw_block,
        mesh=mesh,
        in_specs=(PartitionSpec(), *specs),
        out_specs=PartitionSpec(*spec),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
    )
    return placed(blocks(bits, *values), sharding)


def _names(entry: Any) -> tuple[Any, ...]:
    return entry if isinstance(entry, tuple) else () if entry is None else (entry,)


def _inherited(shape: Shape, values: list[Array], ranks: list[int]) -> NamedSharding | None:
    """The layout of the first value whose type says that it is sharded."""
    for value, rank in zip(values, ranks, strict=True):
        own = jax.typeof(value).sharding
        if any(map(_names, own.spec)):
            batch = tuple(own.spec)[: value.ndim - rank]
            return NamedSharding(
                own.mesh, PartitionSpec(*[None] * (len(shape) - len(batch)), *batch)
            )
    return None
