"""How a quantile x of Gamma(a, 1) moves with the shape: the derivative of every gamma draw.

With the lower tail P(a, x) held fixed, d log x / da = -(∂P/∂a) / (x p(x)), for the density p. See
Figurnov, Mohamed and Mnih, "Implicit reparameterization gradients" (2018). One of three
expansions gives it:

    a large, x near a   an expansion in 1 / a that holds uniformly in log(x / a)
    x well above a      the derivative of Legendre's continued fraction for 1 - P
    otherwise           the derivative of the power series for P

Each has a fixed length, so the whole fuses into one pass and can be differentiated again.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics.gamma import STIRLING_SHIFT
from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.series import polynomial
from jaxmc._numerics.stirling import BERNOULLI, STIRLING_TERMS

# These are choices. On both sides of the switch in a, the tests find a relative error against
# mpmath below 1e-5 in float32, and below 1e-11 in float64.
_UNIFORM_FROM = ByPrecision(single=8, double=24)  # the least shape for the uniform expansion
_UNIFORM_REACH = 1  # and its greatest |log(x / a)|
_UNIFORM_ORDERS = ByPrecision(single=6, double=11)  # in 1 / a
_UNIFORM_TERMS = ByPrecision(single=10, double=22)  # in log(x / a), at the first order
_FRACTION_FROM = 1.5  # the least x - a for the continued fraction
_FRACTION_TERMS = ByPrecision(single=12, double=52)
_SERIES_TERMS = ByPrecision(single=24, double=56)


@jax.jit
def log_quantile_slope(a: Array, log_x: Array) -> Array:
    """d log x / da along a quantile x of Gamma(a, 1)."""
    log_ratio = log_x - jnp.log(a)
    x = jnp.exp(log_x)
    use_uniform = (a >= _UNIFORM_FROM.of(a.dtype)) & (abs(log_ratio) < _UNIFORM_REACH)
    use_fraction = ~use_uniform & (x > a + _FRACTION_FROM)
    use_series = ~use_uniform & ~use_fraction
    score = log_ratio + _log_minus_digamma(a)  # ∂ log p / ∂a = log x - ψ(a)

    # An expansion that is not used gets a harmless point, so that its own slope is not NaN.
    by_series = _series(a, jnp.where(use_series, x, 0), score)
    by_fraction = _continued_fraction(a, jnp.where(use_fraction, x, 2 * a + 2), score)
    by_uniform = _uniform_expansion(
        jnp.where(use_uniform, a, _UNIFORM_FROM.double), jnp.where(use_uniform, log_ratio, 0)
    )
    return jnp.where(use_uniform, by_uniform, jnp.where(use_fraction, by_fraction, by_series))


def _log_minus_digamma(a: Array) -> Array:
    """log a - ψ(a), by the asymptotic series at a + shift and by ψ(a + 1) = ψ(a) + 1 / a."""
    shift = STIRLING_SHIFT.of(a.dtype)
    terms = STIRLING_TERMS.of(a.dtype)
    inverse = 1 / (a + shift)
    series = polynomial(BERNOULLI[:terms] / np.arange(2, 2 * terms + 1, 2), inverse**2)
    recurrence = sum(1 / (a + j) for j in range(shift))
    return inverse / 2 + inverse**2 * series + recurrence - jnp.log1p(shift / a)


def _series(a: Array, x: Array, score: Array) -> Array:
    """Σ xⁿ (ψ(a + n + 1) - log x) / (a (a + 1) ... (a + n))."""
    term = 1 / a
    digamma_less_log = term - score
    total = term * digamma_less_log
    for n in range(1, _SERIES_TERMS.of(a.dtype)):
        inverse = 1 / (a + n)
        term = term * (x * inverse)
        digamma_less_log = digamma_less_log + inverse
        total += term * digamma_less_log
    return total


def _continued_fraction(a: Array, x: Array, score: Array) -> Array:
    """From (1 - P) / (x p) = 1 / D₁, where Dₙ = x - a + 2n - 1 + n (a - n) / Dₙ₊₁."""
    terms = _FRACTION_TERMS.of(a.dtype)
    gap = x - a
    # From the innermost term outwards, these are 1 / Dₙ and ∂Dₙ/∂a.
    inverse = 1 / (gap + (2 * terms + 1))
    slope = -jnp.ones_like(gap)
    for n in range(terms, 0, -1):
        remainder = n * (a - n) * inverse
        slope = (n - remainder * slope) * inverse - 1
        inverse = 1 / (gap + (2 * n - 1) + remainder)
    return (score - slope * inverse) * inverse


def _uniform_expansion(a: Array, s: Array) -> Array:
    """Σ hₖ(s) / aᵏ⁺¹, for s = log(x / a).

    It is to this slope what Temme's expansion is to P itself: "The asymptotic expansion of the
    incomplete gamma functions" (1979). The coefficients are not his, and are derived below.
    """
    rows = _uniform_coefficients(_UNIFORM_ORDERS.of(a.dtype), _UNIFORM_TERMS.of(a.dtype))
    h = [polynomial(row, s) for row in rows]
    return polynomial(h, 1 / a) / a


@functools.cache
def _uniform_coefficients(orders: int, terms: int) -> list[np.ndarray]:
    """The Taylor series of each hₖ(s), where h = Σ hₖ / aᵏ is a times the slope.

    Probability is conserved, so h' / a = (eˢ - 1) h - s - (log a - ψ(a)). Order by order,
    h₀ = s / (eˢ - 1), and hₖ = (h'ₖ₋₁ - h'ₖ₋₁(0)) / (eˢ - 1).
    """
    length = terms + 2 * orders  # each order uses up two terms

    # h₀ is the reciprocal of the series of (eˢ - 1) / s, found by long division.
    divisor = np.array([1 / math.factorial(n + 1) for n in range(length)])
    h0 = np.ones(1)
    for n in range(1, length):
        h0 = np.append(h0, -h0 @ divisor[n:0:-1])

    rows = [h0]
    for _ in range(1, orders):
        # Dropping the derivative's constant term also divides it by s, and h₀ does the rest.
        numerator = np.polynomial.polynomial.polyder(rows[-1])[1:]
        rows.append(np.convolve(numerator, h0)[: len(numerator)])
    # A higher order is smaller, and needs fewer terms.
    return [row[: terms - k] for k, row in enumerate(rows)]
