"""Coin flips, uniform integers, and Poisson, binomial and geometric counts.

Means below 10 are inverted. Larger ones use Hörmann's transformed rejection: "The transformed
rejection method for generating Poisson random variables" and "The generation of binomial
random variates" (1993). A count is an integer near the mean plus a float offset, and its
probability is in deviance form, so float32 serves for every count that int32 can hold.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.retries import retry_rejected
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, nan_if_invalid
from jaxmc._core.types import default_float, default_int
from jaxmc._numerics.logs import in_order
from jaxmc._numerics.series import finite_log, polynomial
from jaxmc._numerics.stirling import BERNOULLI, odd_terms
from jaxmc._numerics.wide import Wide
from jaxmc._variates.inversion import exponential_quantile
from jaxmc._variates.weighted import rescaled, valid_weights

OVERSHOOT = 1e-5  # by which rounding may take a computed probability past 0 or 1
_LEAST_FOR_REJECTION = 10
_REJECTED = 0.32  # the most, which is for a binomial count with the least mean
_MOST_INVERTED = 50  # with a mean below 10, a larger count has probability below 2^-64


def draw_bernoulli(bits: Bits, p: Array) -> Array:
    u = bits.uniforms(p.dtype)
    return jnp.where(p > 0.5, u.upper > 1 - p, u.lower < p)


def draw_randint(bits: Bits, low: Array, high: Array) -> Array:
    """An integer in [low, high), or any integer if they are equal. Both have 32 or 64 bits.

    It is the whole part of the span times a fraction of twice as many bits.
    """
    word = np.dtype(f"u{low.dtype.itemsize}")
    if word == np.uint32:
        fraction = Wide(*bits.words())
    else:
        halves = (bits.words(), bits.fork("low").words())
        fraction = Wide(*(x.astype(word) << 32 | y.astype(word) for x, y in halves))
    span = lax.bitcast_convert_type(high - low, word)
    offset = jnp.where(span == 0, fraction.high, fraction.times(span)[0])
    return low + lax.bitcast_convert_type(offset, low.dtype)


@functools.cache
def poisson_rate(dtype: Any) -> Constraint:
    """The rates whose counts fit in an integer type, with ten standard deviations to spare."""
    most = float((math.sqrt(np.iinfo(dtype).max + 25) - 5) ** 2)
    expected = f"between 0 and {most:.4g}, so that the counts fit in {_remedy(dtype)}"
    return Constraint(expected, lambda rate: (rate >= 0) & (rate <= most))


@functools.cache
def geometric_probability(dtype: Any, overshoot: float = 0) -> Constraint:
    """The probabilities whose counts overflow an integer type at most once in e^20 draws."""
    least = -math.expm1(-20 / np.iinfo(dtype).max)
    expected = f"between {least:.3g} and 1, so that the counts fit in {_remedy(dtype)}"
    return Constraint(expected, lambda p: (p >= least) & (p <= 1 + overshoot))


def _remedy(dtype: Any) -> str:
    wider = " (int64, under `jax_enable_x64`, holds more)" if np.dtype(dtype).itemsize < 8 else ""
    return np.dtype(dtype).name + wider


def draw_poisson(bits: Bits, rate: Array) -> Array:
    rate = lax.stop_gradient(rate).astype(default_float())
    fits = poisson_rate(default_int()).holds(rate)
    large = fits & (rate >= _LEAST_FOR_REJECTION)
    counts = _either(
        large,
        lambda: retry_rejected(
            _attempt_poisson, bits, jnp.where(large, rate, np.nan), rejected=_REJECTED
        ),
        lambda: _invert(bits, jnp.exp(-rate), lambda k: rate * (1 / k)),
    )
    return jnp.where(fits, counts, -1)


def draw_binomial(bits: Bits, n: Array, p: Array) -> Array:
    """The successes in `n` trials: integers if `n` is one, and otherwise floats."""
    kind = _count_type(n)
    n, p = lax.stop_gradient((n.astype(kind), p.astype(default_float())))
    rare, trials = jnp.maximum(jnp.minimum(p, 1 - p), 0), n.astype(p.dtype)
    large, odds = (trials * rare >= _LEAST_FOR_REJECTION) & (n > 0), rare / (1 - rare)
    counts = _either(
        large,
        lambda: (
            jnp.floor(trials * rare).astype(kind)
            + retry_rejected(
                _attempt_binomial, bits, trials, jnp.where(large, rare, np.nan), rejected=_REJECTED
            ).astype(kind)
        ),
        lambda: _invert(
            bits, jnp.exp(trials * jnp.log1p(-rare)), lambda k: (trials - (k - 1)) * odds * (1 / k)
        ).astype(kind),
    )
    return jnp.where(p > 0.5, n - counts, counts)


def draw_multinomial(bits: Bits, n: Array, weights: Array) -> Array:
    """Counts on a new last axis, in the type of `draw_binomial`'s: each class splits the rest."""
    own = jnp.moveaxis(rescaled(lax.stop_gradient(weights)), -1, 0)
    later = jnp.concatenate([lax.cumsum(own[1:], reverse=True), jnp.zeros_like(own[:1])])

    def split(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, own, later = inputs
        # A chance near 1 would round, so the rarer side is drawn.
        chance = jnp.minimum(own, later) / jnp.where(own + later > 0, own + later, 1)
        rarer = draw_binomial(bits.fork("class").fork(index), left, chance)
        count, left = in_order(own < later, rarer, left - rarer)
        return left, count

    left = jnp.broadcast_to(n, bits.shape).astype(_count_type(n))
    counts = loops.scan(split, left, (jnp.arange(own.shape[0]), own, later))[1]
    return nan_if_invalid(jnp.moveaxis(counts, 0, -1), valid_weights(weights)[..., None])


def _count_type(n: Array) -> np.dtype:
    return default_int() if n.dtype.kind in "iu" else default_float()


def draw_geometric(bits: Bits, p: Array) -> Array:
    """The trials up to and including the first success.

    A float cannot count long waits to the unit. So the whole blocks of failures and the
    remainder, which are independent, are drawn apart.
    """
    rate = -jnp.log1p(-jnp.minimum(lax.stop_gradient(p), 1).astype(default_float()))
    dtype, counts = rate.dtype, default_int()
    block = jnp.maximum(jnp.floor(lax.rsqrt(rate)), 1)
    blocks = jnp.floor(exponential_quantile(bits.uniforms(dtype)) / (rate * block))
    within = bits.fork("remainder").uniform(dtype) * jnp.expm1(-rate * block)
    remainder = jnp.minimum(-jnp.log1p(within) / rate, block - 1).astype(counts)
    fits = (blocks + 1) * block < float(np.iinfo(counts).max)
    return jnp.where(fits, blocks.astype(counts) * block.astype(counts) + remainder + 1, -1)


def _either(first: Array, draw_first: Callable[[], Array], draw_rest: Callable[[], Array]) -> Array:
    """`where(first, draw_first(), draw_rest())`, skipping a method that no element needs."""
    if first.size == 1:
        return lax.cond(first.reshape(()), draw_first, draw_rest)
    return jnp.where(first, draw_first(), draw_rest())


def _invert(bits: Bits, at_zero: Array, ratio: Callable[[int], Array]) -> Array:
    """A count with P(0) = `at_zero` and P(k) = P(k - 1) ratio(k). Each tail is summed inwards."""
    u = bits.uniforms(at_zero.dtype)
    masses = [at_zero]
    for k in range(1, _MOST_INVERTED + 1):
        masses.append(masses[-1] * ratio(k))
    counts = default_int()
    cdf = itertools.accumulate(masses[: _LEAST_FOR_REJECTION + 1])
    from_below = sum((total < u.lower).astype(counts) for total in cdf)
    from_above = sum(
        (total > u.upper).astype(counts) for total in itertools.accumulate(masses[:0:-1])
    )
    return jnp.where(u.lower < 0.5, from_below, from_above)


def _propose(bits: Bits, a: Array, b: Array, shift: Array) -> tuple[Array, Array]:
    """A whole offset from Hörmann's hat, and a uniform height under the hat there."""
    if a.dtype == np.float32:
        first, second = (lax.bitcast_convert_type(x | 1, np.int32) for x in bits.words())
        u, v = first.astype(a.dtype) * 2.0**-32, abs(second).astype(a.dtype) * 2.0**-31
    else:
        u, v = bits.uniform(a.dtype) - 0.5, bits.fork("height").uniform(a.dtype)
    gap = 0.5 - abs(u)
    offset = jnp.floor((2 * a / gap + b) * u + shift)
    return offset, v * (gap * gap) / (a + b * (gap * gap))


def log_poisson(k: Array, mean: Array, gap: Array) -> Array:
    """log(P(k) √(2π mean)) for the Poisson count k = mean + gap.

    Stirling's series is taken about k + ½, which leaves a deviance and no other logarithm.
    """
    y, gap = k + 0.5, gap + 0.5
    v = gap * (1 / (y + mean))
    deviance = jnp.where(abs(v) < 1 / 3, gap * v + y * odd_terms(v), y * finite_log(y / mean) - gap)
    tabulated, terms = (3, 3) if k.dtype == np.float32 else (9, 8)
    orders, inverse = np.arange(2, 2 * terms + 1, 2), 1 / y
    coefficients = BERNOULLI[:terms] * (2.0 ** (1 - orders) - 1) / (orders * (orders - 1))
    remainder = inverse * polynomial(coefficients, inverse * inverse)
    for j in range(tabulated):
        exact = math.lgamma(j + 1) - (j + 0.5) * (math.log(j + 0.5) - 1) - math.log(2 * math.pi) / 2
        remainder = jnp.where(k == j, exact, remainder)
    return -deviance - remainder


def _attempt_poisson(bits: Bits, rate: Array) -> tuple[Array, Array]:
    base, spread = jnp.floor(rate), jnp.sqrt(rate)
    b = 0.931 + 2.53 * spread
    offset, height = _propose(bits, 0.02483 * b - 0.059, b, rate - base + 0.43)
    # The published hat dips up to 0.6% below the law near a rate of 12, so it is raised.
    height *= (1.1239 + 1.1328 / (b - 3.4)) * (math.sqrt(2 * math.pi) * (1.001 * spread + 0.03))
    under = height < jnp.exp(log_poisson(base + offset, rate, offset - (rate - base)))
    count = base.astype(default_int()) + offset.astype(default_int())
    return count, (under & (offset >= -base)) | jnp.isnan(rate)


def _attempt_binomial(bits: Bits, n: Array, p: Array) -> tuple[Array, Array]:
    mean = n * p
    base, spread = jnp.floor(mean), jnp.sqrt(mean * (1 - p))
    b, fraction = 1.15 + 2.53 * spread, mean - base
    offset, height = _propose(bits, 0.0248 * b + 0.01 * p - 0.0873, b, fraction + 0.5)
    gap, rest = offset - fraction, n - base
    log_mass = log_poisson(base + offset, mean, gap) + log_poisson(rest - offset, n - mean, -gap)
    # Hörmann scales the hat by the mode's mass. It has room enough to use the normal law's.
    under = height * ((2.83 + 5.1 / b) * spread) < jnp.exp(log_mass)
    return offset, (under & (offset >= -base) & (offset <= rest)) | jnp.isnan(p)
