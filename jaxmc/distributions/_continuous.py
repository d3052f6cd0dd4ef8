"""What the named continuous laws share: safe derivatives, and symmetry."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Uniforms
from jaxmc._core.types import Numbers
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.logs import both_tails, smaller_tail
from jaxmc.distributions import _guards
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._parameters import Finite, Positive


class Continuous(Distribution):
    """A law with a density on an interval, whose formulas may branch with `where`."""

    _log_prob, _log_tails = elementwise(_guards.log_prob), elementwise(_guards.log_tails)

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        log_lower, log_upper = self.log_tails(x)
        return jnp.exp(log_lower), jnp.exp(log_upper)

    @elementwise
    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        return _guards.extended(self, self._inner_tails, x, 0, 1)


class Symmetric(Continuous):
    """The law of loc + scale Z for a symmetric Z, which a subclass describes for z ≥ 0."""

    loc: Finite
    scale: Positive
    _standard_variance: ClassVar[float]

    def __init__(self, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _log_tail(self, z: Array) -> Array:
        """log P(Z > z)."""
        raise NotImplementedError

    def _tail_quantile(self, log_tail: Array) -> Array:
        """The inverse of `_log_tail`."""
        raise NotImplementedError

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
