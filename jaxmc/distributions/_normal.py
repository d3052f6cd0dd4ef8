"""The normal law and its relatives."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, POSITIVE, Constraint
from jaxmc._core.types import Numbers
from jaxmc.distributions._base import ScalarDistribution
from jaxmc.random._normal import draw_normal


class Normal(ScalarDistribution):
    """The normal law, with density exp(-z²/2) / (scale √(2π)) at z = (x - loc) / scale.

    >>> print(mc.Normal(1.0, 2.0).variance)
    4.0
    """

    loc: Array
    scale: Array
    _constraints: ClassVar[dict[str, Constraint]] = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_normal(bits.elements(self._batch_shape), self._dtype)

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return -z * z / 2 - jnp.log(self.scale) - math.log(2 * math.pi) / 2

    def _log_cdf(self, x: Array) -> Array:
        return special.log_ndtr((x - self.loc) / self.scale)

    def _log_sf(self, x: Array) -> Array:
        return special.log_ndtr((self.loc - x) / self.scale)

    def _quantile(self, u: Uniforms) -> Array:
        below = u.lower < u.upper
        z = special.ndtri(jnp.where(below, u.lower, u.upper))
        return self.loc + self.scale * jnp.where(below, z, -z)

    def _mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self._batch_shape)

    def _variance(self) -> Array:
        return jnp.broadcast_to(self.scale**2, self._batch_shape)
