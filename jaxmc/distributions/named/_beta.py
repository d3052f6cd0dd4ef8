"""The beta law. Like the gamma's, its density has a quicker formula and slopes of its own."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Numbers
from jaxmc._numerics import beta
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import elementwise, with_partials
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import complete_tails
from jaxmc._numerics.stirling import digamma_rise
from jaxmc._variates.gamma import draw_beta
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Concentration
from jaxmc.distributions._protocol import branching, finite_slopes
from jaxmc.distributions.named._dirichlet import dirichlet_entropy
from jaxmc.distributions.named._gamma import MODERATE_SHAPE
from jaxmc.distributions.named._powers import log_power, log_power_slope


class Beta(Distribution):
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

    @finite_slopes
    def log_density(self, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, self._dtype))
        return _log_density(self.a.astype(x.dtype), self.b.astype(x.dtype), x)

    @branching
    def log_tails(self, x: Array) -> Tails:
        tails = BetaPoint.at(self.a.astype(x.dtype), self.b.astype(x.dtype), x).tails()
        return tails.log_lower, tails.log_upper

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a = self.a.astype(log_lower.dtype)
        b = self.b.astype(log_lower.dtype)
        offset = beta.quantile_offset(a, b, *complete_tails(log_lower, log_upper))
        return _point_at_offset(a, b, offset)

    def moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        mean = self.a / total
        return mean, mean * (self.b / total) / (total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(jnp.stack(jnp.broadcast_arrays(self.a, self.b), -1))


@elementwise
def _point_at_offset(a: Array, b: Array, offset: Array) -> Array:
    return BetaPoint.from_offset(a, b, offset).x


def _is_impossible(a: Array, b: Array, x: Array) -> Array:
    """Where the log density is -inf, and so must have the derivative 0."""
    return (x < 0) | (x > 1) | ((x == 0) & (a > 1)) | ((x == 1) & (b > 1))


@elementwise
def _slope_in_a(a: Array, b: Array, x: Array) -> Array:
    return jnp.where(_is_impossible(a, b, x), 0, jnp.log(x) + digamma_rise(a, b))


@elementwise
def _slope_in_b(a: Array, b: Array, x: Array) -> Array:
    return jnp.where(_is_impossible(a, b, x), 0, jnp.log1p(-x) + digamma_rise(b, a))


@elementwise
def _slope_in_x(a: Array, b: Array, x: Array) -> Array:
    slope = log_power_slope(a - 1, x) - log_power_slope(b - 1, 1 - x)
    return jnp.where(_is_impossible(a, b, x), 0, slope)


# Without these formulas for the slopes, a fit of a beta law takes 3.6 to 4.8 times as long.
@with_partials(_slope_in_a, _slope_in_b, _slope_in_x)
def _log_density(a: Array, b: Array, x: Array) -> Array:
    """The log density of Beta(a, b)."""

    def exact() -> Array:
        return BetaPoint.at(a, b, x).log_density()

    def quick() -> Array:
        # The exact formula is used once, near the mode, and each point needs two logarithms more.
        centre = at_least_one(a) / (at_least_one(a) + at_least_one(b))
        at_centre = BetaPoint.at(a, b, centre).log_density()
        left = x * (1 / centre)
        right = (1 - x) * (1 / (1 - centre))
        # Each log is taken beside its own linear term, so that the rounding of a ratio cancels.
        left_curve = log_power(a - 1, jnp.log(left) - (left - 1))
        right_curve = log_power(b - 1, jnp.log(right) - (right - 1))
        slope_at_centre = (a - 1) / centre - (b - 1) / (1 - centre)
        return left_curve + right_curve + slope_at_centre * (x - centre) + at_centre

    # Without the quick formula, a fit that evaluates the density takes 3 times as long.
    is_moderate = jnp.maximum(a, b) <= MODERATE_SHAPE
    if is_moderate.size > 1:
        return exact()
    return lax.cond(is_moderate.all(), quick, exact)
