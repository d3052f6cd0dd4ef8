"""The gamma law, the chi-squared law and the law of a gamma's reciprocal.

The special functions are in `_numerics/gamma.py`. A fit evaluates the density at many points for
one pair of parameters, so the density has a quicker formula for that case, and slopes of its own.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Numbers
from jaxmc._numerics import gamma
from jaxmc._numerics.elementwise import divide, elementwise, with_partials
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import LOG_SQRT_2PI, complete_tails, log_ratio, scaled_exp
from jaxmc._numerics.stirling import digamma_gap, stirling_error
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.gamma import draw_scaled_gamma
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions._protocol import branching, finite_slopes
from jaxmc.distributions.named._powers import log_power, log_power_slope

# A choice: up to this shape, a density meets the manual's bound with no series near its mode.
MODERATE_SHAPE = 100
# Between these, a product is safely within the range of float32.
_LEAST_SAFE = 1e-30
_MOST_SAFE = 1e30


class _GammaFamily(Distribution):
    """A gamma law, whose shape and rate a subclass finds from its own parameters."""

    support = (0.0, math.inf)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _draw(self, bits: Bits) -> Array:
        return draw_scaled_gamma(bits.elements(self.batch_shape), *self._shape_and_rate)

    @finite_slopes
    def log_density(self, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, self._dtype))
        a, rate = _as_type(self._shape_and_rate, x.dtype)
        return _log_density(a, rate, x)

    @branching
    def log_tails(self, x: Array) -> Tails:
        a, rate = _as_type(self._shape_and_rate, x.dtype)
        tails = _gamma_point(a, rate, x).tails()
        return tails.log_lower, tails.log_upper

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, rate = _as_type(self._shape_and_rate, log_lower.dtype)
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


def gamma_entropy(a: Array) -> Array:
    """Of Gamma(a, 1), from Stirling's formula with its error."""
    return jnp.log(a) / 2 + LOG_SQRT_2PI + stirling_error(a) + (a - 1) * digamma_gap(a)


def _as_type(parameters: tuple[Array, Array], dtype: np.dtype) -> tuple[Array, Array]:
    first, second = parameters
    return first.astype(dtype), second.astype(dtype)


def _gamma_point(a: Array, rate: Array, x: Array) -> GammaPoint:
    z = rate * x
    # The log of the product is the more exact, where the product is in range.
    sum_of_logs = jnp.log(rate) + jnp.log(x)
    log_z = jnp.where((z > _LEAST_SAFE) & (z < _MOST_SAFE), jnp.log(z), sum_of_logs)
    return GammaPoint(a, z, with_derivatives(log_z, sum_of_logs), residual(a, rate, x))


def _scaled_with_log(x: Array, rate: Array, centre: Array) -> tuple[Array, Array]:
    """x rate / centre and its log, from one logarithm, also where the product is out of range."""
    ratio = x * divide(rate, centre)
    fits = (ratio > _LEAST_SAFE) & (ratio < _MOST_SAFE)
    return ratio, jnp.log(jnp.where(fits, ratio, x)) + jnp.where(fits, 0, log_ratio(rate, centre))


def _is_impossible(a: Array, x: Array) -> Array:
    """Where the log density is -inf, and so must have the derivative 0."""
    return (x < 0) | (x == np.inf) | ((x == 0) & (a > 1))


@elementwise
def _slope_in_shape(a: Array, rate: Array, x: Array) -> Array:
    _, log_scaled = _scaled_with_log(x, rate, a)
    return jnp.where(_is_impossible(a, x), 0, log_scaled + digamma_gap(a))


@elementwise
def _slope_in_rate(a: Array, rate: Array, x: Array) -> Array:
    return jnp.where(_is_impossible(a, x), 0, divide(a, rate) - x)


@elementwise
def _slope_in_x(a: Array, rate: Array, x: Array) -> Array:
    return jnp.where(_is_impossible(a, x), 0, log_power_slope(a - 1, x) - rate)


# Without these formulas for the slopes, a fit of a gamma law takes 2.5 times as long.
@with_partials(_slope_in_shape, _slope_in_rate, _slope_in_x)
def _log_density(a: Array, rate: Array, x: Array) -> Array:
    """The log density of Gamma(a, rate)."""

    def exact() -> Array:
        return _gamma_point(a, rate, x).log_density() + jnp.log(rate)

    def quick() -> Array:
        # The exact formula is used once, near the mode, and each point needs one logarithm more.
        centre = at_least_one(a)
        at_centre = GammaPoint(a, centre, jnp.log(centre), a - centre).log_density() + jnp.log(rate)
        ratio, log_scaled = _scaled_with_log(x, rate, centre)
        return log_power(a - 1, log_scaled) + centre * (1 - ratio) + at_centre

    # Without the quick formula, an estimate that weighs draws by it takes 1.1 to 1.3 times as long.
    is_moderate = (a <= MODERATE_SHAPE) & (rate > _LEAST_SAFE)
    if is_moderate.size > 1:
        return exact()
    return lax.cond(is_moderate.all(), quick, exact)


class InverseGamma(Distribution):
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

    @branching
    def log_density(self, x: Array) -> Array:
        a, scale = _as_type(self._shape_and_rate, x.dtype)
        return jnp.where(x > 0, _inverse_log_density(a, scale, x), -np.inf)

    @branching
    def log_tails(self, x: Array) -> Tails:
        a, scale = _as_type(self._shape_and_rate, x.dtype)
        point = _reciprocal_point(a, scale, x)
        reciprocal_tails = point.tails()
        overflows = point.z == np.inf
        log_lower = jnp.where(overflows, -np.inf, reciprocal_tails.log_upper)
        log_upper = jnp.where(overflows, 0, reciprocal_tails.log_lower)
        return log_lower, log_upper

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, scale = _as_type(self._shape_and_rate, log_lower.dtype)
        offset = gamma.quantile_offset(a, *complete_tails(log_upper, log_lower))
        return scaled_exp(scale / at_least_one(a), -offset)

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        a = self.concentration
        mean = self.scale / (a - 1)
        return jnp.where(a > 1, mean, np.inf), jnp.where(a > 2, mean * (mean / (a - 2)), np.inf)

    def _entropy(self) -> Array:
        a = self.concentration
        return gamma_entropy(a) - 2 * (jnp.log(a) - digamma_gap(a)) + jnp.log(self.scale)


def _reciprocal_point(a: Array, scale: Array, x: Array) -> GammaPoint:
    z = divide(scale, x)
    # Near the mode, a - z would be mostly the rounding of the quotient.
    gap = jnp.where(abs(a - z) < a / 2, -divide(residual(scale, a, x), x), a - z)
    return GammaPoint(a, z, log_ratio(scale, x), gap)


@with_partials(
    lambda a, scale, x: log_ratio(scale, x) - jnp.log(a) + digamma_gap(a),
    lambda a, scale, x: divide(a, scale) - 1 / x,
    lambda a, scale, x: divide(-_reciprocal_point(a, scale, x).gap - 1, x),
)
def _inverse_log_density(a: Array, scale: Array, x: Array) -> Array:
    return _reciprocal_point(a, scale, x).log_kernel() - jnp.log(x)
