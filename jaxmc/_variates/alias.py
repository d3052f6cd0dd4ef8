"""Walker's alias table, built without a sequential loop.

The sweep that pairs light classes with heavy ones is read off two running sums, as in
Hübschle-Schneider and Sanders, "Parallel weighted random sampling" (2019).
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.bits import Bits, unit_interval
from jaxmc._core.compact import repair
from jaxmc._core.platform import on_cpu
from jaxmc._numerics.wide import Wide, take
from jaxmc._variates.weighted import rescaled

_IN_STAGES_FROM = 2**16  # draws, for which a vectorised cipher repays the longer compilation


class AliasTable(NamedTuple):
    """One equally likely cell for each class, which it shares with one other, its alias.

    `cut` is the smaller of the two shares, so that a float resolves it. It is negative if that
    share is the alias's.
    """

    cut: Array
    alias: Array

    @classmethod
    def from_weights(cls, weights: Array) -> Self:
        """The table for unnormalised weights along the last axis."""
        build = jnp.vectorize(_build, signature="(k)->(k),(k)")
        return cls(*build(rescaled(lax.stop_gradient(weights))))

    def draw(self, bits: Bits) -> Array:
        """A class at each address. The table's batch broadcasts against `bits`."""
        many = self.cut.ndim == 1 and math.prod(bits.shape) >= _IN_STAGES_FROM
        if not many or not on_cpu():
            return self._from_words(*bits.words())
        high = loops.stored(lambda: bits.words()[0])
        drawn = loops.stored(lambda: self._from_words(high))
        return repair(drawn, drawn < 0, lambda some: self._from_words(*some.words()), bits)

    def _from_words(self, high: Array, low: Array | None = None) -> Array:
        """The class for two words. For one, it is -1 if the other could change it."""
        classes, zero = jnp.uint32(self.cut.shape[-1]), jnp.uint32(0)
        cell, rest = Wide(high, zero if low is None else low).times(classes)
        cell, word = cell.astype(np.int32), np.dtype(f"i{self.cut.dtype.itemsize}")
        u = unit_interval(*rest, self.cut.dtype).view(word)
        # Its sign is (u < |cut|) == (cut < 0), from one use of `cut`, so that XLA makes one pass.
        margin = take(self.cut, cell).view(word) - u - 1
        drawn = jnp.where(margin < 0, take(self.alias, cell), cell)
        if low is not None:
            return drawn
        furthest = rest.high + classes
        reach = unit_interval(furthest, ~zero, self.cut.dtype).view(word) - u
        in_doubt = (furthest < classes) | (margin & np.iinfo(word).max < reach)
        return jnp.where(in_doubt, -1, drawn)


@jax.jit
def _build(weights: Array) -> tuple[Array, Array]:
    dtype, mean = weights.dtype, weights.mean()
    surplus = weights - mean
    surplus = (surplus - surplus.mean()) / mean
    deficit, excess = jnp.maximum(-surplus, 0), jnp.maximum(surplus, 0)
    deficits, excesses = _balanced_sums(deficit, excess)
    zero = jnp.zeros(1, deficits.low.dtype)
    earlier = Wide(*(jnp.concatenate([zero, x[:-1]]) for x in deficits))
    heavy = Wide(*(jnp.concatenate([zero, x[:-1]]) for x in excesses)).below(excesses)

    # A light class is topped up by the heavy one in use when its turn comes. A heavy class
    # gives until it is overdrawn, and is then topped up by the next heavy one.
    turn = Wide(*(jnp.where(heavy, x, y) for x, y in zip(excesses, earlier, strict=True)))
    alias = jnp.where(turn.below(excesses.last()), excesses.first_above(turn), weights.argmax())
    given = deficits.take(deficits.first_above(excesses.minus(Wide(zero, zero + 1))))
    overdraft = jnp.where(excesses.below(given), given.minus(excesses).floats(dtype), 0)

    own = jnp.where(heavy, jnp.maximum(1 - overdraft, 0), weights / mean)
    lent = jnp.maximum(jnp.where(heavy, overdraft, deficit), np.finfo(dtype).tiny)
    return jnp.where(own < 0.5, own, -lent), alias.astype(np.int32)


def _balanced_sums(deficit: Array, excess: Array) -> tuple[Wide, Wide]:
    """The running sums of both, with the gap between their rounded totals spread evenly."""
    word = np.dtype(f"u{deficit.dtype.itemsize}")
    sides = jnp.stack([deficit, excess])
    sums = Wide.from_floats(sides, word).running_sum()
    own = sums.last()
    other = Wide(own.high[::-1], own.low[::-1])
    gap = other.minus(own).floats(sides.dtype) / own.floats(sides.dtype)
    stretch = jnp.where(own.below(other) & (gap < np.inf), gap, 0)
    sums = sums.plus(Wide.from_floats(sides * stretch[:, None], word).running_sum())
    return Wide(sums.high[0], sums.low[0]), Wide(sums.high[1], sums.low[1])
