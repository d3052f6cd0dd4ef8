"""Indices drawn by weight, in memory of draws + weights. Classes lie along the last axis.

Walker's alias table is built without a sequential loop. The sweep that pairs light classes with
heavy ones is read off two running sums, as in Hübschle-Schneider and Sanders, "Parallel weighted
random sampling" (2019).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.compaction import overwrite, repair
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, mulhi, unit_interval
from jaxmc._core.checks import NON_NEGATIVE, Constraint, concrete, require
from jaxmc._core.types import known_size
from jaxmc._numerics.wide import Wide, take
from jaxmc._variates.inversion import gumbel_quantile

_LOGIT = Constraint("finite, or -inf for a class that cannot occur", lambda x: x < np.inf)

_IN_STAGES_FROM = 2**16  # draws, for which a vectorised cipher repays the longer compilation


def valid_weights(weights: Any) -> Any:
    return NON_NEGATIVE.holds(weights).all(-1) & (weights >= np.finfo(weights.dtype).tiny).any(-1)


def valid_logits(logits: Any) -> Any:
    return _LOGIT.holds(logits).all(-1) & (logits > -np.inf).any(-1)


def check_classes(name: str, values: Any) -> None:
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"`{name}` needs an entry for each class; got shape {values.shape}.")


def check_weights(name: str, weights: Any) -> None:
    _check(name, weights, NON_NEGATIVE, valid_weights, "positive for at least one class")


def check_logits(name: str, logits: Any) -> None:
    _check(name, logits, _LOGIT, valid_logits, "above -inf for at least one class")


def _check(name: str, values: Any, each: Constraint, valid: Any, expected: str) -> None:
    check_classes(name, values)
    known = concrete(values)
    if known is not None and not valid(known).all():
        each.check(name, known)
        require(valid(known), name, known, expected)


def weights_from_logits(logits: Array) -> Array:
    """Weights whose largest is 1."""
    return jnp.exp(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))


def rescaled(weights: Array) -> Array:
    """Weights whose largest is near 1, so that their sum neither overflows nor underflows."""
    root = lax.rsqrt(weights.max(-1, keepdims=True))  # 1 / largest may itself underflow
    return lax.optimization_barrier(weights * root) * root


class Cumulative(NamedTuple):
    """Running sums of weights in 64-bit fixed point, so that rounding does not build up."""

    ends: Wide

    @classmethod
    def from_weights(cls, weights: Array) -> Self:
        weights = rescaled(lax.stop_gradient(weights))
        return cls.from_total(weights, weights.sum(-1))

    @classmethod
    def from_total(cls, weights: Array, total: Array) -> Self:
        """For weights whose sum is known, and far from overflow and underflow."""
        widths = lax.stop_gradient(weights * (2.0**31 / total[..., None]))
        return cls(Wide.from_floats(widths, np.uint32).running_sum())

    def find(self, high: Array, low: Array) -> Array:
        """The class whose cell holds the fraction `high / 2^32 + low / 2^64` of the total."""
        total = self.ends.last()
        high, low, _ = jnp.broadcast_arrays(high, low, total.high)
        top, rest = Wide(high, low).times(total.high)
        small = mulhi(high, total.low)
        return self.ends.first_above(Wide(top, rest.high).plus(Wide(jnp.uint32(0), small)))

    def draw(self, bits: Bits) -> Array:
        return self.find(*bits.words())


def draw_without_replacement(bits: Bits, logits: Array, n: int) -> Array:
    """`n` distinct classes in the order drawn, on a new last axis; -1 once none is left.

    They have the largest logits after Gumbel noise: Efraimidis and Spirakis, "Weighted random
    sampling with a reservoir" (2006).
    """
    logits = lax.stop_gradient(logits)
    noise = gumbel_quantile(bits.elements(logits.shape[-1:]).uniforms(logits.dtype))
    scores, classes = lax.top_k(logits - logits.max(-1, keepdims=True) + noise, n)

    def sort_exactly() -> Array:
        rounded = logits + noise
        lost = noise - (lax.optimization_barrier(rounded) - logits)
        order = lax.broadcasted_iota(np.int32, rounded.shape, rounded.ndim - 1)
        return lax.sort((-rounded, -lost, order), num_keys=2)[2][..., :n]

    # Far below the largest logit, rounding takes the noise away and would leave ties.
    coarse = (scores < -256) & (scores > -np.inf)
    classes = overwrite(classes, coarse.any(-1, keepdims=True), sort_exactly)
    return jnp.where(scores > -np.inf, classes, -1)


def draw_distinct(bits: Bits, population: int, n: int) -> Array:
    """`n` distinct, equally likely indices: those of the least uniforms, in order."""
    bits = bits.elements((population,))
    if n <= 1024:  # the least few are far enough apart for float32 to order them
        return lax.top_k(-bits.uniform(np.float32), n)[1]
    return lax.sort((*bits.words(), lax.iota(np.int32, population)), num_keys=2)[2][:n]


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
        many = self.cut.ndim == 1 and known_size(bits.shape) >= _IN_STAGES_FROM
        if not many or hardware().waits_for_host:
            return self._from_words(*bits.words())
        high = fusion.materialize(lambda: bits.words()[0])
        drawn = fusion.materialize(lambda: self._from_words(high))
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
