"""JAX's own derived keys and bits, by a cipher that XLA's CPU backend can vectorise.

There `jax.random` runs the cipher's rounds as a loop over whole arrays. The functions here give
the same values for a plain key: output number i is the cipher of the counter (0, i).
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import threefry
from jaxmc._core.types import Shape

_IMPLEMENTATION = "threefry2x32"
# Up to this many keys are made one by one, so that a `vmap` of them is vectorised across its
# batch. A choice: it covers the usual splits, and each key compiles the cipher again.
_FEW_KEYS = 4


def jax_cipher_is_slow() -> bool:
    """Whether the functions here are faster than those of `jax.random`."""
    return hardware().uses_simd_loops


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

    # Only floats can be written out as a pair, by one kernel that runs the cipher once.
    def as_floats() -> list[Array]:
        words = threefry(*jax.random.key_data(key), np.uint32(0), data)
        return [lax.bitcast_convert_type(x, np.float32) for x in words]

    floats = fusion.materialize_pair(as_floats)
    return from_words([lax.bitcast_convert_type(x, np.uint32) for x in floats])


def fold_in_loop(key: Array) -> Callable[[Array], Array]:
    """`fold_in` of one key with the number of a step. Call this before the loop."""
    if jax_cipher_is_slow():  # there every `fold_in` of a simulator is replaced afterwards
        return functools.partial(jax.random.fold_in, key)
    # A GPU fuses the cipher with its step only if the key's two words lie apart.
    words = lax.optimization_barrier(tuple(jax.random.key_data(key)))
    return lambda step: from_words(threefry(*words, np.uint32(0), step))


def from_words(words: Sequence[Array]) -> Array:
    """The keys that have these first and second words."""
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=_IMPLEMENTATION)


def split(key: Array, shape: Shape) -> Array:
    """`jax.random.split`, whose key number i is the key folded with i."""
    return _jaxmc_split(key, shape)


@functools.partial(jax.jit, static_argnums=1)
def _jaxmc_split(key: Array, shape: Shape) -> Array:
    count = math.prod(shape)
    if 0 < count <= _FEW_KEYS:
        words = jnp.stack([jax.random.key_data(folded(key, np.uint32(i))) for i in range(count)], 0)
    else:
        words = jax.random.key_data(folded(key, lax.iota(np.uint32, count)))
    return jax.random.wrap_key_data(words.reshape(*shape, 2), impl=_IMPLEMENTATION)


SPLIT_NAME = "_jaxmc_split"
"""The name of the `jit` equation that `split` leaves in a program, by which a rewrite finds it."""


def random_words(key: Array, shape: Shape) -> Array:
    """`jax.random.bits` in uint32."""
    counters = lax.iota(np.uint32, math.prod(shape)).reshape(shape)

    def compute() -> Array:
        first, second = threefry(*jax.random.key_data(key), np.uint32(0), counters)
        return jnp.bitwise_xor(first, second)

    return fusion.materialize(compute)
