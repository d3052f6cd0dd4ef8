"""The normal law and its relatives."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, POSITIVE, Constraint
from jaxmc._core.types import Numbers
from jaxmc._numerics import normal
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import LOG_HALF, complete_tails, log_ratio, smaller_tail
from jaxmc._variates.normal import draw_normal
from jaxmc.distributions._continuous import Continuous, Symmetric


class Normal(Symmetric):
    """The normal law, with density exp(-z²/2) / (scale √(2π)) at z = (x - loc) / scale.

    >>> print(mc.Normal(1.0, 2.0).variance)
    4.0
    """

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_normal(bits.elements(self._batch_shape), self._dtype)

    def _standard_log_prob(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def _log_tail(self, z: Array) -> Array:
        return normal.log_cdf(-z)

    def _tail_quantile(self, log_tail: Array) -> Array:
        return -normal.quantile_of_log(log_tail)

    def _standard_quantile(self, u: Uniforms) -> Array:
        return normal.quantile(*u)

    def _variance(self) -> Array:
        return self.scale**2


class HalfNormal(Continuous):
    """The law of |X| for X ~ Normal(0, scale).

    >>> print(f"{mc.HalfNormal().mean:.4f}")
    0.7979
    """

    scale: Array
    _constraints: ClassVar[dict[str, Constraint]] = {"scale": POSITIVE}

    def __init__(self, scale: Numbers = 1) -> None:
        self._set_parameters(scale=scale)

    @property
    def _unfolded(self) -> Normal:
        return Normal(0, self.scale)

    @property
    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _draw(self, bits: Bits) -> Array:
        return abs(self._unfolded._draw(bits))

    def _inner_log_prob(self, x: Array) -> Array:
        return self._unfolded._inner_log_prob(x) - LOG_HALF

    def _inner_log_tails(self, x: Array) -> tuple[Array, Array]:
        z = divide(x, self.scale)
        linear = log_ratio(x, self.scale) + math.log(2 / math.pi) / 2
        log_lower = jnp.where(z < 1e-9, linear, jnp.log(special.erf(z * math.sqrt(0.5))))
        return complete_tails(log_lower, self._unfolded._log_tail(z) - LOG_HALF)

    def _inner_quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        within = jnp.exp(log_tail)
        near = normal.quantile((1 + within) / 2, (1 - within) / 2, within)
        far = self._unfolded._tail_quantile(log_tail + LOG_HALF)
        return self.scale * jnp.where(is_lower, near, far)

    def _mean(self) -> Array:
        return self.scale * math.sqrt(2 / math.pi)

    def _variance(self) -> Array:
        return self.scale**2 * (1 - 2 / math.pi)


class LogNormal(Continuous):
    """The law of exp(X) for X ~ Normal(loc, scale).

    >>> print(f"{mc.LogNormal(0.0, 1.0).mean:.4f}")
    1.6487
    """

    loc: Array
    scale: Array
    _constraints: ClassVar[dict[str, Constraint]] = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    @property
    def _logarithm(self) -> Normal:
        return Normal(self.loc, self.scale)

    @property
    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _draw(self, bits: Bits) -> Array:
        return jnp.exp(self._logarithm._draw(bits))

    def _inner_log_prob(self, x: Array) -> Array:
        log_x = jnp.log(x)
        return jnp.where(x > 0, self._logarithm._inner_log_prob(log_x) - log_x, -jnp.inf)

    def _inner_log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._logarithm._inner_log_tails(jnp.log(x))

    def _inner_quantile(self, u: Uniforms) -> Array:
        return jnp.exp(self._logarithm._inner_quantile(u))

    def _inner_quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return jnp.exp(self._logarithm._inner_quantile_from_logs(log_lower, log_upper))

    def _mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    def _variance(self) -> Array:
        return (jnp.exp(self.loc + self.scale**2) * jnp.sqrt(-jnp.expm1(-(self.scale**2)))) ** 2
