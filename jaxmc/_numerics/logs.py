"""Arithmetic on logarithms and on pairs of tails, without cancellation or underflow."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._numerics.elementwise import divide, elementwise, with_partials

LOG_HALF = -math.log(2)
LOG_SQRT_2PI = math.log(2 * math.pi) / 2

# Beyond this |log(x / y)|, log x - log y is used. A choice: the quotient is still far from
# overflow, and the two logs are already too far apart to cancel much.
LARGE_LOG_RATIO = 16
# Within this, x / y is between 1/2 and 2, where x - y is exact (Sterbenz's lemma).
_SMALL_LOG_RATIO = 0.5


@elementwise
def log1mexp(x: Array) -> Array:
    """log(1 - eˣ) for x ≤ 0 (Mächler, "Accurately computing log(1 - exp(-|a|))", 2012)."""
    return jnp.where(x > LOG_HALF, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


@elementwise
def log_difference(a: Array, b: Array) -> Array:
    """log(eᵃ - eᵇ), and -inf where b ≥ a."""
    return jnp.where(b >= a, -jnp.inf, a + log1mexp(b - a))


def _slope_in_numerator(x: Array, y: Array) -> Array:
    """The slope of log(x / y) in x, and 0 where that log is infinite, so that it can be masked."""
    finite = (x > 0) & (x < jnp.inf) & (y > 0)
    return jnp.where(finite, 1 / jnp.where(finite, x, 1), 0)


def _slope_in_denominator(x: Array, y: Array) -> Array:
    return -_slope_in_numerator(y, x)


# Through the quotient, the mixed second derivative would be a difference of huge terms.
@with_partials(_slope_in_numerator, _slope_in_denominator)
def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y), also where the ratio is near 1, or beyond the range of the floats."""
    direct = jnp.log(divide(x, y))
    far_from_one = jnp.where(abs(direct) < LARGE_LOG_RATIO, direct, jnp.log(x) - jnp.log(y))
    is_near_one = abs(direct) < _SMALL_LOG_RATIO
    return jnp.where(is_near_one, jnp.log1p(divide(x - y, y)), far_from_one)


def scaled_exp(scale: Array, x: Array) -> Array:
    """scale × eˣ, also where eˣ alone is out of range."""
    root = jnp.exp(x / 2)
    return scale * root * root


def swap_unless(keep: Array | bool, first: Array, second: Array) -> tuple[Array, Array]:
    """The pair as it is where `keep`, and swapped elsewhere."""
    return jnp.where(keep, first, second), jnp.where(keep, second, first)


def both_tails(log_tail: Array, is_lower: Array | bool) -> tuple[Array, Array]:
    """The logs of the lower and the upper tail, from the log of one of them."""
    return swap_unless(is_lower, log_tail, log1mexp(log_tail))


def smaller_tail(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The smaller of two tails, or of their logs, and whether it is the lower one."""
    is_lower = lower < upper
    return jnp.where(is_lower, lower, upper), is_lower


def complete_tails(log_lower: Array, log_upper: Array) -> tuple[Array, Array]:
    """The logs of both tails to full precision, where only the smaller had it."""
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    return both_tails(log_tail, is_lower)
