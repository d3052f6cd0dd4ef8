"""Filling an array with values that are made two at a time, as Box-Muller's normals are.

Left to itself, XLA would repeat the work that a pair shares for each of its two halves.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._core.types import Shape, known_size

# Up to this many pairs are made one by one, so that a `vmap` is vectorised across its batch.
_FEW_PAIRS = 2
# Beyond these sizes, a CPU's fresh memory for the pairs can cost more than they save.
_MOST_MATERIALIZED = {"float32": 2**21, "float64": 2**23}
_MOST_OFFSETS = 2**32 - 2  # so that each offset is a uint32

# These three are choices.
_SIMD_LANES = 8  # fewer draws would not fill a SIMD register
_SHORT_DRAW = 64  # a draw with fewer elements is transposed cheaply, however many draws there are
_CACHED_ELEMENTS = 2**22  # a larger transposition is far beyond the cache


def worth_pairing(shape: Shape, dtype: DTypeLike) -> bool:
    """Whether to fill an array of this shape in pairs, rather than each element by itself."""
    size = known_size(shape)
    if hardware().uses_simd_loops:
        return 1 < size <= _MOST_MATERIALIZED[np.dtype(dtype).name]
    return 1 < size <= _MOST_OFFSETS


def elements_should_lead(draws_shape: Shape, element_shape: Shape) -> bool:
    """Whether to compute an array of draws with its elements on the first axis, and transpose it.

    A CPU's kernel is vectorised along its last axis, which then runs over the draws. Without this,
    paths of Heston's model from an array of normals take 1.25 times as long.
    """
    draws = known_size(draws_shape)
    elements = known_size(element_shape)
    is_cheap_to_transpose = elements < _SHORT_DRAW or draws * elements <= _CACHED_ELEMENTS
    return hardware().uses_simd_loops and draws >= _SIMD_LANES and is_cheap_to_transpose


def fill_in_pairs(pair_at: Callable[[Array], Sequence[Array]], size: int, axis: int) -> Array:
    """`size` values along a new last axis, where `pair_at(i)` gives those at i and i + 1.

    `pair_at` takes one even offset, or a vector of them, which it lays along `axis` of its results.
    """
    count = (size + 1) // 2

    def one_pair(offset: int) -> Sequence[Array]:
        return pair_at(jnp.uint32(offset))

    def all_pairs() -> Sequence[Array]:
        return pair_at(2 * lax.iota(np.uint32, count))

    if 0 < known_size((count,)) <= _FEW_PAIRS:
        values: list[Array] = []
        for offset in range(0, size, 2):
            values += fusion.materialize_pair(functools.partial(one_pair, offset))
        return jnp.stack(values[:size], axis=-1)

    evens, odds = fusion.materialize_pair(all_pairs)
    both = _stack_pair(jnp.moveaxis(evens, axis, -1), jnp.moveaxis(odds, axis, -1))
    return lax.collapse(both, both.ndim - 2)[..., :size]


def _stack_pair(first: Array, second: Array) -> Array:
    """The two on a new last axis."""
    if hardware().kernel_per_output and first.dtype == np.float32:
        return _stack_as_one_word(first, second)
    return jnp.stack([first, second], axis=-1)


def _stack_as_one_word(first: Array, second: Array) -> Array:
    """Two float32 arrays as one of 64-bit words, which a GPU writes from a single kernel."""
    low = lax.bitcast_convert_type(first, np.uint32)
    high = lax.bitcast_convert_type(second, np.uint32)
    shift = jnp.full_like(low, 32)  # a 64-bit constant would be narrowed when it is read back
    with jax.enable_x64():
        low = lax.convert_element_type(low, np.uint64)
        high = lax.convert_element_type(high, np.uint64)
        shift = lax.convert_element_type(shift, np.uint64)
        return lax.bitcast_convert_type(low | high << shift, np.float32)
