"""Symmetric laws with elementary tails."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import poison
from jaxmc._numerics.logs import LOG_HALF, log1p_square
from jaxmc._variates.inversion import cauchy_quantile, laplace_quantile, logistic_quantile
from jaxmc.distributions._continuous import Symmetric

_LOG_PI = math.log(math.pi)


class Laplace(Symmetric):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale).

    >>> print(mc.Laplace(0.0, 3.0).variance)
    18.0
    """

    _standard_variance = 2.0

    def _standard_log_prob(self, z: Array) -> Array:
        return LOG_HALF - abs(z)

    def _log_tail(self, z: Array) -> Array:
        return LOG_HALF - z

    def _tail_quantile(self, log_tail: Array) -> Array:
        return LOG_HALF - log_tail

    def _standard_quantile(self, u: Uniforms) -> Array:
        return laplace_quantile(u)


class Logistic(Symmetric):
    """The logistic law, with CDF 1 / (1 + exp(-z)) at z = (x - loc) / scale.

    >>> print(f"{mc.Logistic(0.0, 1.0).icdf(0.75):.4f}")
    1.0986
    """

    _standard_variance = math.pi**2 / 3

    def _standard_log_prob(self, z: Array) -> Array:
        distance = jnp.where(z < 0, -z, z)
        return distance + 2 * self._log_tail(distance)

    def _log_tail(self, z: Array) -> Array:
        return -z - jnp.log1p(jnp.exp(-z))

    def _tail_quantile(self, log_tail: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_tail)) - log_tail

    def _standard_quantile(self, u: Uniforms) -> Array:
        return logistic_quantile(u)


class Cauchy(Symmetric):
    """The Cauchy law, with density 1 / (π scale (1 + z²)) at z = (x - loc) / scale.

    It has no mean or variance: both are NaN.

    >>> print(f"{mc.Cauchy(0.0, 5.0).cdf(5.0):.2f}")
    0.75
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return -log1p_square(z) - _LOG_PI

    def _log_tail(self, z: Array) -> Array:
        return jnp.where(z > 1e9, -jnp.log(z) - _LOG_PI, jnp.log(jnp.arctan2(1, z) / math.pi))

    def _tail_quantile(self, log_tail: Array) -> Array:
        far = log_tail < -22
        near = 1 / jnp.tan(math.pi * jnp.exp(jnp.where(far, -22, log_tail)))
        return jnp.where(far, jnp.exp(-log_tail - _LOG_PI), near)

    def _standard_quantile(self, u: Uniforms) -> Array:
        return cauchy_quantile(u)

    def moments(self) -> tuple[Array, Array]:
        return poison(self.loc, False), poison(self.scale, False)
