"""A test of a generator's output, and a shuffle that improves it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import PROBABILITY, as_count, as_floats, nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._tracing.programs.compiling import compiled


@auto_sharded
def serial_correlation(values: Numbers, lag: int = 1) -> Array:
    """The correlation of each value with the one `lag` later, along the leading axis.

    The sequence wraps round, as in Knuth, The Art of Computer Programming, volume 2, section
    3.3.2. For n independent values it is about 0 ± 1/√n. A constant sequence gives NaN.

    Args:
        values: the sequence, along the leading axis.
        lag: the distance between the values that are compared.

    Returns:
        The correlation, shaped like one value.

    >>> values = mc.classic.Congruential(5, 1, 2**16).uniform(0, 2**16)
    >>> print(f"{mc.classic.serial_correlation(values):.2f}")
    0.20
    """
    lag = as_count("lag", lag, least=0)
    return _serial_correlation(_as_stream("values", values, longer_than=lag), lag)


@jax.jit
def _serial_correlation(values: Array, lag: Array) -> Array:
    # The shift makes a constant sequence exactly zero, which its rounded mean would not.
    shifted = values - values[0]
    centred = shifted - shifted.mean(0)
    scaled = centred / jnp.abs(centred).max(0)  # so that no square overflows
    return (scaled * jnp.roll(scaled, -lag, 0)).sum(0) / (scaled * scaled).sum(0)


def table_shuffle(uniforms: Numbers, size: int = 32) -> Array:
    """Reorder a stream of uniforms through a table, which breaks up its lattice.

    The first `size` values fill the table. Each output picks the slot of the next, and the
    stream refills that slot (Bays and Durham, "Improving a poor random number generator",
    1976). The result is `size + 1` values shorter than the stream.

    Args:
        uniforms: a vector of values in [0, 1).
        size: the number of slots in the table.

    Returns:
        The shuffled values, as a vector.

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


@compiled
def _table_shuffle(stream: Array, *, size: int) -> Array:
    def step(state: tuple[Array, Array], fresh: Array) -> tuple[tuple[Array, Array], Array]:
        table, last_output = state
        slot = jnp.minimum((last_output * size).astype(np.int32), size - 1)
        output = table[slot]
        return (table.at[slot].set(fresh), output), output

    # The value after the table's stands in for an output, to pick the first slot.
    _, shuffled = loops.scan(step, (stream[:size], stream[size]), stream[size + 1 :])
    return nan_if_invalid(shuffled, PROBABILITY.holds(stream).all())


def _as_stream(name: str, values: Numbers, *, longer_than: int) -> Array:
    stream = as_floats(name, values)
    if stream.ndim == 0 or len(stream) <= longer_than:
        raise ValueError(
            f"`{name}` must hold more than {longer_than} values; got shape {stream.shape}."
        )
    return stream
