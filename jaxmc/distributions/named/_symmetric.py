"""What symmetric laws share, and those with elementary tails."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import LOG_HALF, both_tails, smaller_tail
from jaxmc._variates.inversion import laplace_quantile, logistic_quantile
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Finite, Positive
from jaxmc.distributions._protocol import branching, finite_slopes


class Symmetric(Distribution):
    """The law of loc + scale Z for a symmetric Z, which a subclass describes."""

    loc: Finite
    scale: Positive
    _tail_order: ClassVar[int] = 1  # far out, the log density of Z is about -|z|ᵏ / k for this k

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _standard_log_density(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_quantile(self, u: Uniforms) -> Array:
        raise NotImplementedError

    def _standard_log_sf(self, z: Array) -> Array:
        """log P(Z > z), for z ≥ 0."""
        raise NotImplementedError

    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        """The inverse of `_standard_log_sf`."""
        raise NotImplementedError

    @finite_slopes
    def log_density(self, x: Array) -> Array:
        offset = x - self.loc
        # Where the log density overflows to -inf, z is kept finite, so that the derivative is 0.
        order = self._tail_order
        largest_z = order ** (1 / order) * float(np.finfo(offset.dtype).max) ** (1 / order)
        overflows = abs(offset) >= self.scale.astype(offset.dtype) * largest_z
        z = _standardize(jnp.where(overflows, 0, offset), self.scale)
        return jnp.where(overflows, -np.inf, self._standard_log_density(z) - jnp.log(self.scale))

    @branching
    def log_tails(self, x: Array) -> Tails:
        z = divide(x - self.loc, self.scale)
        return both_tails(self._standard_log_sf(one_sided_abs(z)), z < 0)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self.loc + self.scale * self._standard_quantile(Uniforms(lower, upper))

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, is_lower = smaller_tail(log_lower, log_upper)
        z = self._standard_isf_of_log(log_tail)
        return self.loc + self.scale * jnp.where(is_lower, -z, z)


def one_sided_abs(z: Array) -> Array:
    """|z|, whose derivative at 0 is that of the side z ≥ 0, to match a test of `z < 0`."""
    return jnp.where(z < 0, -z, z)


@jax.custom_jvp
def _standardize(offset: Array, scale: Array) -> Array:
    """offset / scale. Its derivative never forms z / scale, which may overflow unused."""
    return offset / scale


@_standardize.defjvp
def _standardize_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    offset, scale = primals
    offset_tangent, scale_tangent = tangents
    z = _standardize(offset, scale)
    return z, (offset_tangent - z * scale_tangent) * divide(jnp.ones_like(scale), scale)


class Laplace(Symmetric):
    """The double exponential law, with density exp(-|x - loc| / scale) / (2 scale).

    Args:
        loc: the mean.
        scale: the mean distance from `loc`.

    >>> print(mc.Laplace(0.0, 3.0).variance)
    18.0
    """

    def _standard_log_density(self, z: Array) -> Array:
        return LOG_HALF - abs(z)

    def _standard_quantile(self, u: Uniforms) -> Array:
        return laplace_quantile(u)

    def _standard_log_sf(self, z: Array) -> Array:
        return LOG_HALF - z

    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        return LOG_HALF - log_tail

    def moments(self) -> tuple[Array, Array]:
        return self.loc, self.scale**2 * 2

    def _entropy(self) -> Array:
        return 1 - LOG_HALF + jnp.log(self.scale)


class Logistic(Symmetric):
    """The logistic law, with CDF 1 / (1 + exp(-z)) at z = (x - loc) / scale.

    Args:
        loc: the mean.
        scale: the width, which is positive.

    >>> print(f"{mc.Logistic(0.0, 1.0).icdf(0.75):.4f}")
    1.0986
    """

    def _standard_log_density(self, z: Array) -> Array:
        distance = one_sided_abs(z)
        return distance + 2 * self._standard_log_sf(distance)

    def _standard_quantile(self, u: Uniforms) -> Array:
        return logistic_quantile(u)

    def _standard_log_sf(self, z: Array) -> Array:
        return -z - jnp.log1p(jnp.exp(-z))

    def _standard_isf_of_log(self, log_tail: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_tail)) - log_tail

    def moments(self) -> tuple[Array, Array]:
        return self.loc, self.scale**2 * (math.pi**2 / 3)

    def _entropy(self) -> Array:
        return 2 + jnp.log(self.scale)
