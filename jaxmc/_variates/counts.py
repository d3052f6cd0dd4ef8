"""Coin flips, uniform integers, and Poisson, binomial, multinomial and geometric counts.

A Poisson or binomial count with a mean below 10 is drawn by inversion, and one with a larger mean
by `transformed_rejection.py`. A count that does not fit in the default integer type is -1.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.retries import retry_rejected
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, nan_if_invalid
from jaxmc._core.types import default_float, default_int, is_symbolic
from jaxmc._numerics.logs import swap_unless
from jaxmc._numerics.wide import Wide
from jaxmc._variates.inversion import exponential_quantile
from jaxmc._variates.transformed_rejection import (
    LEAST_MEAN,
    MOST_REJECTED,
    attempt_binomial,
    attempt_poisson,
)
from jaxmc._variates.weights import rescale_weights, valid_weights

_MOST_INVERTED = 50  # with a mean below 10, a larger count has probability below 2^-64
# These two are choices, of how seldom a valid parameter may give a count that overflows.
_SPARE_DEVIATIONS = 10  # of a Poisson count
_LOG_OVERFLOW_CHANCE = -20  # of a geometric count


@functools.cache
def poisson_rate(dtype: np.dtype) -> Constraint:
    """The rates whose counts fit in an integer type, with ten standard deviations to spare."""
    # This solves rate + 10 √rate = the greatest integer, by completing the square.
    half = _SPARE_DEVIATIONS // 2
    most = float((math.sqrt(np.iinfo(dtype).max + half**2) - half) ** 2)
    expected = f"between 0 and {most:.4g}, so that the counts fit in {_name_with_remedy(dtype)}"
    return Constraint(expected, lambda rate: (rate >= 0) & (rate <= most))


@functools.cache
def geometric_probability(dtype: np.dtype, overshoot: float = 0) -> Constraint:
    """The probabilities whose counts overflow an integer type at most once in e^20 draws."""
    least = -math.expm1(_LOG_OVERFLOW_CHANCE / np.iinfo(dtype).max)
    expected = f"between {least:.3g} and 1, so that the counts fit in {_name_with_remedy(dtype)}"
    return Constraint(expected, lambda p: (p >= least) & (p <= 1 + overshoot))


def _name_with_remedy(dtype: np.dtype) -> str:
    dtype = np.dtype(dtype)
    if dtype.itemsize < 8:
        return f"{dtype.name} (int64, under `jax_enable_x64`, holds more)"
    return dtype.name


def draw_bernoulli(bits: Bits, p: Array) -> Array:
    u = bits.uniforms(p.dtype)
    # The rarer outcome is decided in its own tail, where the uniform is fine.
    return jnp.where(p > 0.5, u.upper > 1 - p, u.lower < p)


def draw_randint(bits: Bits, low: Array, high: Array) -> Array:
    """An integer in [low, high), or any integer if they are equal. Both have 32 or 64 bits.

    It is the whole part of the span times a fraction of twice as many bits.
    """
    word = np.dtype(f"u{low.dtype.itemsize}")
    if word == np.uint32:
        fraction = Wide(*bits.words())
    else:
        fraction = Wide(high=_draw_uint64(bits), low=_draw_uint64(bits.fork("low")))
    span = lax.bitcast_convert_type(high - low, word)
    is_whole_range = span == 0  # whose length has wrapped around
    whole_part, _ = fraction.times(span)
    offset = jnp.where(is_whole_range, fraction.high, whole_part)
    return low + lax.bitcast_convert_type(offset, low.dtype)


def _draw_uint64(bits: Bits) -> Array:
    high, low = bits.words()
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def draw_poisson(bits: Bits, rate: Array) -> Array:
    rate = lax.stop_gradient(rate).astype(default_float())
    fits = poisson_rate(default_int()).holds(rate)
    is_large = fits & (rate >= LEAST_MEAN)

    def by_rejection() -> Array:
        large_rate = jnp.where(is_large, rate, np.nan)  # the others then need no retries
        return retry_rejected(attempt_poisson, bits, large_rate, rejected=MOST_REJECTED)

    def by_inversion() -> Array:
        return _invert(bits, mass_at_zero=jnp.exp(-rate), mass_ratio=lambda k: rate * (1 / k))

    return jnp.where(fits, _choose_method(is_large, by_rejection, by_inversion), -1)


def draw_binomial(bits: Bits, n: Array, p: Array) -> Array:
    """The successes in `n` trials: integers if `n` is one, and otherwise floats."""
    count_type = _count_type(n)
    n, p = lax.stop_gradient((n.astype(count_type), p.astype(default_float())))
    # The rarer outcome is counted. Rounding may have taken `p` a little past 0 or 1.
    rare = jnp.maximum(jnp.minimum(p, 1 - p), 0)
    trials = n.astype(p.dtype)
    is_large = (trials * rare >= LEAST_MEAN) & (n > 0)
    odds = rare / (1 - rare)

    def by_rejection() -> Array:
        whole_mean = jnp.floor(trials * rare).astype(count_type)
        chance = jnp.where(is_large, rare, np.nan)  # the others then need no retries
        offset = retry_rejected(attempt_binomial, bits, trials, chance, rejected=MOST_REJECTED)
        return whole_mean + offset.astype(count_type)

    def mass_ratio(k: int) -> Array:
        return (trials - (k - 1)) * odds * (1 / k)

    def by_inversion() -> Array:
        mass_at_zero = jnp.exp(trials * jnp.log1p(-rare))
        return _invert(bits, mass_at_zero, mass_ratio).astype(count_type)

    counts = _choose_method(is_large, by_rejection, by_inversion)
    return jnp.where(p > 0.5, n - counts, counts)


def _count_type(n: Array) -> np.dtype:
    if jnp.issubdtype(n.dtype, jnp.integer):
        return default_int()
    return default_float()


def _choose_method(
    use_first: Array, draw_first: Callable[[], Array], draw_second: Callable[[], Array]
) -> Array:
    """`where(use_first, draw_first(), draw_second())`. A shared parameter runs only one."""
    if use_first.size == 1:
        return lax.cond(use_first.reshape(()), draw_first, draw_second)
    return jnp.where(use_first, draw_first(), draw_second())


def _invert(bits: Bits, mass_at_zero: Array, mass_ratio: Callable[[int], Array]) -> Array:
    """A count with a mean below 10, for which P(k) = P(k - 1) × `mass_ratio(k)`."""
    u = bits.uniforms(mass_at_zero.dtype)
    masses = [mass_at_zero]
    for k in range(1, _MOST_INVERTED + 1):
        masses.append(masses[-1] * mass_ratio(k))

    # Each tail is summed from its own end, so that it is exact where it is small. The lower one
    # serves only up to the median, which is at most 10.
    lower_tails = itertools.accumulate(masses[: LEAST_MEAN + 1])
    upper_tails = itertools.accumulate(reversed(masses[1:]))
    from_below = _count_true(tail < u.lower for tail in lower_tails)
    from_above = _count_true(tail > u.upper for tail in upper_tails)
    return jnp.where(u.lower < 0.5, from_below, from_above)


def _count_true(flags: Iterable[Array]) -> Array | int:
    return sum(flag.astype(default_int()) for flag in flags)


def draw_multinomial(bits: Bits, n: Array, weights: Array) -> Array:
    """Counts on a new last axis, in the type of `draw_binomial`'s.

    Each class in turn takes a binomial share of the trials that the earlier ones have left.
    """
    by_class = jnp.moveaxis(rescale_weights(lax.stop_gradient(weights)), -1, 0)
    later_sums = _sums_of_later(by_class)

    def take_share(remaining: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, own, later = inputs
        # A chance near 1 would round, so the rarer side is drawn.
        chance = jnp.minimum(own, later) / jnp.where(own + later > 0, own + later, 1)
        rarer = draw_binomial(bits.fork("class").fork(index), remaining, chance)
        count, remaining = swap_unless(own < later, rarer, remaining - rarer)
        return remaining, count

    trials = jnp.broadcast_to(n, bits.shape).astype(_count_type(n))
    classes = jnp.arange(by_class.shape[0])
    _, counts = loops.scan(take_share, trials, (classes, by_class, later_sums))
    return nan_if_invalid(jnp.moveaxis(counts, 0, -1), valid_weights(weights)[..., None])


def _sums_of_later(weights: Array) -> Array:
    """For each entry along the first axis, the sum of those after it."""
    if is_symbolic(weights.shape[0]):
        # JAX refuses a running sum over an open length that may be 0.
        sums = lax.cumsum(weights, reverse=True)[1:]
    else:
        sums = lax.cumsum(weights[1:], reverse=True)
    return jnp.concatenate([sums, jnp.zeros_like(weights[:1])])


def draw_geometric(bits: Bits, p: Array) -> Array:
    """The trials up to and including the first success.

    The failures are the floor of an exponential wait, but a float cannot count a long one to the
    unit. So its whole blocks and its remainder, which are independent, are drawn apart.
    """
    rate = -jnp.log1p(-jnp.minimum(lax.stop_gradient(p), 1).astype(default_float()))
    integer = default_int()
    # With this length, each of the two parts has half the digits of the mean.
    block = jnp.maximum(jnp.floor(lax.rsqrt(rate)), 1)
    blocks = jnp.floor(exponential_quantile(bits.uniforms(rate.dtype)) / (rate * block))

    # The remainder is an exponential wait that is known to end within one block.
    negated_cdf = bits.fork("remainder").uniform(rate.dtype) * jnp.expm1(-rate * block)
    remainder = jnp.minimum(-jnp.log1p(negated_cdf) / rate, block - 1).astype(integer)

    fits = (blocks + 1) * block < float(np.iinfo(integer).max)
    failures = blocks.astype(integer) * block.astype(integer) + remainder
    return jnp.where(fits, failures + 1, -1)
