"""The density and the tails of Gamma(a, 1) for shapes of any size, and how its quantiles move.

With P(a, x) held fixed, d log x / da = -(∂P/∂a) / (x p(x)). Each of the three expansions has a
fixed length, so the whole fuses into one pass and can be differentiated again.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics import incomplete
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.incomplete import Side, Tails, at_least_one
from jaxmc._numerics.logs import LOG_ROOT_TAU
from jaxmc._numerics.series import polynomial
from jaxmc._numerics.stirling import BERNOULLI, log1pmx, stirling_error

LOG_POWER_LAW = math.log(0.4)
"""Below this log z, the first term of its series gives the tail of a small shape roughly."""


class GammaPoint(NamedTuple):
    """A point z of Gamma(a, 1), with its log and a - z, which z alone may not resolve."""

    a: Array
    z: Array
    log_z: Array
    gap: Array

    @classmethod
    def from_offset(cls, a: Array, offset: Array) -> Self:
        centre = at_least_one(a)
        z = centre * jnp.exp(offset)
        gap = jnp.where(a < 1, a - z, -a * jnp.expm1(offset))
        return cls(a, z, jnp.log(centre) + offset, gap)

    def log_density(self) -> Array:
        """log(zᵃ⁻¹ e⁻ᶻ / Γ(a))."""
        return self.log_fall(1) - (stirling_error(self.a) + LOG_ROOT_TAU + jnp.log(self.a) / 2)

    def log_kernel(self) -> Array:
        """log(zᵃ e⁻ᶻ / Γ(a)), the log density of log z."""
        return self.log_fall(0) - (stirling_error(self.a) + LOG_ROOT_TAU - jnp.log(self.a) / 2)

    def log_fall(self, less: int) -> Array:
        """The log of z^(a - less) e⁻ᶻ over its value at z = a, with nothing large to cancel."""
        a, z, log_z, gap = self
        power, direct, excess = a - less, jnp.log(divide(z, a)), -divide(gap, a)
        log_ratio = jnp.where(abs(direct) < 16, direct, log_z - jnp.log(a))
        far = jnp.where((power == 0) & (log_z == -np.inf), 0, power * log_ratio) + gap
        near = power * log1pmx(excess) - less * excess
        return jnp.where(abs(gap) < a / 2, near, jnp.where(z == np.inf, -np.inf, far))

    @jax.jit
    def tails(self) -> Tails:
        a, z, log_z, gap = self
        is_lower = jnp.where(a < 1, z < 1, gap > 0)
        lower, upper = (a, np.inf, 0, 1, z, gap), (np.inf, a, 1, 0, a, -gap)
        pairs: Iterable[tuple[Any, Any]] = zip(lower, upper, strict=True)
        side = Side(*(jnp.where(is_lower, *pair).astype(z.dtype) for pair in pairs))
        return incomplete.tails(side, is_lower, self.log_kernel(), a * log_z - log_factorial(a))


@jax.jit
def quantile_offset(a: Array, log_lower: Array, log_upper: Array) -> Array:
    """The offset of the point with the given tails, both of which must be exact."""
    by_power = (log_lower + log_factorial(a)) / a
    guess = incomplete.guess_offset(a, jnp.full_like(a, np.inf), log_lower, log_upper)
    guess = jnp.where((a < 1) & (by_power < LOG_POWER_LAW), by_power, guess)
    return incomplete.invert(
        lambda *x: GammaPoint.from_offset(*x).tails(), (a,), log_lower, log_upper, guess
    )


def log_factorial(a: Array) -> Array:
    """log Γ(1 + a) for a ≤ 1, to full relative precision as a vanishes."""
    return log_rising(jnp.ones((), a.dtype), a) + a * math.log(2)


@jax.jit
def log_rising(b: Array, a: Array) -> Array:
    """log(Γ(b + a) / (Γ(b) (b + 1)ᵃ)) for a ≤ 1, with an error in proportion to a."""
    shift, terms = (4, 4) if b.dtype == np.float32 else (10, 8)
    steps = jnp.log1p(a[..., None] / (b[..., None] + jnp.arange(shift, dtype=b.dtype))).sum(-1)
    # Stirling's series at two points, by Horner's rule for a divided difference.
    u, v = 1 / (b + shift + a), 1 / (b + shift)
    at_v = divided = jnp.zeros((), b.dtype)
    for k in range(terms, 0, -1):
        inner = at_v * v + float(BERNOULLI[k - 1] / (2 * k * (2 * k - 1)))
        at_v, divided = inner * v, (divided * u + at_v) * u + inner
    main = (b + shift) * log1pmx(a * v) + (a - 0.5) * jnp.log1p(a * v) - a * u * v * divided
    return main + a * jnp.log1p((shift - 1) / (b + 1)) - steps


@jax.jit
def log_quantile_slope(a: Array, log_x: Array) -> Array:
    """d log x / da along a quantile x of Gamma(a, 1): the derivative of every gamma draw."""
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
