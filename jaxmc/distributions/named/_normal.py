"""The normal law and its relatives."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.types import Numbers
from jaxmc._numerics import normal
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import LOG_HALF, LOG_SQRT_2PI, complete_tails, log_ratio, smaller_tail
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Finite, Positive
from jaxmc.distributions._protocol import branching
from jaxmc.distributions.named._symmetric import Symmetric

NORMAL_ENTROPY = 0.5 + LOG_SQRT_2PI  # of the standard law
_LINEAR_BELOW = 1e-9  # where z² is below float64's rounding, so that a smooth CDF is linear in z


class Normal(Symmetric):
    """The normal law, with density exp(-z²/2) / (scale √(2π)) at z = (x - loc) / scale.

    Args:
        loc: the mean.
        scale: the standard deviation.

    >>> print(mc.Normal(1.0, 2.0).variance)
    4.0
    """

    _tail_order = 2

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_normals(bits, self.batch_shape, self._dtype)

    def _standard_log_density(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def _standard_quantile(self, u: Uniforms) -> Array:
        return normal.quantile(*u)

    def _standard_log_sf(self, z: Array) -> Array:
        return normal.log_cdf(-z)

    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        return -normal.quantile_of_log(log_tail)

    def moments(self) -> tuple[Array, Array]:
        return self.loc, self.scale**2

    def _entropy(self) -> Array:
        return NORMAL_ENTROPY + jnp.log(self.scale)


class HalfNormal(Distribution):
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

    @branching
    def log_tails(self, x: Array) -> Tails:
        z = divide(x, self.scale)
        # Near 0 the lower tail is taken in logs, since z may have underflowed.
        linear = log_ratio(x, self.scale) + math.log(2 / math.pi) / 2
        log_lower = jnp.where(z < _LINEAR_BELOW, linear, jnp.log(special.erf(z * math.sqrt(0.5))))
        return complete_tails(log_lower, normal.log_cdf(-z) - LOG_HALF)

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        # The normal's two tails round to a half there, so their exact difference is passed too.
        within = jnp.exp(log_tail)
        near = normal.quantile((1 + within) / 2, (1 - within) / 2, within)
        far = -normal.quantile_of_log(log_tail + LOG_HALF)
        return self.scale * jnp.where(is_lower, near, far)

    def moments(self) -> tuple[Array, Array]:
        return self.scale * math.sqrt(2 / math.pi), self.scale**2 * (1 - 2 / math.pi)

    def _entropy(self) -> Array:
        return self._unfolded._entropy() + LOG_HALF


class LogNormal(Distribution):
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
    def _law_of_log(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _draw(self, bits: Bits) -> Array:
        return jnp.exp(self._law_of_log._draw(bits))

    @branching
    def log_density(self, x: Array) -> Array:
        log_x = jnp.log(x)
        return jnp.where(x > 0, self._law_of_log.log_density(log_x) - log_x, -jnp.inf)

    @branching
    def log_tails(self, x: Array) -> Tails:
        return self._law_of_log.log_tails(jnp.log(x))

    def quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.exp(self._law_of_log.quantile(lower, upper))

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return jnp.exp(self._law_of_log._quantile_of_logs(log_lower, log_upper))

    def moments(self) -> tuple[Array, Array]:
        variance_of_log = self.scale**2
        # In this form no factor overflows unless the result does.
        deviation = jnp.exp(self.loc + variance_of_log) * jnp.sqrt(-jnp.expm1(-variance_of_log))
        return jnp.exp(self.loc + variance_of_log / 2), deviation**2

    def _entropy(self) -> Array:
        return self._law_of_log._entropy() + self.loc
