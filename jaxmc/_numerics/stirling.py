"""The parts of a log factorial that remain when its large terms have cancelled.

At a large count, a log probability is a small difference of huge terms. Written with the error of
Stirling's formula and with the deviance, it has only small ones. Loader, "Fast and accurate
computation of binomial probabilities" (2000), calls these two `stirlerr` and `bd0`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.series import finite_log, polynomial

BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510])
"""The Bernoulli numbers B₂, B₄, ..."""

# Stirling's series diverges, so it serves only from some argument on. There, after so many terms,
# the first one left out is below the machine epsilon.
STIRLING_TERMS = ByPrecision(single=4, double=8)
_STIRLING_FROM = ByPrecision(single=3, double=9)
# The same about k + ½. A sampler runs it for each proposal, and in float32 it goes without the
# fourth term, which is below 1e-7.
_HALF_STIRLING_TERMS = ByPrecision(single=3, double=8)
# At |v| = 1/3, the first term left out is below the machine epsilon times the sum.
_ARTANH_DEGREE = ByPrecision(single=15, double=35)
_TINY = 1e-30  # a choice: a small number over this one is still far from overflow in float32


def _artanh_remainder(v: Array) -> Array:
    """2 artanh(v) - 2v, for |v| ≤ 1/3."""
    orders = np.arange(3, _ARTANH_DEGREE.of(v.dtype) + 1, 2)
    return v * v * v * polynomial(2 / orders, v * v)


@jax.jit
def log1pmx(x: Array) -> Array:
    """log(1 + x) - x."""
    # log(1 + x) is 2 artanh(v) for v = x / (2 + x), and in this range |v| < 1/3.
    is_small = (x > -0.5) & (x < 1)
    small = jnp.where(is_small, x, 0)
    v = small / (2 + small)
    return jnp.where(is_small, _artanh_remainder(v) - small * v, jnp.log(1 + x) - x)


def _stirling_series(x: Array) -> Array:
    """Σ B₂ₖ / (2k (2k - 1) x²ᵏ⁻¹), which is `stirling_error` for a large enough x."""
    terms = STIRLING_TERMS.of(x.dtype)
    orders = np.arange(2, 2 * terms + 1, 2)
    inverse = 1 / x
    return inverse * polynomial(BERNOULLI[:terms] / (orders * (orders - 1)), inverse**2)


@jax.jit
def stirling_error(x: Array) -> Array:
    """log Γ(x + 1) - (x + ½) log x + x - log √(2π), for x > 0."""
    # A small x is shifted into the range of the series, by Γ(x + 1) = x Γ(x).
    shift = _STIRLING_FROM.of(x.dtype)
    is_small = x < shift
    correction = _shift_correction(jnp.where(is_small, x, 1), shift)
    shifted = jnp.where(is_small, x + shift, x)
    return _stirling_series(shifted) + jnp.where(is_small, correction, 0)


def _shift_correction(x: Array, shift: int) -> Array:
    """`stirling_error(x) - stirling_error(x + shift)`."""
    # Each factor is near 1, so that nothing large is left to cancel.
    product = math.prod(((x + j) / (x + shift) for j in range(1, shift)), start=1.0)
    correction = (x + 0.5) * jnp.log1p(shift / jnp.maximum(x, _TINY)) - shift - jnp.log(product)
    # Below `_TINY`, only the term in log x still changes.
    return correction + jnp.where(x < _TINY, -0.5 * jnp.log(jnp.minimum(x, _TINY) * 1e30), 0)


@jax.jit
def digamma_gap(x: Array) -> Array:
    """log x - ψ(x), which is small where each of the two is large."""
    leading = 0.5 / x
    _, error_slope = jax.jvp(stirling_error, (x,), (jnp.ones_like(x),))
    return leading - error_slope


def digamma_rise(x: Array, step: Array | float) -> Array:
    """ψ(x + step) - ψ(x), for a step of at least 0."""
    log_rise = jnp.where(step < x, jnp.log1p(step / x), jnp.log(x + step) - jnp.log(x))
    return log_rise + (digamma_gap(x) - digamma_gap(x + step))


@jax.jit
def deviance(x: Array, mean: Array, difference: Array | None = None) -> Array:
    """x log(x / mean) + mean - x, for x ≥ 0. Pass x - mean if it is known more exactly."""
    if difference is None:
        difference = x - mean

    # Near the mean, Loader's series in v = (x - mean) / (x + mean) has no cancellation.
    middle = x / 2 + mean / 2  # the sum itself may overflow
    is_near = abs(difference) < middle * (2 / 3)
    v = jnp.where(is_near, difference, 0) / jnp.where(is_near, middle, 1) / 2

    # At x = 0 the term x log(x / mean) is 0.
    log_ratio = _log_quotient(jnp.where(x > 0, x, 1), jnp.where(x > 0, mean, 1))
    near = difference * v + x * _artanh_remainder(v)
    return jnp.where(is_near, near, x * log_ratio - difference)


def _log_quotient(x: Array, y: Array) -> Array:
    """log(x / y), or log x - log y if the quotient is out of range. No branch has a NaN slope."""
    quotient = x / y
    in_range = (quotient > 0) & (quotient < np.inf)
    first = jnp.where(in_range, x / jnp.where(in_range, y, 1), x)
    return jnp.log(first) - jnp.log(jnp.where(in_range, 1, y))


def log_scaled_poisson_mass(k: Array, mean: Array, gap: Array) -> Array:
    """log(P(k) √(2π mean)) for the Poisson count k = mean + gap.

    Stirling's series is taken about k + ½, which leaves a deviance and no other logarithm.
    """
    y = k + 0.5
    gap = gap + 0.5
    # This is `deviance(y, mean, gap)` without its guards, which a sampler's loop does not need.
    v = gap * (1 / (y + mean))
    is_near = abs(v) < 1 / 3
    near = gap * v + y * _artanh_remainder(v)
    y_deviance = jnp.where(is_near, near, y * finite_log(y / mean) - gap)
    error = _half_stirling_error(k, y)
    return -y_deviance - error


def _half_stirling_error(k: Array, y: Array) -> Array:
    """log k! - y log y + y - log √(2π), for a whole number k and y = k + ½."""
    terms = _HALF_STIRLING_TERMS.of(k.dtype)
    orders = np.arange(2, 2 * terms + 1, 2)
    # The Bernoulli polynomials at ½ are Bₙ (2¹⁻ⁿ - 1).
    coefficients = BERNOULLI[:terms] * (2.0 ** (1 - orders) - 1) / (orders * (orders - 1))
    inverse = 1 / y
    error = inverse * polynomial(coefficients, inverse * inverse)

    # The few counts below the range of the series are tabulated.
    for j in range(_STIRLING_FROM.of(k.dtype)):
        exact = math.lgamma(j + 1) - (j + 0.5) * (math.log(j + 0.5) - 1) - math.log(2 * math.pi) / 2
        error = jnp.where(k == j, exact, error)
    return error
