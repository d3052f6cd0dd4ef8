"""What every public sampler does around its draw.

A sampler checks its arguments, and hands them to `sample` with a `Draw`. That compiles the draw
once for each shape and type, lays the result out across devices, and puts NaN or -1 where a traced
parameter is invalid.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding
from jax.typing import DTypeLike

from jaxmc._backend import fusion
from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharded_draws import draw_sharded, inherited_sharding
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, as_key, nan_if_invalid
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Shape, ShapeLike
from jaxmc._tracing.marks import mark_score
from jaxmc.random._arguments import Parameter, Sharding, as_sharding, draws_shape

Draw = Callable[..., Array]
"""`draw(bits, dtype, *parameters)`. Its output is converted to `dtype` afterwards.

A new function would be compiled anew, so whatever makes a `Draw` is cached.
"""

Score = Callable[..., Array]
"""`score(draws, *parameters)`: the log probability of discrete draws."""


@functools.cache
def ignoring_dtype(draw: Callable[..., Array]) -> Draw:
    """The `Draw` for `draw(bits, *parameters)`, which takes its type from its parameters."""

    def wrapper(bits: Bits, dtype: np.dtype, *parameters: Array) -> Array:
        return draw(bits, *parameters)

    return wrapper


class _SamplerCall(NamedTuple):
    """All that a compiled sampler depends on, besides the types of its parameters."""

    draw: Draw
    score: Score | None
    constraints: tuple[Constraint | None, ...]
    ranks: tuple[int, ...]
    shape: Shape
    dtype: DTypeLike
    sharding: NamedSharding | None


def sample(
    draw: Draw,
    key: Array,
    shape: ShapeLike | None,
    dtype: DTypeLike,
    out_sharding: Sharding,
    *parameters: Parameter,
    score: Score | None = None,
) -> Array:
    """The first draws of the key's stream. A discrete sampler also gives its `score`."""
    key = as_key(key)
    call = _SamplerCall(
        draw=draw,
        score=score,
        constraints=tuple(parameter.constraint for parameter in parameters),
        ranks=tuple(parameter.rank for parameter in parameters),
        shape=draws_shape(shape, *parameters),
        dtype=dtype,
        sharding=as_sharding(out_sharding),
    )
    values = [parameter.value for parameter in parameters]
    with allow_transfers_and_infs(), on_platform_of([key, *values]):
        return _sample(key, values, call)


@functools.partial(jax.jit, static_argnums=2)
@standard_promotion()
def _sample(key: Array, values: list[Array], call: _SamplerCall) -> Array:
    sharding = call.sharding
    if sharding is None:
        sharding = inherited_sharding(call.shape, values, call.ranks)
    if sharding is None:
        return auto_sharded(functools.partial(_draw_whole, call))(key, values)
    draw = functools.partial(_draw_checked, call)
    return draw_sharded(draw, Bits.from_key(key), call.shape, values, call.ranks, sharding)


def _draw_whole(call: _SamplerCall, key: Array, values: list[Array]) -> Array:
    """The draws as one array, for a call that names no layout."""
    bits = Bits.from_key(key)
    padded = _padded_shape(call, values)
    # Left to fuse, the cipher would run again for each part of a loop's state that reads it.
    draws = fusion.materialize(lambda: _draw_checked(call, bits.first(padded), *values))
    if padded != call.shape:
        draws = draws[: call.shape[0]]
    if call.score is not None:
        mark_score(call.score(lax.stop_gradient(draws), *values))
    return draws


def _padded_shape(call: _SamplerCall, values: list[Array]) -> Shape:
    """The leading axis can be lengthened only if no parameter lies along it."""
    for value, rank in zip(values, call.ranks, strict=True):
        if value.ndim - rank >= len(call.shape):
            return call.shape
    return fusion.padded_shape(call.shape)


def _draw_checked(call: _SamplerCall, bits: Bits, *values: Array) -> Array:
    """The draws at these addresses, with NaN or -1 where a parameter is invalid."""
    draws = call.draw(bits, call.dtype, *values).astype(call.dtype)
    event_axes = (1,) * (draws.ndim - len(call.shape))
    for value, constraint, rank in zip(values, call.constraints, call.ranks, strict=True):
        if constraint is not None:
            valid = constraint.holds(value).all(axis=tuple(range(-rank, 0)))
            draws = nan_if_invalid(draws, valid.reshape(valid.shape + event_axes))
    return draws
