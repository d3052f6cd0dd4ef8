"""The laws whose tails fall as a power: Student's t and Cauchy's."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._numerics import beta
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import divide, elementwise, with_partials
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import (
    LOG_HALF,
    LOG_ROOT_TAU,
    both_tails,
    in_order,
    log1mexp,
    log_ratio,
    scaled_exp,
    smaller_tail,
)
from jaxmc._numerics.series import quarter_sine
from jaxmc._numerics.stirling import digamma_rise, log1pmx, stirling_error
from jaxmc._variates.gamma import draw_t
from jaxmc._variates.inversion import cauchy_quantile
from jaxmc.distributions._families import Continuous
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions.named._symmetric import Symmetric

_LOG_PI = math.log(math.pi)


class PowerTailed(Symmetric):
    """A symmetric law whose tails fall as z^-`_power`. It goes on where z itself would overflow."""

    _power: ClassVar[Any]
    _log_peak: ClassVar[Any]  # the log density of Z at 0

    def _shortened(self, x: Array) -> tuple[Array, Array]:
        """z, held within a limit, and the log of the factor by which it is beyond that."""
        z, limit = divide(x - self.loc, self.scale), _far(x)
        beyond = log_ratio(abs(x - self.loc), self.scale) - math.log(limit)
        far = abs(z) > limit
        return jnp.where(far, jnp.sign(x - self.loc) * limit, z), jnp.where(far, beyond, 0)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        z, beyond = self._shortened(x)
        return both_tails(self._log_tail(jnp.where(z < 0, -z, z)) - self._power * beyond, z < 0)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, below = smaller_tail(log_lower, log_upper)
        # Where the tail is this small, it is c z^-power.
        far = jnp.asarray(_far(log_tail), log_tail.dtype)
        at_far = self._log_density_at(far, jnp.ones_like(far)) + jnp.log(far) - jnp.log(self._power)
        is_far = log_tail < at_far
        near = self.scale * self._tail_quantile(jnp.where(is_far, -1, log_tail))
        beyond = jnp.where(is_far, at_far - log_tail, 0) / self._power
        distance = scaled_exp(jnp.where(is_far, self.scale, 0) * far, beyond)
        return self.loc + jnp.where(below, -1, 1) * jnp.where(is_far, distance, near)

    def log_density(self, x: Array) -> Array:
        return self._log_density_at(x - self.loc, self.scale) - jnp.log(self.scale)

    def _log_density_at(self, offset: Array, scale: Array) -> Array:
        # Further on, the law is normal to rounding and z² / df would underflow.
        power = jnp.minimum(self._power, np.finfo(offset.dtype).max ** 0.65).astype(offset.dtype)
        return self._log_peak - (power + 1) / 2 * _log1p_square(offset, scale, power)

    _slope = Continuous._slope


def _far(x: Array) -> float:
    return float(np.finfo(x.dtype).max) / 2**20


def _root(offset: Array, scale: Array, df: Array) -> tuple[Array, Array]:
    """offset / (scale √df), and whether it is so large that 1 is nothing beside its square."""
    return divide(offset, scale) * df**-0.5, abs(offset) > 1e9 * scale * jnp.sqrt(df)


def _in_offset(offset: Array, scale: Array, df: Array) -> Array:
    inverse = divide(df**-0.5, scale)
    root, far = offset * inverse, _root(offset, scale, df)[1]
    return divide(jnp.where(far, 2, 2 * root * inverse), jnp.where(far, offset, 1 + root * root))


@with_partials(
    _in_offset,
    lambda offset, scale, df: -offset * _in_offset(offset, scale, df) * (1 / scale),
    lambda offset, scale, df: -offset * _in_offset(offset, scale, df) * (0.5 / df),
)
def _log1p_square(offset: Array, scale: Array, df: Array) -> Array:
    """log(1 + (offset / scale)² / df), from one logarithm, also where the square overflows."""
    root, far = _root(offset, scale, df)
    square = root * root
    rounded = jnp.where(far, abs(offset), 1 + square)
    value = jnp.log(rounded)
    # The last term restores what rounding took from 1 + square.
    near = value + jnp.where(rounded < 2, (square - (rounded - 1)) * (2 - rounded), 0)
    return jnp.where(far, 2 * (value - (jnp.log(scale) + jnp.log(df) / 2)), near)


class Cauchy(PowerTailed):
    """The Cauchy law, with density 1 / (π scale (1 + z²)) at z = (x - loc) / scale.

    It has no mean or variance: both are NaN.

    Args:
        loc: the median.
        scale: half the distance between the quartiles.

    >>> print(f"{mc.Cauchy(0.0, 5.0).cdf(5.0):.2f}")
    0.75
    """

    _log_peak, _standard_entropy = -_LOG_PI, math.log(4 * math.pi)
    _power, _standard_quantile = 1.0, staticmethod(cauchy_quantile)

    def _log_tail(self, z: Array) -> Array:
        return jnp.where(z > 1e9, -jnp.log(z) - _LOG_PI, jnp.log(jnp.arctan2(1, z) / math.pi))

    def _tail_quantile(self, log_tail: Array) -> Array:
        far = log_tail < -22
        near = 1 / jnp.tan(math.pi * jnp.exp(jnp.where(far, -22, log_tail)))
        return jnp.where(far, jnp.exp(-log_tail - _LOG_PI), near)

    def moments(self) -> tuple[Array, Array]:
        return nan_if_invalid(self.loc, False), nan_if_invalid(self.scale, False)


class HalfCauchy(Continuous):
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

    @property
    def _unfolded(self) -> Cauchy:
        return Cauchy(0, self.scale)

    def log_density(self, x: Array) -> Array:
        return self._unfolded.log_density(x) - LOG_HALF

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """X / scale has the law of its own reciprocal, so one formula serves both tails."""
        log_z = log_ratio(x, self.scale)
        below = log_z < 0
        z = jnp.where(below, divide(x, self.scale), divide(self.scale, x))
        log_angle = jnp.where(z < 1e-9, jnp.where(below, log_z, -log_z), jnp.log(jnp.arctan(z)))
        return both_tails(log_angle + math.log(2 / math.pi), below)

    def quantile(self, lower: Array, upper: Array) -> Array:
        tail, below = smaller_tail(lower, upper)
        near, far = quarter_sine(tail), quarter_sine(1 - tail)
        return self.scale * divide(*in_order(below, near, far))

    @elementwise
    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, below = smaller_tail(log_lower, log_upper)
        log_angle = log_tail + math.log(math.pi / 2)
        remote = scaled_exp(self.scale, jnp.where(below, log_angle, -log_angle))
        return jnp.where(
            log_tail < -22, remote, self.quantile(jnp.exp(log_lower), jnp.exp(log_upper))
        )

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

    @property
    def _standard_entropy(self) -> Array:
        a = self.df / 2
        return (a + 0.5) * digamma_rise(a, 0.5) - self._log_peak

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
        return nan_if_invalid(self.loc, self.df > 1), variance


def _flat_within(centre: Array) -> Array:
    """How far from 0 the density of Student's law is constant to rounding."""
    return centre * np.finfo(centre.dtype).eps ** 0.5
