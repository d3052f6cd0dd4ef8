"""Two arrays of small integers held as one, so that XLA does the work that they share only once.

A CPU kernel has one output. Given two, XLA would run a cipher that both read once for each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def pack_byte_pairs(first: Array, second: Array) -> Array:
    """The low and the high bytes of int16s, from int32s that each fit in a signed byte."""
    return ((first & 0xFF) | (second << 8)).astype(jnp.int16)


def unpack_byte_pairs(packed: Array, *, axis: int, length: int, turn: Array) -> Array:
    """The first array and then the second, joined along `axis` and cut to `length`.

    Call it inside the loop that reads them, with the number of that loop's `turn`, from 0.
    """
    # XLA cannot foresee that this is 0. So it leaves the unpacking in the loop, and stores the
    # packed array.
    zero = jnp.minimum(turn, 0)
    shifts = np.array([0, 8]).reshape(2, *[1] * (packed.ndim - axis))
    halves = (jnp.expand_dims(packed, axis) >> (shifts + zero).astype(np.int16)).astype(jnp.int8)
    return lax.slice_in_dim(lax.collapse(halves, axis, axis + 2), 0, length, axis=axis)
