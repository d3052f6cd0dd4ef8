"""What symmetric laws share, and those with elementary tails."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import (
    LOG_HALF,
    both_tails,
    smaller_tail,
)
from jaxmc._variates.inversion import laplace_quantile, logistic_quantile
from jaxmc.distributions._families import Continuous
from jaxmc.distributions._parameters import Finite, Positive


class Symmetric(Continuous):
    """The law of loc + scale Z for a symmetric Z, which a subclass describes for z ≥ 0."""

    loc: Finite
    scale: Positive
    _standard_variance: ClassVar[float]
    _standard_entropy: ClassVar[Any]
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

    def _slope(self, name: str, x: Array) -> Array:
        inverse = divide(jnp.ones_like(self.scale), self.scale)  # a product fuses into each pass
        z = (x - self.loc) * inverse
        slope = jax.jvp(self._standard_log_prob, (z,), (jnp.ones_like(z),))[1]
        return {"x": slope, "loc": -slope, "scale": -1 - z * slope}[name] * inverse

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

    def _entropy(self) -> Array:
        return self._standard_entropy + jnp.log(self.scale)


class Laplace(Symmetric):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale).

    Args:
        loc: the mean.
        scale: the mean distance from `loc`.

    >>> print(mc.Laplace(0.0, 3.0).variance)
    18.0
    """

    _standard_entropy = 1 - LOG_HALF
    _standard_variance, _standard_quantile = 2.0, staticmethod(laplace_quantile)

    def _standard_log_prob(self, z: Array) -> Array:
        return LOG_HALF - abs(z)

    def _log_tail(self, z: Array) -> Array:
        return LOG_HALF - z

    def _tail_quantile(self, log_tail: Array) -> Array:
        return LOG_HALF - log_tail


class Logistic(Symmetric):
    """The logistic law, with CDF 1 / (1 + exp(-z)) at z = (x - loc) / scale.

    Args:
        loc: the mean.
        scale: the width, which is positive.

    >>> print(f"{mc.Logistic(0.0, 1.0).icdf(0.75):.4f}")
    1.0986
    """

    _standard_entropy = 2.0
    _standard_variance, _standard_quantile = math.pi**2 / 3, staticmethod(logistic_quantile)

    def _standard_log_prob(self, z: Array) -> Array:
        distance = jnp.where(z < 0, -z, z)
        return distance + 2 * self._log_tail(distance)

    def _log_tail(self, z: Array) -> Array:
        return -z - jnp.log1p(jnp.exp(-z))

    def _tail_quantile(self, log_tail: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_tail)) - log_tail
