"""What every public sampler does around its draw: check, compile, shard and poison."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmc._backend import fusion
from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    Constraint,
    as_key,
    as_shape,
    broadcast_shapes,
    concrete,
    nan_if_invalid,
    require,
)
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike
from jaxmc._tracing.scores import mark_score

Draw = Callable[..., Array]
"""`draw(bits, dtype, *parameters)`. Its output is converted to `dtype` afterwards."""


MODES = (None, "low", "high", "highest")
"""`jax.random`'s choices of range. These samplers have the widest, whichever is asked for."""

ALGORITHMS = ("exact", "approximate")
"""`jax.random`'s choices of algorithm. These samplers are exact, whichever is asked for."""

Sharding: TypeAlias = NamedSharding | PartitionSpec | None


@functools.cache
def untyped(draw: Callable[..., Array]) -> Draw:
    """The `Draw` for a function that takes its type from its parameters."""
    return lambda bits, dtype, *parameters: draw(bits, *parameters)


class Parameter(NamedTuple):
    """An argument of a sampler. Its last `rank` axes belong to one draw, and do not broadcast."""

    name: str
    value: Any
    constraint: Constraint | None = None
    rank: int = 0


def real(name: str, value: Numbers, constraint: Constraint, dtype: Any, rank: int = 0) -> Parameter:
    """A checked real parameter, in the float type in which draws of `dtype` are computed."""
    if type(value) in (int, float):  # the usual eager call, without the cost of an array
        number: Any = value
        if abs(number) < 1e38 and constraint.holds(scalar := working(dtype)(number)):
            return Parameter(name, scalar, constraint, rank)
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`{name}` must be a number; got a random key, which comes first.")
    array = constraint.checked(name, value, working(dtype))
    return Parameter(name, array, constraint, rank)


def check_order(low: Parameter, high: Parameter, *, strict: bool) -> None:
    """Raise if the limits are known to be the wrong way round."""
    if all(isinstance(x.value, np.generic) for x in (low, high)) and low.value < high.value:
        return
    draws_shape(None, low, high)
    least, most = concrete(low.value), concrete(high.value)
    if least is None or most is None:
        return
    ordered = least < most if strict else least <= most
    if not ordered.all():
        expected = f"{'above' if strict else 'at least'} `{low.name}`, which is {least}"
        require(ordered, high.name, most, expected)


def working(dtype: Any) -> type:
    """Narrow floats have too few bits to compute in, so their draws are rounded from float32."""
    return np.float64 if dtype in (np.float64, np.complex128) else np.float32


def as_dtype(dtype: Any, default: type = float, *also: type) -> np.dtype:
    """A type of the same kind as `default` (`float` or `int`), or of a kind in `also`."""
    if dtype is None:
        return jax.dtypes.canonicalize_dtype(default)
    kinds = {float: jnp.floating, int: jnp.integer, complex: jnp.complexfloating}
    try:
        asked = np.dtype(dtype)
    except TypeError:
        raise TypeError(
            f"`dtype` must be a type such as `jnp.{default.__name__}32`; got {dtype!r}. Check the "
            "order of the arguments."
        ) from None
    if not any(jnp.issubdtype(asked, kinds[kind]) for kind in (default, *also)):
        names = " or ".join(kind.__name__ for kind in (default, *also))
        raise ValueError(f"`dtype` must be a kind of {names}; got {asked}.")
    if jax.dtypes.canonicalize_dtype(asked) == asked:
        return asked
    return jax.eval_shape(lambda: jnp.zeros((), dtype)).dtype  # with JAX's warning of the loss


def draws_shape(shape: ShapeLike | None, *parameters: Parameter) -> Shape:
    """`shape`, to which the parameters must broadcast; by default, their own."""
    batches = {x.name: x.value.shape[: x.value.ndim - x.rank] for x in parameters}
    batch = broadcast_shapes(**batches) if any(batches.values()) else ()
    if shape is None:
        return batch
    shape = as_shape(shape)
    fits = all(length in (1, n) for length, n in zip(batch[::-1], shape[::-1], strict=False))
    if not fits or len(batch) > len(shape):
        listed = " and ".join(f"`{name}` {sizes}" for name, sizes in batches.items() if sizes)
        raise ValueError(
            f"`shape` is that of all the draws, so {listed} must broadcast to it; got {shape}. "
            f"For that many draws of each, pass {shape + batch}."
        )
    return shape


def sample(
    draw: Draw,
    key: Array,
    shape: ShapeLike | None,
    dtype: Any,
    out_sharding: Sharding,
    *parameters: Parameter,
    score: Callable[..., Array] | None = None,
) -> Array:
    """The first draws of the key's stream; NaN or -1 where a traced parameter is invalid.

    A discrete sampler gives its `score`, a function of the draws and the parameters.
    """
    key = as_key(key)
    shape = draws_shape(shape, *parameters)
    rules = tuple((x.constraint, x.rank) for x in parameters)
    values = [x.value for x in parameters]
    with allow_transfers_and_infs(), on_platform_of([key, *values]):
        return _sample(key, values, (draw, score, rules, shape, dtype, as_sharding(out_sharding)))


@functools.partial(jax.jit, static_argnums=2)
@standard_promotion()
def _sample(key: Array, values: list[Array], plan: tuple[Any, ...]) -> Array:
    draw, score, rules, shape, dtype, sharding = plan

    def checked(bits: Bits, *values: Array) -> Array:
        draws = draw(bits, dtype, *values).astype(dtype)
        event = (1,) * (draws.ndim - len(shape))
        for value, (constraint, rank) in zip(values, rules, strict=True):
            if constraint is not None:
                valid = constraint.holds(value).all(tuple(range(-rank, 0)))
                draws = nan_if_invalid(draws, valid.reshape(valid.shape + event))
        return draws

    @auto_sharded
    def whole(key: Array, values: list[Array]) -> Array:
        # Left to fuse, the cipher would run again for each part of a loop's state that reads it.
        shared = all(x.ndim - rank < len(shape) for x, rank in zip(values, ranks, strict=True))
        bits, wider = Bits.from_key(key), fusion.padded_shape(shape) if shared else shape
        draws = fusion.materialize(lambda: checked(bits.first(wider), *values))
        draws = draws if wider == shape else draws[: shape[0]]
        if score is not None:
            mark_score(score(lax.stop_gradient(draws), *values))
        return draws

    ranks = [rank for _, rank in rules]
    if sharding := sharding or _inherited(shape, values, ranks):
        return draw_sharded(checked, Bits.from_key(key), shape, values, ranks, sharding)
    return whole(key, values)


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


def laid_out(x: Array, sharding: NamedSharding | None) -> Array:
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
    sharding: NamedSharding,
) -> Array:
    """`draw(bits.first(shape), *values)`, of which each device makes its own block.

    The last `rank` axes of a value belong to one draw, so each device gets them whole. Each
    device makes its own block, so nothing passes between them.
    """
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
    values = [laid_out(x, NamedSharding(mesh, s)) for x, s in zip(values, specs, strict=True)]
    blocks = jax.shard_map(
        draw_block,
        mesh=mesh,
        in_specs=(PartitionSpec(), *specs),
        out_specs=PartitionSpec(*spec),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
    )
    return laid_out(blocks(bits, *values), sharding)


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
