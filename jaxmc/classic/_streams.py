"""A test of a generator's output, and a way to improve it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import loops
from jaxmc._core.checks import PROBABILITY, as_count, as_floats, poison
from jaxmc._core.types import Numbers
from jaxmc._tracing.compiling import compiled


def serial_correlation(values: Numbers, lag: int = 1) -> Array:
    """The correlation of each value with the one `lag` later, along the leading axis.

    The sequence wraps round, as in Knuth, The Art of Computer Programming, volume 2, section
    3.3.2. For n independent values it is about 0 ± 1/√n. A constant sequence gives NaN.

    >>> values = mc.classic.Congruential(5, 1, 2**16).uniform(0, 2**16)
    >>> print(f"{mc.classic.serial_correlation(values):.2f}")
    0.20
    """
    lag = as_count("lag", lag, least=0)
    return _serial_correlation(_as_stream("values", values, longer_than=lag), lag)


def table_shuffle(uniforms: Numbers, size: int = 32) -> Array:
    """Reorder a stream of uniforms through a table, which breaks up its lattice.

    The first `size` values fill the table. Each output picks the slot of the next, and the
    stream refills that slot (Bays and Durham, "Improving a poor random number generator",
    1976). The result is `size + 1` values shorter than the stream.

    >>> values = mc.classic.Congruential(5, 1, 2**16).uniform(0, 2**16)
    >>> print(abs(mc.classic.serial_correlation(mc.classic.table_shuffle(values))) < 0.02)
    True
    """
    size = as_count("size", size)
    stream = _as_stream("uniforms", uniforms, longer_than=size + 1)
    if stream.ndim > 1:
        raise ValueError(f"`uniforms` must be one stream, a vector; got shape {stream.shape}.")
    PROBABILITY.check("uniforms", stream)
    return _table_shuffle(stream, size=size)


def _as_stream(name: str, values: Numbers, *, longer_than: int) -> Any:
    stream = as_floats(name, values)
    if not stream.ndim or len(stream) <= longer_than:
        raise ValueError(
            f"`{name}` must hold more than {longer_than} values; got shape {stream.shape}."
        )
    return stream


@jax.jit
def _serial_correlation(values: Array, lag: Array) -> Array:
    shifted = values - values[0]
    centred = shifted - shifted.mean(0)
    scaled = centred / jnp.abs(centred).max(0)
    return (scaled * jnp.roll(scaled, -lag, 0)).sum(0) / (scaled * scaled).sum(0)


@compiled
def _table_shuffle(stream: Array, *, size: int) -> Array:
    def step(state: tuple[Array, Array], fresh: Array) -> tuple[tuple[Array, Array], Array]:
        table, last = state
        slot = jnp.minimum((last * size).astype(np.int32), size - 1)
        return (table.at[slot].set(fresh), table[slot]), table[slot]

    _, shuffled = loops.scan(step, (stream[:size], stream[size]), stream[size + 1 :])
    return poison(shuffled, PROBABILITY.holds(stream).all())
