"""Indices drawn by weight, in memory of draws + weights. Classes lie along the last axis."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import NON_NEGATIVE, Constraint, concrete, require
from jaxmc._core.compact import overwrite
from jaxmc._core.words import mulhi
from jaxmc._numerics.wide import Wide
from jaxmc._variates.inversion import gumbel_quantile

_LOGIT = Constraint("finite, or -inf for a class that cannot occur", lambda x: x < np.inf)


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
