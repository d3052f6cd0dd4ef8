"""Classes drawn by inversion: a search for a uniform among the running sums of their weights.

The sums and the uniform are in 64-bit fixed point. So rounding does not build up, and a class of
weight 0 has a cell of width 0. Memory is that of draws + classes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, mulhi
from jaxmc._numerics.wide import Wide
from jaxmc._variates.weights import rescale_weights

_SCALED_TOTAL = 2.0**31  # half the range of the high word, so that rounding cannot overflow it


class CumulativeWeights(NamedTuple):
    """The end of each class's cell, along the last axis."""

    ends: Wide

    @classmethod
    def from_weights(cls, weights: Array) -> Self:
        weights = rescale_weights(lax.stop_gradient(weights))
        return cls.from_total(weights, weights.sum(-1))

    @classmethod
    def from_total(cls, weights: Array, total: Array) -> Self:
        """For weights whose sum is known, and far from overflow and underflow."""
        widths = lax.stop_gradient(weights * (_SCALED_TOTAL / total[..., None]))
        return cls(ends=Wide.from_floats(widths, np.uint32).running_sum())

    def find(self, high: Array, low: Array) -> Array:
        """The class whose cell holds the fraction `high / 2^32 + low / 2^64` of the total."""
        total = self.ends.last()
        high, low, _ = jnp.broadcast_arrays(high, low, total.high)
        # The product of the fraction and the total is rounded down, so it stays below the last end.
        whole_part, remainder = Wide(high=high, low=low).times(total.high)
        by_high_word = Wide(high=whole_part, low=remainder.high)
        by_low_word = Wide(high=jnp.uint32(0), low=mulhi(high, total.low))
        return self.ends.first_above(by_high_word.plus(by_low_word))

    def draw(self, bits: Bits) -> Array:
        return self.find(*bits.words())
