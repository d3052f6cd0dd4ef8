"""A law's public methods, compiled, and with NaN where its parameters are not valid."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion, loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import PROBABILITY, broadcast_shapes, nan_if_invalid
from jaxmc._core.types import Shape, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.reading import mark_continuous
from jaxmc._tracing.scores import mark_score

if TYPE_CHECKING:
    from jaxmc.distributions._base import Distribution

_BLOCK = 2**19


@compiled
def sample(law: "Distribution", key: Array, *, shape: Shape) -> Tree:
    bits = Bits.from_key(key)
    if law._in_stages and _BLOCK < math.prod(shape) < 2**31 and hardware().uses_simd_loops:
        draws = _in_blocks(law, bits, shape)
    else:  # stored, or the cipher would run again for each reader
        draws = fusion.materialize(lambda: law._draw_at(bits.first(fusion.padded_shape(shape))))
        if fusion.padded_shape(shape) != shape:
            draws = jax.tree.map(lambda x: x[: shape[0]], draws)
    if (score := law._score(draws)) is not None:
        mark_score(score, discrete=law.discrete)
    return draws if law.discrete or law._wraps or score is not None else mark_continuous(draws)


def _in_blocks(law: "Distribution", bits: Bits, shape: Shape) -> Tree:
    """The same draws. Whole arrays between the stages would cost more to allocate than to fill."""
    count = math.prod(shape)
    blocks = -(-count // _BLOCK)
    (width,) = fusion.padded_shape((-(-count // blocks),))

    def draw(_: None, start: Array) -> tuple[None, Tree]:
        return None, law._draw_at(bits.at(start + jnp.arange(width, dtype=np.uint32)))

    _, rows = loops.scan(draw, None, np.arange(blocks, dtype=np.uint32) * width)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count].reshape(shape + x.shape[2:]), rows)


@compiled
def evaluate(law: "Distribution", *x: Tree, method: str, part: int | None = None) -> Tree:
    """The method's result, or one `part` of a pair. The other part is not computed."""
    if x and isinstance(x[0], Array) and not law.event_shape:
        broadcast_shapes(x=x[0].shape, parameters=law.batch_shape)
    value = getattr(law, method)(*x)
    value = jax.tree.map(jnp.asarray, value if part is None else value[part])
    if method == "_spoilt_log_prob":
        return mark_continuous(value)
    if not x and law.batch_shape and isinstance(value, Array):
        value = jnp.broadcast_to(value, law.batch_shape + law.event_shape)
    return mark_continuous(nan_if_invalid(value, law._valid) if x else law._nan_if_invalid(value))


@compiled
def entropy(law: "Distribution") -> Array:
    return mark_continuous(
        nan_if_invalid(jnp.broadcast_to(law._entropy(), law.batch_shape), law._valid)
    )


@compiled
def invert(law: "Distribution", p: Array, *, upper: bool) -> Array:
    broadcast_shapes(p=p.shape, parameters=law.batch_shape)
    # A step of the CDF that rounds to p counts as reaching it, so that `icdf` inverts `cdf`.
    rounding = jnp.where((p > 0.5) & (p < 1), np.finfo(p.dtype).epsneg / 2, 0) * law.discrete
    u = Uniforms(p, 1 - p + (-rounding if upper else rounding))
    x = law._quantile(u.mirrored() if upper else u)
    return mark_continuous(nan_if_invalid(x, law._valid & PROBABILITY.holds(p)))
