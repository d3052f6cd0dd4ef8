"""The gamma law, and the laws built from it."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Numbers
from jaxmc._numerics import beta, gamma
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import (
    LOG_ROOT_TAU,
    complete_tails,
    log_ratio,
    scaled_exp,
)
from jaxmc._numerics.stirling import digamma_gap, digamma_rise, stirling_error
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.gamma import draw_beta, draw_scaled_gamma
from jaxmc.distributions._families import Continuous
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions._slopes import either, over

_MODERATE = 100  # shapes up to which a density needs no series near its mode


def _gamma_point(a: Array, rate: Array, x: Array) -> GammaPoint:
    z, apart = rate * x, jnp.log(rate) + jnp.log(x)
    log_z = with_derivatives(jnp.where((z > 1e-30) & (z < 1e30), jnp.log(z), apart), apart)
    return GammaPoint(a, z, log_z, residual(a, rate, x))


def _log_scaled(x: Array, rate: Array, centre: Array) -> tuple[Array, Array]:
    """x rate / centre and its log, from one logarithm, also where the product is out of range."""
    ratio = x * divide(rate, centre)
    fits = (ratio > 1e-30) & (ratio < 1e30)
    return ratio, jnp.log(jnp.where(fits, ratio, x)) + jnp.where(fits, 0, log_ratio(rate, centre))


def _times(power: Array, log: Array) -> Array:
    return jnp.where(power == 0, 0, power * log)


def gamma_entropy(a: Array) -> Array:
    """Of Gamma(a, 1), from Stirling's formula with its error."""
    return jnp.log(a) / 2 + LOG_ROOT_TAU + stirling_error(a) + (a - 1) * digamma_gap(a)


def dirichlet_entropy(a: Array) -> Array:
    """That of the gammas, less that of their sum and of its Jacobian."""
    total = a.sum(-1)
    jacobian = (a.shape[-1] - 1) * (jnp.log(total) - digamma_gap(total))
    return gamma_entropy(a).sum(-1) - gamma_entropy(total) - jacobian


class _GammaFamily(Continuous):
    _shape_and_rate: ClassVar[Any]
    support = (0.0, math.inf)

    def _draw(self, bits: Bits) -> Array:
        return draw_scaled_gamma(bits.elements(self.batch_shape), *self._shape_and_rate)

    def log_density(self, x: Array) -> Array:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        return _gamma_point(a, rate, x).log_density() + jnp.log(rate)

    def _by_formula(self, x: Array) -> Array:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        centre = at_least_one(a)

        def quick(x: Array) -> Array:
            ratio, log = _log_scaled(x, rate, centre)
            peak = GammaPoint(a, centre, jnp.log(centre), a - centre).log_density() + jnp.log(rate)
            return _times(a - 1, log) + centre * (1 - ratio) + peak

        return either(self, (a <= _MODERATE) & (rate > 1e-30), quick, x)

    def _slope(self, name: str, x: Array) -> Array:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        if name in ("x", "rate"):
            return over(a - 1, x) - rate if name == "x" else divide(a, rate) - x
        return (_log_scaled(x, rate, a)[1] + digamma_gap(a)) * (0.5 if name == "df" else 1)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        return _gamma_point(a, rate, x).tails()[:2]

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, rate = (value.astype(log_lower.dtype) for value in self._shape_and_rate)
        offset = gamma.quantile_offset(a, *complete_tails(log_lower, log_upper))
        return scaled_exp(at_least_one(a) / rate, offset)

    def moments(self) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate
        return a / rate, a / rate / rate

    def _entropy(self) -> Array:
        a, rate = self._shape_and_rate
        return gamma_entropy(a) - jnp.log(rate)


class Gamma(_GammaFamily):
    """The gamma law, with density rateᵃ xᵃ⁻¹ exp(-rate x) / Γ(a) for a = concentration.

    The second argument is a rate: SciPy's and NumPy's scale is 1 / rate.

    Args:
        concentration: the shape parameter, which is positive.
        rate: one over the scale.

    >>> print(f"{mc.Gamma(2.5).icdf(0.95):.4f}")
    5.5352
    """

    concentration: Concentration
    rate: Positive

    def __init__(self, concentration: Numbers, rate: Numbers = 1) -> None:
        self._set_parameters(concentration=concentration, rate=rate)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.concentration, self.rate


class ChiSquared(_GammaFamily):
    """The law of a sum of `df` squared standard normals: Gamma(df / 2, 1 / 2).

    Args:
        df: the degrees of freedom, which are positive.

    >>> print(f"{mc.ChiSquared(1).isf(0.05):.3f}")
    3.841
    """

    df: Concentration

    def __init__(self, df: Numbers) -> None:
        self._set_parameters(df=df)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.df / 2, jnp.full((), 0.5, self.df.dtype)


class InverseGamma(Continuous):
    """The law of 1 / X for X ~ Gamma(a, scale), with density scaleᵃ x⁻ᵃ⁻¹ exp(-scale / x) / Γ(a).

    Args:
        concentration: a. The mean is infinite for a ≤ 1, and the variance for a ≤ 2.
        scale: as in SciPy's `invgamma`. NumPyro calls it `rate`.

    >>> print(mc.InverseGamma(3.0, 4.0).mean)
    2.0
    """

    concentration: Concentration
    scale: Positive
    support = (0.0, math.inf)

    def __init__(self, concentration: Numbers, scale: Numbers = 1) -> None:
        self._set_parameters(concentration=concentration, scale=scale)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        """Of the reciprocal."""
        return self.concentration, self.scale

    def _draw(self, bits: Bits) -> Array:
        reciprocal = draw_scaled_gamma(bits.elements(self.batch_shape), *self._shape_and_rate)
        return divide(jnp.ones_like(reciprocal), reciprocal)

    def _point(self, x: Array) -> GammaPoint:
        a, scale = (value.astype(x.dtype) for value in self._shape_and_rate)
        z = divide(scale, x)
        gap = jnp.where(abs(a - z) < a / 2, -divide(residual(scale, a, x), x), a - z)
        return GammaPoint(a, z, log_ratio(scale, x), gap)

    def log_density(self, x: Array) -> Array:
        return jnp.where(x > 0, self._point(x).log_kernel() - jnp.log(x), -np.inf)

    def _slope(self, name: str, x: Array) -> Array:
        a, _, log_z, gap = self._point(x)
        if name == "concentration":
            return log_z - jnp.log(a) + digamma_gap(a)
        return divide(-gap - 1, x) if name == "x" else divide(a, self.scale) - 1 / x

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        point = self._point(x)
        tails, overflows = point.tails(), point.z == np.inf
        return jnp.where(overflows, -np.inf, tails.log_upper), jnp.where(
            overflows, 0, tails.log_lower
        )

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, scale = (value.astype(log_lower.dtype) for value in self._shape_and_rate)
        offset = gamma.quantile_offset(a, *complete_tails(log_upper, log_lower))
        return scaled_exp(scale / at_least_one(a), -offset)

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        a, mean = self.concentration, self.scale / (self.concentration - 1)
        return jnp.where(a > 1, mean, np.inf), jnp.where(a > 2, mean * (mean / (a - 2)), np.inf)

    def _entropy(self) -> Array:
        a = self.concentration
        return gamma_entropy(a) - 2 * (jnp.log(a) - digamma_gap(a)) + jnp.log(self.scale)


class Beta(Continuous):
    """The beta law, with density xᵃ⁻¹ (1 - x)ᵇ⁻¹ / B(a, b) between 0 and 1.

    Args:
        a: the first shape parameter, which is positive.
        b: the second shape parameter, which is positive.

    >>> print(f"{mc.Beta(2.0, 5.0).cdf(0.5):.4f}")
    0.8906
    """

    a: Concentration
    b: Concentration
    support = (0.0, 1.0)

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._set_parameters(a=a, b=b)

    def _draw(self, bits: Bits) -> Array:
        return draw_beta(bits.elements(self.batch_shape), self.a, self.b)

    def _point(self, x: Array) -> BetaPoint:
        return BetaPoint.at(self.a.astype(x.dtype), self.b.astype(x.dtype), x)

    def log_density(self, x: Array) -> Array:
        return self._point(x).log_density()

    def _by_formula(self, x: Array) -> Array:
        a, b = self.a.astype(x.dtype), self.b.astype(x.dtype)
        centre = at_least_one(a) / (at_least_one(a) + at_least_one(b))

        def quick(x: Array) -> Array:
            # Each log is taken beside its own linear term, so that the rounding of a ratio cancels.
            left, right = x * (1 / centre), (1 - x) * (1 / (1 - centre))
            value = _times(a - 1, jnp.log(left) - (left - 1)) + _times(
                b - 1, jnp.log(right) - (right - 1)
            )
            tilt = (a - 1) / centre - (b - 1) / (1 - centre)
            return value + tilt * (x - centre) + self._point(centre).log_density()

        return either(self, jnp.maximum(a, b) <= _MODERATE, quick, x)

    def _slope(self, name: str, x: Array) -> Array:
        a, b = self.a.astype(x.dtype), self.b.astype(x.dtype)
        if name == "x":
            return over(a - 1, x) - over(b - 1, 1 - x)
        return (
            jnp.log(x) + digamma_rise(a, b) if name == "a" else jnp.log1p(-x) + digamma_rise(b, a)
        )

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._point(x).tails()[:2]

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, b = self.a.astype(log_lower.dtype), self.b.astype(log_lower.dtype)
        offset = beta.quantile_offset(a, b, *complete_tails(log_lower, log_upper))
        return elementwise(lambda *x: BetaPoint.from_offset(*x).x)(a, b, offset)

    def moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, self.a / total * (self.b / total) / (total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(jnp.stack(jnp.broadcast_arrays(self.a, self.b), -1))
