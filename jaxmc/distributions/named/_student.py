"""The laws whose tails fall as a power: Student's t and Cauchy's.

Their tails stay well within the floats where z = (x - loc) / scale, or its square, overflows. So
each formula hands over to the pure power law far out, and works in logs from there on.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._numerics import beta
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import divide, elementwise, with_partials
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import (
    LOG_HALF,
    LOG_SQRT_2PI,
    both_tails,
    log1mexp,
    log_ratio,
    scaled_exp,
    smaller_tail,
    swap_unless,
)
from jaxmc._numerics.series import quarter_sine
from jaxmc._numerics.stirling import digamma_rise, log1pmx, stirling_error
from jaxmc._variates.gamma import draw_t
from jaxmc._variates.inversion import cauchy_quantile
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions._protocol import branching
from jaxmc.distributions.named._symmetric import Symmetric, one_sided_abs

_LOG_PI = math.log(math.pi)
POWER_LAW_FROM = 1e9  # from here on, 1 is below float64's rounding of z²
_POWER_LAW_LOG_TAIL = -22  # about the log of Cauchy's tail at that z
_HEADROOM = 2**20  # a choice: z is held this far below the largest float, for the formulas' sake


class PowerTailed(Symmetric):
    """A symmetric law with a density ∝ (1 + z² / power)^(-(power + 1) / 2)."""

    _power: ClassVar[Any]  # the tails fall as z^-power
    _log_peak: ClassVar[Any]  # the log density of Z at 0

    def log_density(self, x: Array) -> Array:
        return self._log_density_of_ratio(x - self.loc, self.scale) - jnp.log(self.scale)

    def _log_density_of_ratio(self, offset: Array, scale: Array) -> Array:
        """The log density of Z at offset / scale, which may overflow."""
        power = _cap_df(self._power, offset.dtype).astype(offset.dtype)
        return self._log_peak - (power + 1) / 2 * _log1p_square(offset, scale, power)

    @branching
    def log_tails(self, x: Array) -> Tails:
        offset = x - self.loc
        z = divide(offset, self.scale)
        limit = _largest_z(x.dtype)
        is_far = abs(z) > limit
        z = jnp.where(is_far, jnp.sign(offset) * limit, z)
        log_excess = jnp.where(is_far, log_ratio(abs(offset), self.scale) - math.log(limit), 0)
        log_tail = self._standard_log_sf(one_sided_abs(z)) - self._power * log_excess
        return both_tails(log_tail, z < 0)

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        # A tail that is a pure power equals z × density / power.
        limit = jnp.asarray(_largest_z(log_tail.dtype), log_tail.dtype)
        log_density_at_limit = self._log_density_of_ratio(limit, jnp.ones_like(limit))
        log_tail_at_limit = log_density_at_limit + jnp.log(limit) - jnp.log(self._power)
        is_far = log_tail < log_tail_at_limit

        # Each side gets a harmless input where the other is used.
        near = self.scale * self._standard_isf_of_log(jnp.where(is_far, -1, log_tail))
        log_excess = jnp.where(is_far, log_tail_at_limit - log_tail, 0) / self._power
        far = scaled_exp(jnp.where(is_far, self.scale, 0) * limit, log_excess)
        return self.loc + jnp.where(is_lower, -1, 1) * jnp.where(is_far, far, near)


def _largest_z(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).max) / _HEADROOM


def _cap_df(df: Array | float, dtype: np.dtype) -> Array:
    """Beyond this cap the law is normal to rounding, and z² / df would underflow."""
    return jnp.minimum(df, np.finfo(dtype).max ** 0.65)


def _is_power_law(offset: Array, scale: Array, df: Array) -> Array:
    return abs(offset) > POWER_LAW_FROM * scale * jnp.sqrt(df)


@elementwise
def _slope_in_offset(offset: Array, scale: Array, df: Array) -> Array:
    inverse_width = divide(df**-0.5, scale)
    root = offset * inverse_width
    is_far = _is_power_law(offset, scale, df)
    numerator = jnp.where(is_far, 2, 2 * root * inverse_width)
    return divide(numerator, jnp.where(is_far, offset, 1 + root * root))


def _slope_in_scale(offset: Array, scale: Array, df: Array) -> Array:
    return -offset * _slope_in_offset(offset, scale, df) * (1 / scale)


def _slope_in_df(offset: Array, scale: Array, df: Array) -> Array:
    return -offset * _slope_in_offset(offset, scale, df) * (0.5 / df)


@with_partials(_slope_in_offset, _slope_in_scale, _slope_in_df)
def _log1p_square(offset: Array, scale: Array, df: Array) -> Array:
    """log(1 + (offset / scale)² / df), from one logarithm, also where the square overflows."""
    root = divide(offset, scale) * df**-0.5
    square = root * root
    is_far = _is_power_law(offset, scale, df)
    argument = jnp.where(is_far, abs(offset), 1 + square)
    log_argument = jnp.log(argument)
    # This restores what rounding took from 1 + square.
    correction = jnp.where(argument < 2, (square - (argument - 1)) * (2 - argument), 0)
    far = 2 * (log_argument - (jnp.log(scale) + jnp.log(df) / 2))
    return jnp.where(is_far, far, log_argument + correction)


class Cauchy(PowerTailed):
    """The Cauchy law, with density 1 / (π scale (1 + z²)) at z = (x - loc) / scale.

    It has no mean or variance: both are NaN.

    Args:
        loc: the median.
        scale: half the distance between the quartiles.

    >>> print(f"{mc.Cauchy(0.0, 5.0).cdf(5.0):.2f}")
    0.75
    """

    _power = 1.0
    _log_peak = -_LOG_PI

    def _standard_quantile(self, u: Uniforms) -> Array:
        return cauchy_quantile(u)

    def _standard_log_sf(self, z: Array) -> Array:
        far = -jnp.log(z) - _LOG_PI
        return jnp.where(z > POWER_LAW_FROM, far, jnp.log(jnp.arctan2(1, z) / math.pi))

    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        is_far = log_tail < _POWER_LAW_LOG_TAIL
        near = 1 / jnp.tan(math.pi * jnp.exp(jnp.where(is_far, _POWER_LAW_LOG_TAIL, log_tail)))
        return jnp.where(is_far, jnp.exp(-log_tail - _LOG_PI), near)

    def moments(self) -> tuple[Array, Array]:
        return nan_if_invalid(self.loc, False), nan_if_invalid(self.scale, False)

    def _entropy(self) -> Array:
        return math.log(4 * math.pi) + jnp.log(self.scale)


class HalfCauchy(Distribution):
    """The law of |X| for X ~ Cauchy(0, scale). Its mean and variance are infinite.

    Args:
        scale: the median.

    >>> print(f"{mc.HalfCauchy(5.0).cdf(5.0):.2f}")
    0.50
    """

    scale: Positive
    support = (0.0, math.inf)

    def __init__(self, scale: Numbers = 1) -> None:
        self._set_parameters(scale=scale)

    def log_density(self, x: Array) -> Array:
        return Cauchy(0, self.scale).log_density(x) - LOG_HALF

    @branching
    def log_tails(self, x: Array) -> Tails:
        # X / scale has the law of its own reciprocal, so one formula serves both tails.
        log_z = log_ratio(x, self.scale)
        is_lower = log_z < 0
        tangent = jnp.where(is_lower, divide(x, self.scale), divide(self.scale, x))
        log_tangent = jnp.where(is_lower, log_z, -log_z)
        is_small = tangent < 1 / POWER_LAW_FROM
        log_angle = jnp.where(is_small, log_tangent, jnp.log(jnp.arctan(tangent)))
        return both_tails(log_angle + math.log(2 / math.pi), is_lower)

    def quantile(self, lower: Array, upper: Array) -> Array:
        tail, is_lower = smaller_tail(lower, upper)
        sine = quarter_sine(tail)
        cosine = quarter_sine(1 - tail)
        return self.scale * divide(*swap_unless(is_lower, sine, cosine))

    @elementwise
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        log_angle = log_tail + math.log(math.pi / 2)
        far = scaled_exp(self.scale, jnp.where(is_lower, log_angle, -log_angle))
        near = self.quantile(jnp.exp(log_lower), jnp.exp(log_upper))
        return jnp.where(log_tail < _POWER_LAW_LOG_TAIL, far, near)

    def moments(self) -> tuple[Array, Array]:
        infinite = jnp.full_like(self.scale, np.inf)
        return infinite, infinite

    def _entropy(self) -> Array:
        return math.log(2 * math.pi) + jnp.log(self.scale)


class StudentT(PowerTailed):
    """Student's law, with density ∝ (1 + z² / df)^(-(df + 1) / 2) at z = (x - loc) / scale.

    Its mean is NaN for df ≤ 1. Its variance is infinite for 1 < df ≤ 2, and NaN below.

    Args:
        df: the degrees of freedom, which are positive.
        loc: the centre.
        scale: the width, which is positive.

    >>> print(f"{mc.StudentT(10).icdf(0.975):.3f}")
    2.228
    """

    df: Concentration

    def __init__(self, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_t(bits.elements(self.batch_shape), self.df)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))

    _quantile_of_logs = PowerTailed._quantile_of_logs

    @property
    def _power(self) -> Array:
        return self.df

    @property
    def _log_peak(self) -> Array:
        # log Γ(a + ½) - log Γ(a) - ½ log a, by Stirling's formula with its error.
        a = self.df / 2
        log_gamma_ratio = a * log1pmx(0.5 / a) + stirling_error(a + 0.5) - stirling_error(a)
        return log_gamma_ratio - LOG_SQRT_2PI

    def _as_beta(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The shapes of the beta law of df / (df + Z²), and the z at that law's centre."""
        df = _cap_df(self.df.astype(dtype), dtype)
        return df / 2, jnp.full((), 0.5, dtype), jnp.sqrt(df / at_least_one(df / 2))

    def _standard_log_sf(self, z: Array) -> Array:
        a, b, centre = self._as_beta(z.dtype)
        log_both_tails = BetaPoint.from_offset(a, b, -2 * log_ratio(z, centre)).tails().log_lower
        # The offset is singular at 0, where the tail is a straight line.
        linear = jnp.log1p(-2 * jnp.exp(self._log_peak) * z)
        return LOG_HALF + jnp.where(z < _flat_within(centre), linear, log_both_tails)

    @elementwise
    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        a, b, centre = self._as_beta(log_tail.dtype)
        log_both_tails = jnp.where(log_tail > LOG_HALF, 0, log_tail - LOG_HALF)
        linear = -jnp.expm1(log_both_tails) / (2 * jnp.exp(self._log_peak))
        is_flat = linear < _flat_within(centre)

        log_both_tails = jnp.where(is_flat, LOG_HALF, log_both_tails)  # so that the search ends
        offset = beta.quantile_offset(a, b, log_both_tails, log1mexp(log_both_tails))
        return jnp.where(is_flat, linear, centre * jnp.exp(-offset / 2))

    def moments(self) -> tuple[Array, Array]:
        return student_moments(self.df, self.loc, self.scale)

    def _entropy(self) -> Array:
        a = self.df / 2
        return (a + 0.5) * digamma_rise(a, 0.5) - self._log_peak + jnp.log(self.scale)


def _flat_within(centre: Array) -> Array:
    """How far from 0 the density of Student's law is constant to rounding."""
    return centre * np.finfo(centre.dtype).eps ** 0.5


@elementwise
def student_moments(df: Array, loc: Array, scale: Array) -> tuple[Array, Array]:
    finite_variance = scale**2 * (df / (df - 2))
    variance = jnp.where(df > 2, finite_variance, jnp.where(df > 1, jnp.inf, jnp.nan))
    return nan_if_invalid(loc, df > 1), variance
