"""The exponential law, and the laws that are monotone functions of it.

Each is given by its cumulative hazard H(x) = -log P(X > x), since H(X) is a standard exponential.
H travels with its logarithm, which stays finite where H underflows.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Uniforms
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide, elementwise, with_partials
from jaxmc._numerics.logs import complete_tails, log1mexp, log_ratio, scaled_exp
from jaxmc._numerics.series import polynomial
from jaxmc._variates.inversion import exponential_quantile, rayleigh_quantile
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails, extend_plain_tails
from jaxmc.distributions._parameters import Finite, Positive
from jaxmc.distributions._protocol import branching

# A choice: below this 1 / shape, each term of Weibull's series is at most half of the last.
_WEIBULL_SERIES_BELOW = 0.25
_ZETA_TERMS = 1000.0  # a choice: the Euler-Maclaurin formula then gives ζ to float64's rounding


def _is_negligible(log_hazard: Array) -> Array:
    """Whether a hazard H and its tail 1 - exp(-H) agree to rounding."""
    return log_hazard < math.log(np.finfo(log_hazard.dtype).eps)


class _ByHazard(Distribution):
    """A law whose tails and quantiles follow from its cumulative hazard."""

    # Whether H is -log P(X ≤ x) instead, and falls as x grows.
    _is_mirrored: ClassVar[bool] = False

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        """H and log H at x."""
        raise NotImplementedError

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        """The inverse of `_hazard`."""
        raise NotImplementedError

    @property
    def support(self) -> tuple[Numbers, Numbers]:
        return 0.0, math.inf

    def _orient(self, first: Array, second: Array) -> Tails:
        """From the lower and upper tail of H(X) to those of X, or back again."""
        return (second, first) if self._is_mirrored else (first, second)

    @branching
    def log_tails(self, x: Array) -> Tails:
        hazard, log_hazard = self._hazard(x)
        log_within = jnp.where(_is_negligible(log_hazard), log_hazard, log1mexp(-hazard))
        return self._orient(log_within, -hazard)

    @elementwise
    def _plain_tails(self, x: Array) -> Tails:
        hazard, _ = self._hazard(x)
        beyond = jnp.exp(-hazard)
        within = jnp.where(hazard < 1, -jnp.expm1(-hazard), 1 - beyond)
        return extend_plain_tails(self, x, self._orient(within, beyond))

    def quantile(self, lower: Array, upper: Array) -> Array:
        hazard = exponential_quantile(Uniforms(*self._orient(lower, upper)))
        return self._from_hazard(hazard, jnp.log(hazard))

    @elementwise
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_within, log_beyond = self._orient(*complete_tails(log_lower, log_upper))
        log_hazard = jnp.where(_is_negligible(log_within), log_within, jnp.log(-log_beyond))
        return self._from_hazard(-log_beyond, log_hazard)


class Exponential(_ByHazard):
    """The exponential law, with P(X > x) = exp(-rate x) for x ≥ 0.

    Args:
        rate: one over the mean.

    >>> print(mc.Exponential(4.0).mean)
    0.25
    """

    rate: Positive

    def __init__(self, rate: Numbers = 1) -> None:
        self._set_parameters(rate=rate)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        """As a gamma law, for `kl_divergence`."""
        return jnp.ones((), self.rate.dtype), self.rate

    @branching
    def log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        return self.rate * x, jnp.log(self.rate) + jnp.log(x)

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        return hazard / self.rate

    def moments(self) -> tuple[Array, Array]:
        mean = 1 / self.rate
        return mean, mean**2

    def _entropy(self) -> Array:
        return 1 - jnp.log(self.rate)


class Rayleigh(_ByHazard):
    """The Rayleigh law, with P(X > x) = exp(-x² / (2 scale²)) for x ≥ 0.

    Args:
        scale: the mode.

    >>> print(f"{mc.Rayleigh(2.0).sf(2.0):.4f}")
    0.6065
    """

    scale: Positive

    def __init__(self, scale: Numbers = 1) -> None:
        self._set_parameters(scale=scale)

    @branching
    def log_density(self, x: Array) -> Array:
        hazard, _ = self._hazard(x)
        return log_ratio(x, self.scale) - jnp.log(self.scale) - hazard

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        z = divide(x, self.scale)
        return z / 2 * z, 2 * log_ratio(x, self.scale) - math.log(2)

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        root = jnp.where(_is_negligible(log_hazard), jnp.exp(log_hazard / 2), jnp.sqrt(hazard))
        return self.scale * math.sqrt(2) * root

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self.scale * rayleigh_quantile(Uniforms(lower, upper))

    _quantile_of_logs = _ByHazard._quantile_of_logs

    def moments(self) -> tuple[Array, Array]:
        return self.scale * math.sqrt(math.pi / 2), self.scale**2 * (2 - math.pi / 2)

    def _entropy(self) -> Array:
        return 1 + (np.euler_gamma - math.log(2)) / 2 + jnp.log(self.scale)


class Weibull(_ByHazard):
    """The Weibull law, with P(X > x) = exp(-(x / scale)^concentration) for x ≥ 0.

    Args:
        scale: the width, which is positive.
        concentration: the shape parameter, which is positive.

    >>> print(f"{mc.Weibull(2.0, 0.5).mean:.3f}")
    4.000
    """

    scale: Positive
    concentration: Positive

    def __init__(self, scale: Numbers, concentration: Numbers) -> None:
        self._set_parameters(scale=scale, concentration=concentration)

    @branching
    def log_density(self, x: Array) -> Array:
        k = self.concentration
        log_power = jnp.where((k == 1) & (x == 0), 0, (k - 1) * log_ratio(x, self.scale))
        # At 0 the hazard is 0, but for k = 1 it has a slope that its logarithm cannot show.
        hazard_at_zero = jnp.where(k == 1, x / self.scale, 0)
        hazard = jnp.where(x == 0, hazard_at_zero, _ratio_power(x, self.scale, k))
        return log_ratio(k, self.scale) + log_power - hazard

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        k = self.concentration
        return _ratio_power(x, self.scale, k), k * log_ratio(x, self.scale)

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        return scaled_exp(self.scale, log_hazard / self.concentration)

    def moments(self) -> tuple[Array, Array]:
        inverse_shape = 1 / self.concentration
        mean = scaled_exp(self.scale, special.gammaln(1 + inverse_shape))
        return mean, mean**2 * jnp.expm1(_log_moment_ratio(inverse_shape))

    def _entropy(self) -> Array:
        k = self.concentration
        return 1 + np.euler_gamma * (1 - 1 / k) + log_ratio(self.scale, k)


def _slope_in_x(x: Array, scale: Array, k: Array) -> Array:
    return k / scale * _ratio_power(x, scale, k - 1)


def _slope_in_scale(x: Array, scale: Array, k: Array) -> Array:
    return -k / scale * _ratio_power(x, scale, k)


def _slope_in_power(x: Array, scale: Array, k: Array) -> Array:
    return log_ratio(x, scale) * _ratio_power(x, scale, k)


# Differentiated through the logarithm, a second derivative next to 0 would cancel.
@with_partials(_slope_in_x, _slope_in_scale, _slope_in_power)
def _ratio_power(x: Array, scale: Array, k: Array) -> Array:
    """(x / scale)ᵏ."""
    return jnp.exp(k * log_ratio(x, scale))


def _log_moment_ratio(e: Array) -> Array:
    """log(E[X²] / E[X]²) = log Γ(1 + 2e) - 2 log Γ(1 + e), for the Weibull shape 1 / e."""
    direct = special.gammaln(1 + 2 * e) - 2 * special.gammaln(1 + e)
    # The two cancel for small e, as do the linear terms of their Taylor series. Each further term
    # gains a bit.
    n = np.arange(2, 26 if e.dtype == np.float32 else 56)
    coefficients = (-1) ** n * _zeta(n) * (2.0**n - 2) / n
    small = jnp.minimum(e, _WEIBULL_SERIES_BELOW)
    return jnp.where(e < _WEIBULL_SERIES_BELOW, small**2 * polynomial(coefficients, small), direct)


def _zeta(n: np.ndarray) -> np.ndarray:
    """Riemann's ζ(n) for n ≥ 2, by the Euler-Maclaurin formula."""
    head = (np.arange(1, _ZETA_TERMS) ** -n[:, None]).sum(1)
    tail = _ZETA_TERMS**-n * (_ZETA_TERMS / (n - 1) + 1 / 2 + n / (12 * _ZETA_TERMS))
    return head + tail


class Pareto(_ByHazard):
    """The Pareto law, with P(X > x) = (scale / x)^alpha for x ≥ scale.

    Its mean is infinite for alpha ≤ 1, and its variance for alpha ≤ 2.

    Args:
        scale: the least value, which is positive.
        alpha: the power of the tail, which is positive.

    >>> print(mc.Pareto(1.0, 3.0).mean)
    1.5
    """

    scale: Positive
    alpha: Positive

    def __init__(self, scale: Numbers, alpha: Numbers) -> None:
        self._set_parameters(scale=scale, alpha=alpha)

    @property
    def support(self) -> tuple[Array, float]:
        return self.scale, math.inf

    @branching
    def log_density(self, x: Array) -> Array:
        hazard, _ = self._hazard(x)
        return log_ratio(self.alpha, x) - hazard

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        hazard = self.alpha * log_ratio(x, self.scale)
        return hazard, jnp.log(hazard)

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        return scaled_exp(self.scale, hazard / self.alpha)

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        alpha = self.alpha
        mean = self.scale * (alpha / (alpha - 1))
        variance = (self.scale / (alpha - 1)) ** 2 * alpha / (alpha - 2)
        return jnp.where(alpha > 1, mean, jnp.inf), jnp.where(alpha > 2, variance, jnp.inf)

    def _entropy(self) -> Array:
        return 1 + 1 / self.alpha + log_ratio(self.scale, self.alpha)


class Gumbel(_ByHazard):
    """The law of maxima, with CDF exp(-exp(-z)) at z = (x - loc) / scale.

    Args:
        loc: the mode.
        scale: the width, which is positive.

    >>> print(f"{mc.Gumbel(0.0, 1.0).mean:.4f}")
    0.5772
    """

    loc: Finite
    scale: Positive
    support = (-math.inf, math.inf)
    _is_mirrored = True

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    @branching
    def log_density(self, x: Array) -> Array:
        hazard, log_hazard = self._hazard(x)
        return jnp.where(hazard == jnp.inf, -jnp.inf, log_hazard - hazard - jnp.log(self.scale))

    def _hazard(self, x: Array) -> tuple[Array, Array]:
        log_hazard = divide(self.loc - x, self.scale)
        return jnp.exp(log_hazard), log_hazard

    def _from_hazard(self, hazard: Array, log_hazard: Array) -> Array:
        return self.loc - self.scale * log_hazard

    def moments(self) -> tuple[Array, Array]:
        return self.loc + np.euler_gamma * self.scale, self.scale**2 * (math.pi**2 / 6)

    def _entropy(self) -> Array:
        return 1 + np.euler_gamma + jnp.log(self.scale)
