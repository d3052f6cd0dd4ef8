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
from jaxmc.distributions._guards import extend_plain_tails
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
        least, greatest = concrete(values["low"]), concrete(values["high"])
        if least is not None and greatest is not None:
            with np.errstate(over="ignore"):
                POSITIVE.check("high - low", greatest - least)

    @property
    def _width(self) -> Array:
        return self.high - self.low

    @property
    def valid(self) -> Array:
        return POSITIVE.holds(self._width)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @branching
    def log_density(self, x: Array) -> Array:
        return -jnp.log(self._width)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        return divide(x - self.low, self._width), divide(self.high - x, self._width)

    @elementwise
    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        return extend_plain_tails(self, x, self._shares(x))

    @branching
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return complete_tails(*map(jnp.log, self._shares(x)))

    def quantile(self, lower: Array, upper: Array) -> Array:
        return uniform_quantile(Uniforms(lower, upper), self.low, self.high)

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return self.quantile(jnp.exp(log_lower), jnp.exp(log_upper))

    def moments(self) -> tuple[Array, Array]:
        return self.low / 2 + self.high / 2, self._width * (self._width / 12)

    def _entropy(self) -> Array:
        return jnp.log(self._width)
