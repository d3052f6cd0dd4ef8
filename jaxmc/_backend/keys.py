"""JAX's own derived keys and bits, by a cipher that XLA's CPU backend can vectorise.

There `jax.random` runs the cipher's rounds as a loop over whole arrays.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmc._backend import fusion
from jaxmc._core.bits import threefry
from jaxmc._core.types import Shape

SPLIT_MARK = "jaxmc.split"
_IMPLEMENTATION = "threefry2x32"
_FEW = 4  # keys, which are made one by one so that a `vmap` of them is vectorised across its batch


def is_plain_key(key: object) -> bool:
    """Whether `key`, or its type, is one key of JAX's default kind, with its default streams."""
    return (
        getattr(key, "shape", None) == ()
        and str(getattr(key, "dtype", None)) == "key<fry>"
        and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    )


@jax.jit
def folded(key: Array, data: Array) -> Array:
    """`jax.random.fold_in`, for each uint32 in `data`."""

    def as_floats() -> tuple[Array, ...]:
        words = threefry(*jax.random.key_data(key), np.uint32(0), data)
        return tuple(lax.bitcast_convert_type(x, np.float32) for x in words)

    return from_words(
        [lax.bitcast_convert_type(x, np.uint32) for x in fusion.materialize_pair(as_floats)]
    )


def from_words(words: Sequence[Array]) -> Array:
    """The keys that have these first and second words."""
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=_IMPLEMENTATION)


@functools.partial(jax.jit, static_argnums=1)
def split(key: Array, shape: Shape) -> Array:
    """`jax.random.split`, whose key number i is the key folded with i."""
    count = math.prod(shape)
    if 0 < count <= _FEW:
        words = jnp.stack([jax.random.key_data(folded(key, np.uint32(i))) for i in range(count)], 0)
    else:
        words = jax.random.key_data(folded(key, lax.iota(np.uint32, count)))
    words = checkpoint_name(words.reshape(*shape, 2), SPLIT_MARK)
    return jax.random.wrap_key_data(words, impl=_IMPLEMENTATION)


def random_words(key: Array, shape: Shape) -> Array:
    """`jax.random.bits` in uint32."""
    index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return fusion.materialize(
        lambda: jnp.bitwise_xor(*threefry(*jax.random.key_data(key), np.uint32(0), index))
    )
