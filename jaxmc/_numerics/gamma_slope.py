"""How a gamma quantile moves with the shape: the derivative of every gamma draw.

With P(a, x) held fixed, d log x / da = -(∂P/∂a) / (x p(x)). Each of the three expansions has a
fixed length, so the whole fuses into one pass and can be differentiated again.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics.series import polynomial
from jaxmc._numerics.stirling import BERNOULLI


@jax.jit
def log_quantile_slope(a: Array, log_x: Array) -> Array:
    """d log x / da along a quantile x of Gamma(a, 1)."""
    single = a.dtype == np.float32
    log_ratio, x = log_x - jnp.log(a), jnp.exp(log_x)
    central = (a >= (8 if single else 24)) & (abs(log_ratio) < 1)
    above = ~central & (x > a + 1.5)
    below = ~central & ~above
    excess = log_ratio + _log_minus_digamma(a)  # log x - ψ(a)
    lower = _series(a, jnp.where(below, x, 0), excess, 24 if single else 56)
    upper = _fraction(a, jnp.where(above, x, 2 * a + 2), excess, 12 if single else 52)
    middle = _uniform(jnp.where(central, a, 24), jnp.where(central, log_ratio, 0))
    return jnp.where(central, middle, jnp.where(above, upper, lower))


def _log_minus_digamma(a: Array) -> Array:
    shift, terms = (4, 4) if a.dtype == np.float32 else (10, 8)
    inverse = 1 / (a + shift)
    series = polynomial(BERNOULLI[:terms] / np.arange(2, 2 * terms + 1, 2), inverse**2)
    steps = sum(1 / (a + j) for j in range(shift))
    return inverse / 2 + inverse**2 * series + steps - jnp.log1p(shift / a)


def _series(a: Array, x: Array, excess: Array, terms: int) -> Array:
    """Σ xⁿ (ψ(a + n + 1) - log x) / (a (a + 1) ... (a + n)), from the series for P."""
    term = 1 / a
    factor = term - excess
    total = term * factor
    for n in range(1, terms):
        inverse = 1 / (a + n)
        term, factor = term * (x * inverse), factor + inverse
        total += term * factor
    return total


def _fraction(a: Array, x: Array, excess: Array, terms: int) -> Array:
    """From Legendre's continued fraction for (1 - P) / (x p), with its derivative in a."""
    gap = x - a
    inverse, slope = 1 / (gap + (2 * terms + 1)), -jnp.ones_like(gap)
    for n in range(terms, 0, -1):
        tail = n * (a - n) * inverse
        slope = (n - tail * slope) * inverse - 1
        inverse = 1 / (gap + (2 * n - 1) + tail)
    return (excess - slope * inverse) * inverse


def _uniform(a: Array, log_ratio: Array) -> Array:
    """An expansion in 1/a that holds uniformly in s = log(x / a)."""
    rows = _uniform_coefficients(*((6, 10) if a.dtype == np.float32 else (11, 22)))
    return polynomial([polynomial(row, log_ratio) for row in rows], 1 / a) / a


@functools.cache
def _uniform_coefficients(orders: int, degree: int) -> list[np.ndarray]:
    """The Taylor series of each h_k(s) in a · slope = Σ h_k(s) / aᵏ.

    Probability is conserved, so h' / a = (eˢ - 1) h - s - (log a - ψ(a)). Order by order,
    h₀ = s / (eˢ - 1), and h_k = (h'_(k-1) - h'_(k-1)(0)) / (eˢ - 1).
    """
    length = degree + 2 * orders
    divisor = np.array([1 / math.factorial(n + 1) for n in range(length)])
    first = np.ones(1)
    for n in range(1, length):
        first = np.append(first, -first @ divisor[n:0:-1])
    rows = [first]
    for _ in range(1, orders):
        numerator = np.polynomial.polynomial.polyder(rows[-1])[1:]
        rows.append(np.convolve(numerator, first)[: len(numerator)])
    return [row[: degree - k] for k, row in enumerate(rows)]
