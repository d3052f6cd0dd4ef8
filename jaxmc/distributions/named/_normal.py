"""The normal law and its relatives."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Bits
from jaxmc._core.types import Numbers
from jaxmc._numerics import normal
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import LOG_HALF, LOG_ROOT_TAU, complete_tails, log_ratio, smaller_tail
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._families import Continuous
from jaxmc.distributions._parameters import Finite, Positive
from jaxmc.distributions.named._symmetric import Symmetric


class Normal(Symmetric):
    """The normal law, with density exp(-z²/2) / (scale √(2π)) at z = (x - loc) / scale.

    Args:
        loc: the mean.
        scale: the standard deviation.

    >>> print(mc.Normal(1.0, 2.0).variance)
    4.0
    """

    _standard_entropy = 0.5 + LOG_ROOT_TAU
    _standard_variance, _standard_log_prob = 1.0, staticmethod(normal.log_pdf)
    _standard_quantile = staticmethod(lambda u: normal.quantile(*u))

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_normals(bits, self.batch_shape, self._dtype)

    def _log_tail(self, z: Array) -> Array:
        return normal.log_cdf(-z)

    def _tail_quantile(self, log_tail: Array) -> Array:
        return -normal.quantile_of_log(log_tail)


class HalfNormal(Continuous):
    """The law of |X| for X ~ Normal(0, scale).

    Args:
        scale: the standard deviation of X.

    >>> print(f"{mc.HalfNormal().mean:.4f}")
    0.7979
    """

    scale: Positive
    support = (0.0, math.inf)

    def __init__(self, scale: Numbers = 1) -> None:
        self._set_parameters(scale=scale)

    @property
    def _unfolded(self) -> Normal:
        return Normal(0, self.scale)

    def _draw(self, bits: Bits) -> Array:
        return abs(self._unfolded._draw(bits))

    def log_density(self, x: Array) -> Array:
        return self._unfolded.log_density(x) - LOG_HALF

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        z = divide(x, self.scale)
        linear = log_ratio(x, self.scale) + math.log(2 / math.pi) / 2
        log_lower = jnp.where(z < 1e-9, linear, jnp.log(special.erf(z * math.sqrt(0.5))))
        return complete_tails(log_lower, self._unfolded._log_tail(z) - LOG_HALF)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        within = jnp.exp(log_tail)
        near = normal.quantile((1 + within) / 2, (1 - within) / 2, within)
        far = self._unfolded._tail_quantile(log_tail + LOG_HALF)
        return self.scale * jnp.where(is_lower, near, far)

    def moments(self) -> tuple[Array, Array]:
        return self.scale * math.sqrt(2 / math.pi), self.scale**2 * (1 - 2 / math.pi)

    def _entropy(self) -> Array:
        return self._unfolded._entropy() + LOG_HALF


class LogNormal(Continuous):
    """The law of exp(X) for X ~ Normal(loc, scale).

    Args:
        loc: the mean of the logarithm.
        scale: the standard deviation of the logarithm.

    >>> print(f"{mc.LogNormal(0.0, 1.0).mean:.4f}")
    1.6487
    """

    loc: Finite
    scale: Positive
    support = (0.0, math.inf)

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    @property
    def _logarithm(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _draw(self, bits: Bits) -> Array:
        return jnp.exp(self._logarithm._draw(bits))

    def log_density(self, x: Array) -> Array:
        log_x = jnp.log(x)
        return jnp.where(x > 0, self._logarithm.log_density(log_x) - log_x, -jnp.inf)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._logarithm.log_tails(jnp.log(x))

    def quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.exp(self._logarithm.quantile(lower, upper))

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return jnp.exp(self._logarithm._invert_logs(log_lower, log_upper))

    def moments(self) -> tuple[Array, Array]:
        square = self.scale**2
        deviation = jnp.exp(self.loc + square) * jnp.sqrt(-jnp.expm1(-square))
        return jnp.exp(self.loc + square / 2), deviation**2

    def _entropy(self) -> Array:
        return self._logarithm._entropy() + self.loc
