"""The laws on a finite set of classes."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, default_int
from jaxmc._numerics.exact import Whole
from jaxmc._numerics.logs import complete_tails, log_ratio, smaller_tail
from jaxmc._numerics.wide import take
from jaxmc._variates.counts import draw_bernoulli, draw_randint
from jaxmc._variates.weighted import (
    AliasTable,
    check_logits,
    check_weights,
    rescaled,
    valid_logits,
    valid_weights,
)
from jaxmc.distributions._discrete import Discrete, Trials, surprise
from jaxmc.distributions._families import Unguarded
from jaxmc.distributions._slopes import spoilt


class Bernoulli(Trials):
    """1 with probability p, and otherwise 0.

    Args:
        p: the probability of 1.
        logits: log(p / (1 - p)), in place of `p`. It stays exact where `p` would round to 0 or 1.

    >>> print(mc.Bernoulli([0.0, 1.0]).sample(key), mc.Bernoulli(logits=17.0).log_prob(0))
    [0 1] -17.0
    """

    support = (0, 1)

    def __init__(self, p: Numbers | None = None, *, logits: Numbers | None = None) -> None:
        self._set_chance(p, logits)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        return self._counted(lambda p: draw_bernoulli(bits, p).astype(default_int()), 1)

    def _log_mass(self, k: Whole) -> Array:
        return jnp.where(k.value == 0, self._log_q, self._log_p)

    def _by_formula(self, x: Array) -> Array:
        if self._by_logits:
            value = jax.nn.log_sigmoid(jnp.where(x == 0, -self.logits, self.logits))
        else:
            value = jnp.where(x == 0, self._log_q, self._log_p)
        return spoilt(self, x, jnp.where((x == 0) | (x == 1), value, -np.inf))

    def _count_slope(self, name: str, x: Array) -> Array:
        if self._by_logits:
            sign = jnp.where(x == 0, -1, 1)
            return sign * jax.nn.sigmoid(-sign * self.logits)
        return 1 / jnp.where(x == 0, self.p - 1, self.p)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        return self._log_q, self._log_p

    def moments(self) -> tuple[Array, Array]:
        return self.p, self.p * self._q

    def _entropy(self) -> Array:
        return surprise(self._log_p) + surprise(self._log_q)


_ABOVE_LEAST = Constraint("above the least integer", lambda k: k > np.iinfo(k.dtype).min)


class DiscreteUniform(Discrete):
    """The integers from `low` up to but not including `high`, all equally likely.

    Args:
        low: the least value.
        high: one more than the greatest value.

    >>> print(mc.DiscreteUniform(1, 7).mean)
    3.5
    """

    low: Annotated[Array, _ABOVE_LEAST]
    high: Annotated[Array, _ABOVE_LEAST]

    def __init__(self, low: Numbers, high: Numbers) -> None:
        values = self._set_integers(low=low, high=high)
        least, beyond = concrete(values["low"]), concrete(values["high"])
        if least is not None and beyond is not None:
            require(least < beyond, "high", beyond, f"above `low`, {least}, as it is left out")

    @property
    def valid(self) -> Array:
        return super().valid & (self.low < self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high - 1

    @property
    def _ends(self) -> tuple[Whole, Whole]:
        return Whole.floor(self.low, self._dtype), Whole.floor(self.high, self._dtype)

    @property
    def _size(self) -> Array:
        low, high = self._ends
        return high.minus(low).value

    def _draw(self, bits: Bits) -> Array:
        return draw_randint(bits.elements(self.batch_shape), self.low, self.high)

    def _log_mass(self, k: Whole) -> Array:
        return -jnp.log(self._size)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        low, high = self._ends
        counts = k.plus(1).minus(low), high.minus(k.plus(1))
        return complete_tails(*(jnp.log(count.value / self._size) for count in counts))

    def quantile(self, lower: Array, upper: Array) -> Array:
        tail, is_lower = lax.stop_gradient(smaller_tail(lower, upper))
        count = tail * self._size
        slack = jnp.minimum(4 * np.finfo(self._dtype).eps * count, 0.25)
        from_low = jnp.maximum(jnp.ceil(count - slack) - 1, 0).astype(self.low.dtype)
        from_high = jnp.floor(count + slack).astype(self.low.dtype)
        return jnp.where(is_lower, self.low + from_low, self.high - 1 - from_high)

    def moments(self) -> tuple[Array, Array]:
        low, high = self._ends
        mean = (low.blocks + high.blocks + (low.units + high.units - 1)) / 2
        return mean, (self._size - 1) * ((self._size + 1) / 12)

    def _entropy(self) -> Array:
        return jnp.log(self._size)


class Categorical(Discrete):
    """Class k, counted from 0, with probability ∝ `probs[..., k]` or `exp(logits[..., k])`.

    Give one of the two; the attributes of the same names hold both, normalised. An alias table
    (Walker, 1977) is built here, once, so a draw takes the same time for any number of classes.

    Args:
        probs: the weights of the classes along the last axis. They need not sum to 1.
        logits: the logs of the weights, in place of `probs`.

    >>> print(mc.Categorical([1.0, 0.0, 3.0]).probs)
    [0.25 0.   0.75]
    """

    probs: Array
    logits: Array
    _table: AliasTable
    _in_stages = True
    _log_prob, _spoilt_log_prob = Unguarded._log_prob, Unguarded._spoilt_log_prob  # it is a table

    def __init__(self, probs: Numbers | None = None, *, logits: Numbers | None = None) -> None:
        if probs is not None and logits is None:
            values = as_floats("probs", probs, self._dtype)
            check_weights("probs", values)
            self.probs, self.logits, self._table = _from_weights(values)
        elif logits is not None and probs is None:
            values = as_floats("logits", logits, self._dtype)
            check_logits("logits", values)
            self.probs, self.logits, self._table = _from_logits(values)
        else:
            raise TypeError("Give `Categorical` either `probs` or `logits`, and not both.")

    @property
    def valid(self) -> Array:
        return ~jnp.isnan(self.probs[..., 0])

    @property
    def batch_shape(self) -> Shape:
        return self.probs.shape[:-1]

    @property
    def support(self) -> tuple[int, int]:
        return 0, self.probs.shape[-1] - 1

    def _draw(self, bits: Bits) -> Array:
        return self._table.draw(bits.elements(self.batch_shape)).astype(default_int())

    def _look_up(self, table: Array, x: Array, below: float, above: float) -> Array:
        k, last = jnp.floor(x).astype(default_int()), table.shape[-1] - 1
        value = take(table, jnp.clip(k, 0, last))
        return nan_if_invalid(jnp.where(k < 0, below, jnp.where(k > last, above, value)), x == x)

    def log_density(self, x: Array) -> Array:
        return jnp.where(x > jnp.floor(x), -np.inf, self._look_up(self.logits, x, -np.inf, -np.inf))

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = _tail_tables(self.logits, self.probs)
        return self._look_up(lower, x, -np.inf, 0), self._look_up(upper, x, 0, -np.inf)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        lower, upper = _tail_tables(*lax.stop_gradient((self.logits, self.probs)))
        return self._search(lambda k: (take(lower, k), take(upper, k)), log_lower, log_upper)

    def moments(self) -> tuple[Array, Array]:
        classes = jnp.arange(self.probs.shape[-1])
        mean = (self.probs * classes).sum(-1)
        return mean, (self.probs * (classes - mean[..., None]) ** 2).sum(-1)

    def _entropy(self) -> Array:
        return surprise(self.logits).sum(-1)


@jax.jit
@standard_promotion()
def _from_weights(weights: Array) -> tuple[Array, Array, AliasTable]:
    weights = nan_if_invalid(weights, valid_weights(weights)[..., None])
    scaled, largest = rescaled(weights), lax.stop_gradient(weights.max(-1, keepdims=True))
    probs = scaled / scaled.sum(-1, keepdims=True)
    logits = jnp.where(weights == 0, -np.inf, log_ratio(weights + (weights == 0), largest))
    impossible = jnp.where(weights == 0, weights, 0).sum(-1, keepdims=True) / largest
    return probs, _normalized(logits, impossible), AliasTable.from_weights(probs)


@jax.jit
@standard_promotion()
def _from_logits(logits: Array) -> tuple[Array, Array, AliasTable]:
    logits = nan_if_invalid(logits, valid_logits(logits)[..., None])
    logits = _normalized(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))
    probs = jnp.exp(logits)
    return probs, logits, AliasTable.from_weights(probs)


def _normalized(logits: Array, impossible: Array | int = 0) -> Array:
    """Log probabilities, from logits whose largest is 0. That class's 1 stays out of the sum.

    The weight of the `impossible` classes is 0, but has a derivative that their logits have lost.
    """
    is_largest = jnp.arange(logits.shape[-1]) == logits.argmax(-1, keepdims=True)
    others = jnp.where(is_largest, jnp.expm1(logits), jnp.exp(logits))
    return logits - jnp.log1p(others.sum(-1, keepdims=True) + impossible)


@jax.jit
def _tail_tables(logits: Array, probs: Array) -> tuple[Array, Array]:
    """log P(X ≤ k) and log P(X > k) for every class. An impossible class adds exactly nothing."""
    later = jnp.concatenate([logits[..., 1:], jnp.full_like(logits[..., :1], -np.inf)], -1)
    lower, upper = _running_log_sum(jnp.stack([logits, later[..., ::-1]]))
    # Its weight of 0 may still have a derivative.
    before = jnp.cumsum(jnp.where(logits == -np.inf, probs, 0), -1)
    pairs = (lower, before), (upper[..., ::-1], before[..., -1:] - before)
    return complete_tails(
        *(log + jnp.log1p(zero * jnp.exp(-jnp.where(log > -80, log, 0))) for log, zero in pairs)
    )


def _running_log_sum(logits: Array) -> Array:
    axis, possible = logits.ndim - 1, logits != -np.inf
    sums = lax.cumlogsumexp(jnp.where(possible, logits, np.finfo(logits.dtype).min), axis)
    latest = lax.cummax(jnp.where(possible, jnp.arange(logits.shape[-1]), -1), axis)
    return jnp.where(latest < 0, -np.inf, jnp.take_along_axis(sums, latest, axis, mode="clip"))
