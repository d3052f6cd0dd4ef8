"""Unsigned numbers of two words, for sums and products that must be exact."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import mulhi
from jaxmc._core.types import Shape, is_symbolic, known_size

_STEP_BITS = 5  # of an index, that one step of a search finds on an accelerator


class Wide(NamedTuple):
    """The number `high + low / 2^w`, for unsigned words of w bits."""

    high: Array
    low: Array

    @classmethod
    def from_floats(cls, x: Array, word: Any) -> Self:
        whole = jnp.floor(x)
        return cls(whole.astype(word), jnp.round((x - whole) * _base(word)).astype(word))

    def floats(self, dtype: Any) -> Array:
        return self.high.astype(dtype) + self.low.astype(dtype) / _base(self.low.dtype)

    def plus(self, other: Self) -> Self:
        low = self.low + other.low
        return type(self)(self.high + other.high + (low < self.low), low)

    def minus(self, other: Self) -> Self:
        return type(self)(self.high - other.high - (self.low < other.low), self.low - other.low)

    def below(self, other: Self) -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def times(self, factor: Array) -> tuple[Array, Self]:
        """The product with a word: the word that overflows, and the two that remain."""
        carried = mulhi(self.low, factor)
        middle = self.high * factor + carried
        top = mulhi(self.high, factor) + (middle < carried)
        return top, type(self)(middle, self.low * factor)

    def running_sum(self) -> Self:
        """Along the last axis."""
        low = jnp.cumsum(self.low, -1, self.low.dtype)
        return type(self)(jnp.cumsum(self.high + (low < self.low), -1, low.dtype), low)

    def last(self) -> Self:
        return type(self)(self.high[..., -1], self.low[..., -1])

    def take(self, index: Array) -> Self:
        return type(self)(take(self.high, index), take(self.low, index))

    def first_above(self, points: Self) -> Array:
        """Where each point is first exceeded along the sorted last axis, or else the last index."""
        return search(lambda i: points.below(self.take(i)), self.high.shape[-1], points.high.shape)


def search(reached: Callable[[Array], Array], length: int, shape: Shape) -> Array:
    """For each element of `shape`, the first index in a table that is `reached`, or the last."""
    if hardware().waits_for_host and not is_symbolic(length):
        return _by_wide_steps(reached, length, shape)
    steps = 31 if is_symbolic(length) else (length - 1).bit_length()

    def step(turn: Array, index: Array) -> Array:
        further = jnp.minimum(index + (np.int32(1 << steps >> 1) >> turn), length - 1)
        return jnp.where(reached(jnp.maximum(further - 1, 0)), index, further)

    # A loop, since XLA would repeat the early steps of an unrolled search in each later one.
    return loops.fori_loop(np.int32(0), np.int32(steps), step, jnp.zeros(shape, np.int32))


def _by_wide_steps(reached: Callable[[Array], Array], length: int, shape: Shape) -> Array:
    """Each step is a kernel that reads all the points. So it picks among many parts, not two."""
    steps = max(math.ceil(math.log2(length) / _STEP_BITS), 1)
    parts = math.ceil(length ** (1 / steps))
    stride = parts ** (steps - 1)
    # The first step reads the same entries for all, so it fuses with what makes the points.
    ends = np.arange(stride - 1, length - 1, stride, dtype=np.int32)
    passed = sum((~reached(end) for end in ends), jnp.zeros(shape, np.uint8))
    index = passed.astype(np.int32) * stride
    for _ in range(steps - 1):
        stride //= parts
        offsets = stride * np.arange(1, parts, dtype=np.int32).reshape(-1, *[1] * len(shape)) - 1
        passed = ~reached(jnp.minimum(index + offsets, length - 1))
        index += stride * passed.sum(0, np.int32)
    return jnp.minimum(index, length - 1)


def take(table: Array, index: Array) -> Array:
    """`table[..., index]`. The leading axes broadcast against `index`, which is in range."""
    batch, length = table.shape[:-1], table.shape[-1]
    if batch:
        kind = np.int32 if known_size(table.shape) < 2**31 else int
        index = index + jnp.arange(math.prod(batch), dtype=kind).reshape(batch) * length
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _base(word: Any) -> float:
    return 2.0 ** np.iinfo(word).bits
