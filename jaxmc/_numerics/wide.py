"""Unsigned fixed-point numbers of two words, for sums and products that must be exact.

Words wrap around, so a sum of two has carried if it is less than either of them.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._backend.lookups import search, take
from jaxmc._core.bits import mulhi


class Wide(NamedTuple):
    """The number `high + low / 2^w`, for unsigned words of w bits."""

    high: Array
    low: Array

    @classmethod
    def from_floats(cls, x: Array, word: DTypeLike) -> Self:
        whole = jnp.floor(x)
        return cls(high=whole.astype(word), low=jnp.round((x - whole) * _base(word)).astype(word))

    def floats(self, dtype: DTypeLike) -> Array:
        return self.high.astype(dtype) + self.low.astype(dtype) / _base(self.low.dtype)

    def plus(self, other: Self) -> Self:
        low = self.low + other.low
        carry = low < self.low
        return self._replace(high=self.high + other.high + carry, low=low)

    def minus(self, other: Self) -> Self:
        borrow = self.low < other.low
        return self._replace(high=self.high - other.high - borrow, low=self.low - other.low)

    def below(self, other: Self) -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def times(self, factor: Array) -> tuple[Array, Self]:
        """The product with a word: the word that overflows, and the two that remain."""
        from_low = mulhi(self.low, factor)
        high = self.high * factor + from_low
        carry = high < from_low
        overflow = mulhi(self.high, factor) + carry
        return overflow, self._replace(high=high, low=self.low * factor)

    def running_sum(self) -> Self:
        """Along the last axis."""
        low = jnp.cumsum(self.low, axis=-1, dtype=self.low.dtype)
        carries = low < self.low
        high = jnp.cumsum(self.high + carries, axis=-1, dtype=low.dtype)
        return self._replace(high=high, low=low)

    def last(self) -> Self:
        """The last entry along the last axis."""
        return self._replace(high=self.high[..., -1], low=self.low[..., -1])

    def take(self, index: Array) -> Self:
        """The entries at `index` along the last axis."""
        return self._replace(high=take(self.high, index), low=take(self.low, index))

    def first_above(self, points: Self) -> Array:
        """Where each point is first exceeded along the sorted last axis, or else the last index."""

        def exceeds(index: Array) -> Array:
            return points.below(self.take(index))

        return search(exceeds, length=self.high.shape[-1], shape=points.high.shape)


def _base(word: DTypeLike) -> float:
    return 2.0 ** jnp.iinfo(word).bits
