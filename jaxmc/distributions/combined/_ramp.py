"""An exponential density on an interval: any smooth law, seen from close enough.

The near end is the one where the density is highest, and the rate is the size of the slope. Each
formula hands over to its Taylor series where rate × length is small, and the law nearly uniform.
"""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import NOT_NAN
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import complete_tails, swap_unless
from jaxmc._numerics.series import polynomial
from jaxmc._numerics.stirling import BERNOULLI
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Finite
from jaxmc.distributions._protocol import branching

# z / (eᶻ - 1) = 1 - z / 2 + Σ cₙ zⁿ over even n, where cₙ = Bₙ / n!.
_ORDERS = np.arange(2, 17, 2)
_COEFFICIENTS = BERNOULLI / np.cumprod(np.arange(1.0, 17))[1::2]
_SERIES_BELOW = 0.5  # where those eight terms reach float64's rounding
_UNBOUNDED_FROM = 40  # where exp(-z) is below that rounding, so that the far end has no effect
_LOG_SERIES_TERMS = 6  # a choice, for the series of log(1 - z)


class Ramp(Distribution):
    """The density ∝ exp(slope x) on (low, high). The end where it is lower may be infinite."""

    low: Annotated[Array, NOT_NAN]
    high: Annotated[Array, NOT_NAN]
    slope: Finite

    def __init__(self, low: Array, high: Array, slope: Array) -> None:
        self.low = low
        self.high = high
        self.slope = slope

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def _rate(self) -> Array:
        return jnp.where(self.slope > 0, self.slope, -self.slope)

    def _orient(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A pair for the lower and upper side as one for the near and far side, or back again."""
        return swap_unless(self.slope > 0, upper, lower)

    def _log_area(self, length: Array) -> Array:
        """log ∫ exp(-rate t) dt from 0 to `length`."""
        z = self._rate * length
        series = jnp.log(length) - z / 2 + z * z * polynomial(_COEFFICIENTS / _ORDERS, z * z)
        direct = jnp.where(length == np.inf, 0, jnp.log1p(-jnp.exp(-z))) - jnp.log(self._rate)
        return jnp.where(z < _SERIES_BELOW, series, direct)

    @branching
    def log_density(self, x: Array) -> Array:
        to_near, _ = self._orient(x - self.low, self.high - x)
        return -self._rate * to_near - self._log_area(self.high - self.low)

    @branching
    def log_tails(self, x: Array) -> Tails:
        to_near, to_far = self._orient(x - self.low, self.high - x)
        log_total = self._log_area(self.high - self.low)
        log_near = self._log_area(to_near) - log_total
        log_far = self._log_area(to_far) - log_total - self._rate * to_near
        return complete_tails(*self._orient(log_near, log_far))

    @elementwise
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        width = self.high - self.low
        log_near, log_far = self._orient(log_lower, log_upper)
        fall = jnp.where(width == np.inf, np.inf, self._rate * width)

        # On a gentle slope, measure from whichever end is closer.
        from_far = (fall < _SERIES_BELOW) & (log_far < log_near)
        area = jnp.exp(jnp.where(from_far, log_far + fall, log_near) + self._log_area(width))
        rate = jnp.where(from_far, -self._rate, self._rate)

        # The distance that holds this area is -log(1 - z) / rate.
        z = rate * area
        series = area * polynomial(1 / np.arange(1, _LOG_SERIES_TERMS + 1), z)
        log_rest = jnp.where(z < 0.5, jnp.log1p(-z), jnp.logaddexp(log_far, log_near - fall))
        is_small = abs(z) < np.finfo(z.dtype).eps ** (1 / _LOG_SERIES_TERMS)
        distance = jnp.where(is_small, series, -log_rest / rate)
        from_high = (self.slope > 0) != from_far
        return jnp.where(from_high, self.high - distance, self.low + distance)

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        width = self.high - self.low
        rate = self._rate
        z = rate * width
        series_distance = width * (0.5 - z * polynomial(_COEFFICIENTS, z * z))
        series_variance = width**2 * polynomial(_COEFFICIENTS * (_ORDERS - 1), z * z)

        # These are an exponential law's moments, less what the far end cuts off.
        cut = jnp.where(z < _UNBOUNDED_FROM, width / jnp.expm1(z), 0)
        direct_distance = 1 / rate - cut
        direct_variance = 1 / rate**2 - jnp.where(z < _UNBOUNDED_FROM, cut * (cut + width), 0)

        distance = jnp.where(z < _SERIES_BELOW, series_distance, direct_distance)
        mean = jnp.where(self.slope > 0, self.high - distance, self.low + distance)
        return mean, jnp.where(z < _SERIES_BELOW, series_variance, direct_variance)
