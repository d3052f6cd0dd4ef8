"""The density and the tails of Beta(a, b), for shapes of any size."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics import incomplete
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import LOG_POWER_LAW, GammaPoint, log_rising
from jaxmc._numerics.incomplete import Side, Tails, at_least_one
from jaxmc._numerics.logs import LOG_ROOT_TAU, in_order
from jaxmc._numerics.stirling import stirling_error


class BetaPoint(NamedTuple):
    """A point x of Beta(a, b), with y = 1 - x, their logs and a y - b x, each to rounding."""

    a: Array
    b: Array
    x: Array
    y: Array
    log_x: Array
    log_y: Array
    gap: Array

    @classmethod
    def at(cls, a: Array, b: Array, x: Array, rests: tuple[Array | int, ...] = (0, 0)) -> Self:
        """`rests` holds what rounding took from each shape."""
        return cls.between(a, b, x, 1 - x, jnp.log(x), jnp.log1p(-x), rests)

    @classmethod
    def between(
        cls, a: Array, b: Array, x: Array, y: Array, log_x: Array, log_y: Array, rests: Any
    ) -> Self:
        """`at`, where y is known more exactly than 1 - x."""
        total = a + b
        lost = jnp.where(a < b, b - total + a, a - total + b)
        gap = jnp.where(
            x < y, residual(a, total, x) - lost * x, lost * y - residual(b, total, y)
        ) + (rests[0] * y - rests[1] * x)
        return cls(a, b, x, y, log_x, log_y, gap)

    @classmethod
    def from_offset(cls, a: Array, b: Array, offset: Array) -> Self:
        centre = at_least_one(a) / at_least_one(b)
        log_odds, direct = jnp.log(centre) + offset, centre * jnp.exp(offset)
        below, in_range = log_odds < 0, (direct > 1e-18) & (direct < 1e18)
        log_lesser = jnp.where(below, log_odds, -log_odds)
        lesser = jnp.where(in_range, jnp.where(below, direct, 1 / direct), jnp.exp(log_lesser))
        large, log_large = 1 / (1 + lesser), -jnp.log1p(lesser)
        small, log_small = lesser * large, log_lesser + log_large
        x, y = in_order(below, small, large)
        exact = jnp.where(offset < 0, -a * y * jnp.expm1(offset), b * x * jnp.expm1(-offset))
        gap = jnp.where((a < 1) | (b < 1), a * y - b * x, exact)
        return cls(a, b, x, y, *in_order(below, log_small, log_large), gap)

    def log_density(self) -> Array:
        """log(xᵃ⁻¹ yᵇ⁻¹ / B(a, b))."""
        a, b = self.a, self.b
        return self._log_shape(1) + (jnp.log(a + b) + jnp.log(1 / a + 1 / b) / 2)

    def log_kernel(self) -> Array:
        """log(xᵃ yᵇ / B(a, b)), the log density of log(x / y)."""
        return self._log_shape(0) - jnp.log(1 / self.a + 1 / self.b) / 2

    @jax.jit
    def tails(self) -> Tails:
        a, b, x, y, log_x, log_y, gap = self
        is_lower = jnp.where((a < 1) | (b < 1), at_least_one(b) * x < at_least_one(a) * y, gap > 0)
        log_factor = jnp.where(is_lower, *_log_factors(a, b))
        (a, b), (x, y) = in_order(is_lower, a, b), in_order(is_lower, x, y)
        side = Side(a, b, x, y, b * x, jnp.where(is_lower, gap, -gap))
        by_logs = jnp.log1p(b) + jnp.where(is_lower, log_x, log_y)
        log_z = jnp.where(x > np.finfo(x.dtype).tiny ** 0.5, jnp.log((b + 1) * x), by_logs)
        return incomplete.tails(side, is_lower, self.log_kernel(), a * log_z + log_factor)

    def _log_shape(self, less: int) -> Array:
        """A beta is the share of one gamma in a sum of two, here with that sum at its mean."""
        a, b, x, y, log_x, log_y, gap = self
        total = a + b
        first = GammaPoint(a, total * x, jnp.log(total) + log_x, gap)
        second = GammaPoint(b, total * y, jnp.log(total) + log_y, -gap)
        errors = stirling_error(_stacked(a, b, total))
        constant = errors[2] - errors[0] - errors[1] - LOG_ROOT_TAU
        return first.log_fall(less) + second.log_fall(less) + constant


def _stacked(*shapes: Array) -> Array:
    """For one call in place of several, each of which XLA would compile anew."""
    return jnp.stack(jnp.broadcast_arrays(*shapes))


def _log_factors(a: Array, b: Array) -> tuple[Array, Array]:
    """The logs of the factors of ((b + 1) x)ᵃ and ((a + 1) y)ᵇ in the tails of small shapes."""
    own = _stacked(a, b)
    rising = log_rising(_stacked(own[::-1], jnp.ones((), own.dtype)), own)
    lower, upper = rising[0] - rising[1] - own * math.log(2)
    return lower, upper


@jax.jit
def quantile_offset(a: Array, b: Array, log_lower: Array, log_upper: Array) -> Array:
    """The offset of the point with the given tails, both of which must be exact."""
    guess = incomplete.guess_offset(a, b, log_lower, log_upper)
    lower, upper = _log_factors(a, b)
    for sign, own, other, log_power in (
        (1, a, b, log_lower - lower),
        (-1, b, a, log_upper - upper),
    ):
        log_z = log_power / own
        by_power = sign * (log_z + jnp.log(at_least_one(other) / (other + 1)))
        guess = jnp.where((own < 1) & (log_z < LOG_POWER_LAW), by_power, guess)
    return incomplete.invert(
        lambda *x: BetaPoint.from_offset(*x).tails(), (a, b), log_lower, log_upper, guess
    )
