"""Reading and searching tables along their last axis, in the form that suits the hardware."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import may_be_split
from jaxmc._core.types import Shape, is_symbolic, known_size

_INDEX_BITS = 31  # of an int32 that is not negative
# A choice: with up to 32 parts at each step, an accelerator searches 1,000 entries in two kernels.
_BITS_PER_STEP = 5


def take(table: Array, index: Array) -> Array:
    """`table[..., index]`. The leading axes broadcast against `index`, which is in range."""
    batch = table.shape[:-1]
    if batch and may_be_split():
        return _take_from_each_row(table, index)
    if batch:
        # The rows are read as one flat table, with a single index for each entry.
        index_type = np.int32 if known_size(table.shape) < 2**_INDEX_BITS else int
        rows = jnp.arange(math.prod(batch), dtype=index_type).reshape(batch)
        index = index + rows * table.shape[-1]
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _take_from_each_row(table: Array, index: Array) -> Array:
    """`take`, in a form that shows XLA that each index stays within its own row.

    A flat index might point anywhere, so devices that share the rows would exchange them all.
    """
    shape = jnp.broadcast_shapes(table.shape[:-1], jnp.shape(index))
    table = jnp.expand_dims(table, range(len(shape) + 1 - table.ndim))
    index = jnp.broadcast_to(index, shape)[..., None]
    return jnp.take_along_axis(table, index, axis=-1, mode="promise_in_bounds")[..., 0]


def search(reached: Callable[[Array], Array], length: int, shape: Shape) -> Array:
    """For each element of `shape`, the first index in a table that is `reached`, or the last."""
    if is_symbolic(length):
        return _binary_search(reached, length, shape, steps=_INDEX_BITS)
    if hardware().waits_for_host:
        return _many_way_search(reached, length, shape)
    return _binary_search(reached, length, shape, steps=(length - 1).bit_length())


def _binary_search(
    reached: Callable[[Array], Array], length: int, shape: Shape, steps: int
) -> Array:
    """Each step finds one bit of the index, from the highest down."""
    highest_bit = np.int32(2**steps // 2)

    def step(turn: Array, index: Array) -> Array:
        further = jnp.minimum(index + (highest_bit >> turn), length - 1)
        return jnp.where(reached(jnp.maximum(further - 1, 0)), index, further)

    # A loop, since XLA would repeat the early steps of an unrolled search in each later one.
    return loops.fori_loop(np.int32(0), np.int32(steps), step, jnp.zeros(shape, np.int32))


def _many_way_search(reached: Callable[[Array], Array], length: int, shape: Shape) -> Array:
    """Each step is a kernel that reads all the points. So it picks among many parts, not two."""
    steps = max(math.ceil(math.log2(length) / _BITS_PER_STEP), 1)
    parts = math.ceil(length ** (1 / steps))
    stride = parts ** (steps - 1)  # the length of a part

    # The first step reads the same entries for all, so it fuses with what makes the points.
    parts_passed = jnp.zeros(shape, np.uint8)
    for end in np.arange(stride - 1, length - 1, stride, dtype=np.int32):
        parts_passed = parts_passed + ~reached(end)
    index = parts_passed.astype(np.int32) * stride

    for _ in range(steps - 1):
        stride //= parts
        # The ends of all the parts but the last lie along a new leading axis.
        ends = stride * np.arange(1, parts, dtype=np.int32) - 1
        ends = ends.reshape(-1, *[1] * len(shape))
        is_passed = ~reached(jnp.minimum(index + ends, length - 1))
        index += stride * is_passed.sum(0, np.int32)
    return jnp.minimum(index, length - 1)


def top_k(x: Array, k: int) -> tuple[Array, Array]:
    """`lax.top_k`, for which devices that share the rows of `x` exchange nothing."""
    if not may_be_split():
        values, indices = lax.top_k(x, k)
        return values, indices
    # XLA gathers every row for `lax.top_k`, but sorts each row where it is.
    indices = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1)
    negated, indices = lax.sort((-x, indices), num_keys=2)
    return -negated[..., :k], indices[..., :k]
