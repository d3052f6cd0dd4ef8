"""The laws on a finite range of classes: equally likely ones, and weighted ones."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import take
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, default_int
from jaxmc._numerics.exact import SplitInteger
from jaxmc._numerics.logs import complete_tails, log_ratio, smaller_tail
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.alias import AliasTable
from jaxmc._variates.counts import draw_randint
from jaxmc._variates.weights import (
    check_logits,
    check_weights,
    rescale_weights,
    valid_logits,
    valid_weights,
)
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.named._discrete import Discrete, entropy_term

# The least integer stands for a traced value that is not whole.
_ABOVE_LEAST = Constraint("above the least integer", lambda k: k > np.iinfo(k.dtype).min)
_LEAST_INVERTIBLE_LOG = -80  # exp(80) still fits in float32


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
        known_low = concrete(values["low"])
        known_high = concrete(values["high"])
        if known_low is not None and known_high is not None:
            expected = f"above `low`, {known_low}, as it is left out"
            require(known_low < known_high, "high", known_high, expected)

    @property
    def valid(self) -> Array:
        return super().valid & (self.low < self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high - 1

    @property
    def _whole_ends(self) -> tuple[SplitInteger, SplitInteger]:
        """`low` and `high` in a form whose difference cannot overflow."""
        return SplitInteger.floor(self.low, self._dtype), SplitInteger.floor(self.high, self._dtype)

    @property
    def _size(self) -> Array:
        low, high = self._whole_ends
        return high.minus(low).value

    def _draw(self, bits: Bits) -> Array:
        return draw_randint(bits.elements(self.batch_shape), self.low, self.high)

    def _log_mass(self, k: SplitInteger) -> Array:
        return -jnp.log(self._size)

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        low, high = self._whole_ends
        at_most = k.plus(1).minus(low).value
        above = high.minus(k.plus(1)).value
        return complete_tails(jnp.log(at_most / self._size), jnp.log(above / self._size))

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        tail, is_lower = lax.stop_gradient(smaller_tail(lower, upper))
        count = tail * self._size
        # A count that is whole but for rounding is taken as whole.
        slack = jnp.minimum(4 * np.finfo(self._dtype).eps * count, 0.25)
        from_low = jnp.maximum(jnp.ceil(count - slack) - 1, 0).astype(self.low.dtype)
        from_high = jnp.floor(count + slack).astype(self.low.dtype)
        return jnp.where(is_lower, self.low + from_low, self.high - 1 - from_high)

    _quantile_of_logs = Discrete._quantile_of_logs

    def moments(self) -> tuple[Array, Array]:
        low, high = self._whole_ends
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
    _draws_in_stages = True
    _broadcasts_over_vmap = True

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
        return ~jnp.isnan(self.probs[..., 0])  # the constructor makes an invalid row all NaN

    @property
    def batch_shape(self) -> Shape:
        return self.probs.shape[:-1]

    @property
    def support(self) -> tuple[int, int]:
        return 0, self.probs.shape[-1] - 1

    def _draw(self, bits: Bits) -> Array:
        return self._table.draw(bits.elements(self.batch_shape)).astype(default_int())

    @unguarded
    def log_density(self, x: Array) -> Array:
        log_mass = _look_up(self.logits, x, before=-np.inf, after=-np.inf)
        return jnp.where(x > jnp.floor(x), -np.inf, log_mass)

    @unguarded
    def log_tails(self, x: Array) -> Tails:
        log_lower, log_upper = _tail_tables(self.logits, self.probs)
        return (
            _look_up(log_lower, x, before=-np.inf, after=0),
            _look_up(log_upper, x, before=0, after=-np.inf),
        )

    _plain_tails = Discrete._plain_tails

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        # The tables are built once, and not at each step of the search.
        lower, upper = _tail_tables(*lax.stop_gradient((self.logits, self.probs)))
        return self._search(lambda k: (take(lower, k), take(upper, k)), log_lower, log_upper)

    def moments(self) -> tuple[Array, Array]:
        classes = jnp.arange(self.probs.shape[-1])
        mean = (self.probs * classes).sum(-1)
        return mean, (self.probs * (classes - mean[..., None]) ** 2).sum(-1)

    def _entropy(self) -> Array:
        return entropy_term(self.logits).sum(-1)


def _look_up(table: Array, x: Array, *, before: float, after: float) -> Array:
    """The entry for the floor of `x`, with a constant on each side of the table."""
    k = jnp.floor(x).astype(default_int())
    last = table.shape[-1] - 1
    entry = take(table, jnp.clip(k, 0, last))
    return nan_if_invalid(jnp.where(k < 0, before, jnp.where(k > last, after, entry)), x == x)


def normalize_weights(weights: Array) -> Array:
    """Weights of any size over their sum."""
    # The scale cancels, so it is held constant. Its own derivative overflows for tiny weights.
    fixed = lax.stop_gradient(weights)
    scaled = with_derivatives(rescale_weights(fixed), weights / fixed.max(-1, keepdims=True))
    return scaled / scaled.sum(-1, keepdims=True)


@jax.jit
@standard_promotion()
def _from_weights(weights: Array) -> tuple[Array, Array, AliasTable]:
    weights = nan_if_invalid(weights, valid_weights(weights)[..., None])
    probs = normalize_weights(weights)

    # The logits come from the weights, since a probability may have underflowed.
    largest = lax.stop_gradient(weights.max(-1, keepdims=True))
    is_impossible = weights == 0
    logits = log_ratio(jnp.where(is_impossible, 1, weights), largest)
    logits = jnp.where(is_impossible, -np.inf, logits)
    impossible_weight = jnp.where(is_impossible, weights, 0).sum(-1, keepdims=True) / largest
    return probs, _normalize(logits, impossible_weight), AliasTable.from_weights(probs)


@jax.jit
@standard_promotion()
def _from_logits(logits: Array) -> tuple[Array, Array, AliasTable]:
    logits = nan_if_invalid(logits, valid_logits(logits)[..., None])
    logits = _normalize(logits - lax.stop_gradient(logits.max(-1, keepdims=True)))
    probs = jnp.exp(logits)
    return probs, logits, AliasTable.from_weights(probs)


def _normalize(logits: Array, impossible_weight: Array | int = 0) -> Array:
    """Log probabilities, from logits whose largest is 0.

    The `impossible_weight` is 0, but has a derivative that the logits of those classes have lost.
    """
    # The largest class's 1 stays out of the sum, or it would round the other classes away.
    is_largest = jnp.arange(logits.shape[-1]) == logits.argmax(-1, keepdims=True)
    others = jnp.where(is_largest, jnp.expm1(logits), jnp.exp(logits))
    return logits - jnp.log1p(others.sum(-1, keepdims=True) + impossible_weight)


@jax.jit
def _tail_tables(logits: Array, probs: Array) -> Tails:
    """log P(X ≤ k) and log P(X > k) for every class. An impossible class adds exactly nothing."""
    later = jnp.concatenate([logits[..., 1:], jnp.full_like(logits[..., :1], -np.inf)], -1)
    log_lower, reversed_log_upper = _cumulative_logsumexp(jnp.stack([logits, later[..., ::-1]]))
    log_upper = reversed_log_upper[..., ::-1]

    zero_below = jnp.cumsum(jnp.where(logits == -np.inf, probs, 0), -1)
    zero_above = zero_below[..., -1:] - zero_below
    return complete_tails(_add_zero(log_lower, zero_below), _add_zero(log_upper, zero_above))


def _add_zero(log_tail: Array, zero: Array) -> Array:
    """log(tail + zero), for the probability of impossible classes, which may have a derivative."""
    inverse_tail = jnp.exp(-jnp.where(log_tail > _LEAST_INVERTIBLE_LOG, log_tail, 0))
    return log_tail + jnp.log1p(zero * inverse_tail)


def _cumulative_logsumexp(logits: Array) -> Array:
    axis = logits.ndim - 1
    is_possible = logits != -np.inf
    sums = lax.cumlogsumexp(jnp.where(is_possible, logits, np.finfo(logits.dtype).min), axis)
    # A parallel sum rounds each prefix in its own way, so an impossible class copies the last sum.
    latest = lax.cummax(jnp.where(is_possible, jnp.arange(logits.shape[-1]), -1), axis)
    return jnp.where(latest < 0, -np.inf, jnp.take_along_axis(sums, latest, axis, mode="clip"))
