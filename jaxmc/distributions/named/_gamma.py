"""The gamma law, and the laws built from it."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import poison
from jaxmc._core.types import Numbers
from jaxmc._numerics import beta, gamma
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import divide, elementwise, with_partials
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import (
    LOG_HALF,
    LOG_ROOT_TAU,
    complete_tails,
    log1mexp,
    log1p_square,
    log_ratio,
    scaled_exp,
)
from jaxmc._numerics.stirling import digamma_gap, log1pmx, stirling_error
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.gamma import draw_beta, draw_scaled_gamma, draw_t
from jaxmc.distributions._base import Continuous
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions.named._symmetric import PowerTailed


def _gamma_point(a: Array, rate: Array, x: Array) -> GammaPoint:
    z, apart = rate * x, jnp.log(rate) + jnp.log(x)
    log_z = with_derivatives(jnp.where((z > 1e-30) & (z < 1e30), jnp.log(z), apart), apart)
    return GammaPoint(a, z, log_z, residual(a, rate, x))


@with_partials(
    lambda a, rate, x: log_ratio(x, a / rate) + digamma_gap(a),
    lambda a, rate, x: divide(residual(a, rate, x), rate),
    lambda a, rate, x: _over(a - 1, x) - rate,
)
def _gamma_log_density(a: Array, rate: Array, x: Array) -> Array:
    return _gamma_point(a, rate, x).log_density() + jnp.log(rate)


def _over(power: Array, x: Array) -> Array:
    """The slope of power × log x, where 0 × log 0 is 0."""
    return divide(power, jnp.where((power == 0) & (x == 0), 1, x))


@with_partials(
    lambda a, b, x: log_ratio(x, a / (a + b)) + (digamma_gap(a) - digamma_gap(a + b)),
    lambda a, b, x: _log_rest(x, a, b) + (digamma_gap(b) - digamma_gap(a + b)),
    lambda a, b, x: _over(a - 1, x) - _over(b - 1, 1 - x),
)
def _beta_log_density(a: Array, b: Array, x: Array) -> Array:
    return BetaPoint.at(a, b, x).log_density()


def _log_rest(x: Array, a: Array, b: Array) -> Array:
    """log((1 - x) (a + b) / b)."""
    return jnp.log1p(-x) + jnp.log1p(a / b)


class _GammaFamily(Continuous):
    _shape_and_rate: ClassVar[Any]
    support = (0.0, math.inf)

    def _draw(self, bits: Bits) -> Array:
        return draw_scaled_gamma(bits.elements(self.batch_shape), *self._shape_and_rate)

    def log_density(self, x: Array) -> Array:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        return _gamma_log_density(a, rate, x)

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


class Gamma(_GammaFamily):
    """The gamma law, with density rateᵃ xᵃ⁻¹ exp(-rate x) / Γ(a) for a = concentration.

    The second argument is a rate: SciPy's and NumPy's scale is 1 / rate.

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

    >>> print(f"{mc.ChiSquared(1).isf(0.05):.3f}")
    3.841
    """

    df: Concentration

    def __init__(self, df: Numbers) -> None:
        self._set_parameters(df=df)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.df / 2, jnp.full((), 0.5, self.df.dtype)


class Beta(Continuous):
    """The beta law, with density xᵃ⁻¹ (1 - x)ᵇ⁻¹ / B(a, b) between 0 and 1.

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
        return _beta_log_density(self.a.astype(x.dtype), self.b.astype(x.dtype), x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._point(x).tails()[:2]

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, b = self.a.astype(log_lower.dtype), self.b.astype(log_lower.dtype)
        offset = beta.quantile_offset(a, b, *complete_tails(log_lower, log_upper))
        return elementwise(lambda *x: BetaPoint.from_offset(*x).x)(a, b, offset)

    def moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, self.a / total * (self.b / total) / (total + 1)


class StudentT(PowerTailed):
    """Student's law, with density ∝ (1 + z² / df)^(-(df + 1) / 2) at z = (x - loc) / scale.

    Its mean is NaN for df ≤ 1. Its variance is infinite for 1 < df ≤ 2, and NaN below.

    >>> print(f"{mc.StudentT(10).icdf(0.975):.3f}")
    2.228
    """

    df: Concentration

    def __init__(self, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_t(bits.elements(self.batch_shape), self.df)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._invert_logs(jnp.log(lower), jnp.log(upper))

    @property
    def _power(self) -> Array:
        return self.df

    @property
    def _log_peak(self) -> Array:
        """The log density of Z at 0, from Stirling's formula with its error."""
        a = self.df / 2
        ratio = a * log1pmx(0.5 / a) + stirling_error(a + 0.5) - stirling_error(a)
        return ratio - LOG_ROOT_TAU

    def _standard_log_prob(self, z: Array) -> Array:
        root, power = z / jnp.sqrt(self.df), (self.df + 1) / 2
        # With a huge df the square may underflow, and with a tiny one the root may overflow.
        fall = jnp.where(
            abs(root) < 1e-9, (1 + 1 / self.df) / 2 * z * z, power * log1p_square(root)
        )
        far = 2 * power * log_ratio(abs(z), jnp.sqrt(self.df))
        return self._log_peak - jnp.where(abs(root) > 1e9, far, fall)

    def _as_beta(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The shapes of the beta law of df / (df + Z²), and the z at that law's centre."""
        # Further on, the law is normal to rounding and z² / df would underflow.
        df = jnp.minimum(self.df.astype(dtype), np.finfo(dtype).max ** 0.65)
        return df / 2, jnp.full((), 0.5, dtype), jnp.sqrt(df / at_least_one(df / 2))

    def _log_tail(self, z: Array) -> Array:
        a, b, centre = self._as_beta(z.dtype)
        beyond = BetaPoint.from_offset(a, b, -2 * log_ratio(z, centre)).tails().log_lower
        # The offset is singular at 0, where the tail is a straight line.
        linear = jnp.log1p(-2 * jnp.exp(self._log_peak) * z)
        return LOG_HALF + jnp.where(z < _flat_within(centre), linear, beyond)

    @elementwise
    def _tail_quantile(self, log_tail: Array) -> Array:
        a, b, centre = self._as_beta(log_tail.dtype)
        beyond = jnp.where(log_tail > LOG_HALF, 0, log_tail - LOG_HALF)
        linear = -jnp.expm1(beyond) / (2 * jnp.exp(self._log_peak))
        flat = linear < _flat_within(centre)
        beyond = jnp.where(flat, LOG_HALF, beyond)
        offset = beta.quantile_offset(a, b, beyond, log1mexp(beyond))
        return jnp.where(flat, linear, centre * jnp.exp(-offset / 2))

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        finite = self.scale**2 * (self.df / (self.df - 2))
        variance = jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))
        return poison(self.loc, self.df > 1), variance


def _flat_within(centre: Array) -> Array:
    """How far from 0 the density of Student's law is constant to rounding."""
    return centre * np.finfo(centre.dtype).eps ** 0.5
