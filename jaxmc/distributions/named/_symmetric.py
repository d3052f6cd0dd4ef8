"""What symmetric laws share, and those with elementary tails."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import poison
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import (
    LOG_HALF,
    both_tails,
    log1p_square,
    log_ratio,
    scaled_exp,
    smaller_tail,
)
from jaxmc._variates.inversion import cauchy_quantile, laplace_quantile, logistic_quantile
from jaxmc.distributions._base import Continuous
from jaxmc.distributions._parameters import Finite, Positive

_LOG_PI = math.log(math.pi)


class Symmetric(Continuous):
    """The law of loc + scale Z for a symmetric Z, which a subclass describes for z ≥ 0."""

    loc: Finite
    scale: Positive
    _standard_variance: ClassVar[float]
    _standard_log_prob: ClassVar[Callable[..., Array]]
    _log_tail: ClassVar[Callable[..., Array]]  # log P(Z > z)
    _tail_quantile: ClassVar[Callable[..., Array]]  # its inverse

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _standard_quantile(self, u: Uniforms) -> Array:
        tail, below = smaller_tail(*u)
        return jnp.where(below, -1, 1) * self._tail_quantile(jnp.log(tail))

    def log_density(self, x: Array) -> Array:
        return self._standard_log_prob(divide(x - self.loc, self.scale)) - jnp.log(self.scale)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        z = divide(x - self.loc, self.scale)
        return both_tails(self._log_tail(jnp.where(z < 0, -z, z)), z < 0)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self.loc + self.scale * self._standard_quantile(Uniforms(lower, upper))

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, below = smaller_tail(log_lower, log_upper)
        z = self._tail_quantile(log_tail)
        return self.loc + self.scale * jnp.where(below, -z, z)

    def moments(self) -> tuple[Array, Array]:
        return self.loc, self.scale**2 * self._standard_variance


class PowerTailed(Symmetric):
    """A symmetric law whose tails fall as z^-`_power`. It goes on where z itself would overflow."""

    _power: ClassVar[Any]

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
        at_far = self._standard_log_prob(far) + jnp.log(far) - jnp.log(self._power)
        is_far = log_tail < at_far
        near = self.scale * self._tail_quantile(jnp.where(is_far, -1, log_tail))
        beyond = jnp.where(is_far, at_far - log_tail, 0) / self._power
        distance = scaled_exp(jnp.where(is_far, self.scale, 0) * far, beyond)
        return self.loc + jnp.where(below, -1, 1) * jnp.where(is_far, distance, near)

    def log_density(self, x: Array) -> Array:
        z, beyond = self._shortened(x)
        return self._standard_log_prob(z) - (self._power + 1) * beyond - jnp.log(self.scale)


def _far(x: Array) -> float:
    return float(np.finfo(x.dtype).max) / 2**20


class Laplace(Symmetric):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale).

    >>> print(mc.Laplace(0.0, 3.0).variance)
    18.0
    """

    _standard_variance, _standard_quantile = 2.0, staticmethod(laplace_quantile)

    def _standard_log_prob(self, z: Array) -> Array:
        return LOG_HALF - abs(z)

    def _log_tail(self, z: Array) -> Array:
        return LOG_HALF - z

    def _tail_quantile(self, log_tail: Array) -> Array:
        return LOG_HALF - log_tail


class Logistic(Symmetric):
    """The logistic law, with CDF 1 / (1 + exp(-z)) at z = (x - loc) / scale.

    >>> print(f"{mc.Logistic(0.0, 1.0).icdf(0.75):.4f}")
    1.0986
    """

    _standard_variance, _standard_quantile = math.pi**2 / 3, staticmethod(logistic_quantile)

    def _standard_log_prob(self, z: Array) -> Array:
        distance = jnp.where(z < 0, -z, z)
        return distance + 2 * self._log_tail(distance)

    def _log_tail(self, z: Array) -> Array:
        return -z - jnp.log1p(jnp.exp(-z))

    def _tail_quantile(self, log_tail: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_tail)) - log_tail


class Cauchy(PowerTailed):
    """The Cauchy law, with density 1 / (π scale (1 + z²)) at z = (x - loc) / scale.

    It has no mean or variance: both are NaN.

    >>> print(f"{mc.Cauchy(0.0, 5.0).cdf(5.0):.2f}")
    0.75
    """

    _power, _standard_quantile = 1, staticmethod(cauchy_quantile)

    def _standard_log_prob(self, z: Array) -> Array:
        return -log1p_square(z) - _LOG_PI

    def _log_tail(self, z: Array) -> Array:
        return jnp.where(z > 1e9, -jnp.log(z) - _LOG_PI, jnp.log(jnp.arctan2(1, z) / math.pi))

    def _tail_quantile(self, log_tail: Array) -> Array:
        far = log_tail < -22
        near = 1 / jnp.tan(math.pi * jnp.exp(jnp.where(far, -22, log_tail)))
        return jnp.where(far, jnp.exp(-log_tail - _LOG_PI), near)

    def moments(self) -> tuple[Array, Array]:
        return poison(self.loc, False), poison(self.scale, False)
