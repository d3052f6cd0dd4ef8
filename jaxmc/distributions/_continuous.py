"""What the continuous laws share: the ends of the support, and symmetry."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, POSITIVE, Constraint, poison
from jaxmc._numerics.elementwise import divide, elementwise
from jaxmc._numerics.logs import LOG_HALF, both_tails, smaller_tail
from jaxmc.distributions._base import ScalarDistribution


class Continuous(ScalarDistribution):
    """A law with a density on an interval.

    A subclass writes the `_inner` methods, as plain formulas for the inside of the support.
    This class supplies the values at its ends and beyond, with derivatives free of NaN.
    """

    def _inner_log_prob(self, x: Array) -> Array:
        """The log density, at the finite ends of the support too."""
        raise NotImplementedError

    def _inner_log_tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        log_lower, log_upper = self._inner_log_tails(x)
        return jnp.exp(log_lower), jnp.exp(log_upper)

    def _inner_quantile(self, u: Uniforms) -> Array:
        return self._inner_quantile_from_logs(jnp.log(u.lower), jnp.log(u.upper))

    def _inner_quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return self._inner_quantile(Uniforms(jnp.exp(log_lower), jnp.exp(log_upper)))

    @elementwise
    def _log_prob(self, x: Array) -> Array:
        low, high = self._support
        outside = (x < low) | (x > high) | jnp.isinf(x)
        return poison(jnp.where(outside, -jnp.inf, self._inner_log_prob(x)), x == x)

    @elementwise
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._extend(x, self._inner_log_tails(x), -math.inf, 0)

    @elementwise
    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._extend(x, self._inner_tails(x), 0, 1)

    def _cdf(self, x: Array) -> Array:
        return self._tails(x)[0]

    def _sf(self, x: Array) -> Array:
        return self._tails(x)[1]

    def _draw(self, bits: Bits) -> Array:
        # Random uniforms are never 0 or 1.
        return self._inner_quantile(bits.elements(self._batch_shape).uniforms(self._dtype))

    def _quantile(self, u: Uniforms) -> Array:
        at_low, at_high = u.lower <= 0, u.upper <= 0
        inner = Uniforms(*(jnp.where(at_low | at_high, 0.5, p) for p in u))
        return self._with_ends(self._inner_quantile(inner), at_low, at_high)

    def _quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        at_low, at_high = log_lower == -jnp.inf, log_upper == -jnp.inf
        inner = (jnp.where(at_low | at_high, LOG_HALF, p) for p in (log_lower, log_upper))
        return self._with_ends(self._inner_quantile_from_logs(*inner), at_low, at_high)

    def _with_ends(self, x: Array, at_low: Array, at_high: Array) -> Array:
        low, high = self._support
        return jnp.where(at_low, low, jnp.where(at_high, high, x))

    def _extend(
        self, x: Array, tails: tuple[Array, Array], nothing: float, everything: float
    ) -> tuple[Array, Array]:
        low, high = self._support
        return (
            jnp.where(x <= low, nothing, jnp.where(x >= high, everything, tails[0])),
            jnp.where(x <= low, everything, jnp.where(x >= high, nothing, tails[1])),
        )


class Symmetric(Continuous):
    """The law of loc + scale Z for a symmetric Z, which a subclass describes for z ≥ 0."""

    loc: Array
    scale: Array
    _constraints: ClassVar[dict[str, Constraint]] = {"loc": FINITE, "scale": POSITIVE}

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

    def _fold(self, x: Array) -> tuple[Array, Array]:
        z = divide(x - self.loc, self.scale)
        return jnp.where(z < 0, -z, z), z < 0

    def _inner_log_prob(self, x: Array) -> Array:
        return self._standard_log_prob(divide(x - self.loc, self.scale)) - jnp.log(self.scale)

    def _inner_log_tails(self, x: Array) -> tuple[Array, Array]:
        z, below = self._fold(x)
        return both_tails(self._log_tail(z), below)

    def _inner_quantile(self, u: Uniforms) -> Array:
        return self.loc + self.scale * self._standard_quantile(u)

    def _inner_quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        log_tail, below = smaller_tail(log_lower, log_upper)
        z = self._tail_quantile(log_tail)
        return self.loc + self.scale * jnp.where(below, -z, z)

    def _mean(self) -> Array:
        return self.loc
