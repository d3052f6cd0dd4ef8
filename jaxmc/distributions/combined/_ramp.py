"""An exponential density on an interval: any smooth law, seen from close enough."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import NOT_NAN
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import complete_tails
from jaxmc._numerics.series import polynomial
from jaxmc._numerics.stirling import BERNOULLI
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._parameters import Finite
from jaxmc.distributions._protocol import branching

_EVEN_FACTORIALS = np.cumprod(np.arange(1.0, 17))[1::2]


class Ramp(Distribution):
    """The density ∝ exp(slope x) on (low, high). The end where it is lower may be infinite."""

    low: Annotated[Array, NOT_NAN]
    high: Annotated[Array, NOT_NAN]
    slope: Finite

    def __init__(self, low: Array, high: Array, slope: Array) -> None:
        self.low, self.high, self.slope = low, high, slope

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def _rate(self) -> Array:
        return jnp.where(self.slope > 0, self.slope, -self.slope)

    def _oriented(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A pair for the lower and upper side as one for the near and far side, or back again."""
        return jnp.where(self.slope > 0, upper, lower), jnp.where(self.slope > 0, lower, upper)

    def _log_area(self, length: Array) -> Array:
        """log ∫ exp(-rate t) dt from 0 to `length`."""
        z = self._rate * length
        series = z * z * polynomial(BERNOULLI / _EVEN_FACTORIALS / np.arange(2, 17, 2), z * z)
        far = jnp.where(length == np.inf, 0, jnp.log1p(-jnp.exp(-z))) - jnp.log(self._rate)
        return jnp.where(z < 0.5, jnp.log(length) - z / 2 + series, far)

    @branching
    def log_density(self, x: Array) -> Array:
        near, _ = self._oriented(x - self.low, self.high - x)
        return -self._rate * near - self._log_area(self.high - self.low)

    @branching
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        near, far = self._oriented(x - self.low, self.high - x)
        total = self._log_area(self.high - self.low)
        tails = self._log_area(near) - total, self._log_area(far) - total - self._rate * near
        return complete_tails(*self._oriented(*tails))

    @elementwise
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        width, rate = self.high - self.low, self._rate
        log_near, log_far = self._oriented(log_lower, log_upper)
        fall = jnp.where(width == np.inf, np.inf, rate * width)
        # On a gentle slope, measure from whichever end is closer.
        from_far = (fall < 0.5) & (log_far < log_near)
        area = jnp.exp(jnp.where(from_far, log_far + fall, log_near) + self._log_area(width))
        rate = jnp.where(from_far, -rate, rate)
        z = rate * area
        series = area * polynomial(1 / np.arange(1, 7), z)
        log_left = jnp.where(z < 0.5, jnp.log1p(-z), jnp.logaddexp(log_far, log_near - fall))
        distance = jnp.where(abs(z) < np.finfo(z.dtype).eps ** (1 / 6), series, -log_left / rate)
        return jnp.where((self.slope > 0) != from_far, self.high - distance, self.low + distance)

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        width, rate = self.high - self.low, self._rate
        z, terms = rate * width, BERNOULLI / _EVEN_FACTORIALS
        excess = jnp.where(z < 40, width / jnp.expm1(z), 0)
        mean = jnp.where(z < 0.5, width * (0.5 - z * polynomial(terms, z * z)), 1 / rate - excess)
        variance = jnp.where(
            z < 0.5,
            width**2 * polynomial(terms * np.arange(1, 17, 2), z * z),
            1 / rate**2 - jnp.where(z < 40, excess * (excess + width), 0),
        )
        return jnp.where(self.slope > 0, self.high - mean, self.low + mean), variance
