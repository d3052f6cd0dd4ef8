"""The uniform law on an interval."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import POSITIVE, concrete
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.logs import complete_tails
from jaxmc._variates.inversion import uniform_quantile
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails, extend_plain_tails
from jaxmc.distributions._parameters import Finite
from jaxmc.distributions._protocol import branching


class Uniform(Distribution):
    """The uniform law, with density 1 / (high - low) between `low` and `high`.

    Args:
        low: the lower end.
        high: the upper end.

    >>> print(mc.Uniform(2.0, 6.0).icdf(0.25))
    3.0
    """

    low: Finite
    high: Finite

    def __init__(self, low: Numbers = 0, high: Numbers = 1) -> None:
        values = self._set_parameters(low=low, high=high)
        known_low = concrete(values["low"])
        known_high = concrete(values["high"])
        if known_low is not None and known_high is not None:
            with np.errstate(over="ignore"):  # the check reports an overflow
                POSITIVE.check("high - low", known_high - known_low)

    @property
    def _width(self) -> Array:
        return self.high - self.low

    @property
    def valid(self) -> Array:
        return POSITIVE.holds(self._width)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def log_density(self, x: Array) -> Array:
        return -jnp.log(self._width)

    def _tails_inside(self, x: Array) -> Tails:
        return divide(x - self.low, self._width), divide(self.high - x, self._width)

    @branching
    def log_tails(self, x: Array) -> Tails:
        lower, upper = self._tails_inside(x)
        return complete_tails(jnp.log(lower), jnp.log(upper))

    @elementwise
    def _plain_tails(self, x: Array) -> Tails:
        return extend_plain_tails(self, x, self._tails_inside(x))

    def quantile(self, lower: Array, upper: Array) -> Array:
        return uniform_quantile(Uniforms(lower, upper), self.low, self.high)

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        # A tail that underflows lies at an end to rounding, so no search is needed there.
        return self.quantile(jnp.exp(log_lower), jnp.exp(log_upper))

    def moments(self) -> tuple[Array, Array]:
        return self.low / 2 + self.high / 2, self._width * (self._width / 12)

    def _entropy(self) -> Array:
        return jnp.log(self._width)
