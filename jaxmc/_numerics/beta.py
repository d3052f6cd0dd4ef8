"""The density, the tails and the quantiles of Beta(a, b), for shapes of any size.

The density is in Loader's form (see `stirling.py`), so nothing large cancels. The tails come from
`incomplete.py`, which explains "kernel", "centre" and "offset".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics import incomplete
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import LOG_POWER_LAW, GammaPoint, log_rising
from jaxmc._numerics.incomplete import Side, Tails, at_least_one
from jaxmc._numerics.logs import LOG_SQRT_2PI, swap_unless
from jaxmc._numerics.stirling import stirling_error

# Odds between these are found directly, which is more exact than through their log. A choice: the
# squares of both are still normal numbers in float32.
_LEAST_ODDS = 1e-18
_MOST_ODDS = 1e18


class BetaPoint(NamedTuple):
    """A point x of Beta(a, b), with the quantities that x alone may not resolve."""

    a: Array
    b: Array
    x: Array
    y: Array  # 1 - x
    log_x: Array
    log_y: Array
    gap: Array  # a y - b x, which is 0 at the mean

    @classmethod
    def at(cls, a: Array, b: Array, x: Array, rests: Sequence[Array | int] = (0, 0)) -> Self:
        """The point x. `rests` holds what rounding took from each shape."""
        return cls.between(a, b, x, y=1 - x, log_x=jnp.log(x), log_y=jnp.log1p(-x), rests=rests)

    @classmethod
    def between(
        cls,
        a: Array,
        b: Array,
        x: Array,
        y: Array,
        log_x: Array,
        log_y: Array,
        rests: Sequence[Array | int],
    ) -> Self:
        """`at`, where y is known more exactly than 1 - x."""
        a_rest, b_rest = rests
        total = a + b
        total_rest = jnp.where(a < b, b - total + a, a - total + b)  # Dekker's exact sum

        # The gap is both a - (a + b) x and (a + b) y - b. The smaller of x and y is the exact one.
        gap = jnp.where(
            x < y, residual(a, total, x) - total_rest * x, total_rest * y - residual(b, total, y)
        )
        gap += a_rest * y - b_rest * x
        return cls(a=a, b=b, x=x, y=y, log_x=log_x, log_y=log_y, gap=gap)

    @classmethod
    def from_offset(cls, a: Array, b: Array, offset: Array) -> Self:
        centre_odds = at_least_one(a) / at_least_one(b)
        log_odds = jnp.log(centre_odds) + offset
        odds = centre_odds * jnp.exp(offset)
        x_is_smaller = log_odds < 0
        in_range = (odds > _LEAST_ODDS) & (odds < _MOST_ODDS)

        # The ratio of the smaller of x and y to the larger gives both without a subtraction.
        log_ratio = jnp.where(x_is_smaller, log_odds, -log_odds)
        ratio = jnp.where(in_range, jnp.where(x_is_smaller, odds, 1 / odds), jnp.exp(log_ratio))
        larger = 1 / (1 + ratio)
        log_larger = -jnp.log1p(ratio)
        smaller = ratio * larger
        log_smaller = log_ratio + log_larger
        x, y = swap_unless(x_is_smaller, smaller, larger)

        # If neither shape is below 1, the centre is the mean, and the offset resolves the gap.
        by_offset = jnp.where(offset < 0, -a * y * jnp.expm1(offset), b * x * jnp.expm1(-offset))
        gap = jnp.where((a < 1) | (b < 1), a * y - b * x, by_offset)
        log_x, log_y = swap_unless(x_is_smaller, log_smaller, log_larger)
        return cls(a=a, b=b, x=x, y=y, log_x=log_x, log_y=log_y, gap=gap)

    def log_density(self) -> Array:
        """log(xᵃ⁻¹ yᵇ⁻¹ / B(a, b))."""
        unscaled = self._log_unscaled(power_shift=1)
        return unscaled + (jnp.log(self.a + self.b) + jnp.log(1 / self.a + 1 / self.b) / 2)

    def log_kernel(self) -> Array:
        """log(xᵃ yᵇ / B(a, b)), the log density of log(x / y)."""
        return self._log_unscaled(power_shift=0) - jnp.log(1 / self.a + 1 / self.b) / 2

    def _log_unscaled(self, power_shift: int) -> Array:
        """What `log_density` and `log_kernel` share: all but the term for the law's width."""
        a, b, x, y, log_x, log_y, gap = self
        # A beta is the share of one gamma in a sum of two, here with that sum at its mean.
        total = a + b
        first = GammaPoint(a=a, z=total * x, log_z=jnp.log(total) + log_x, gap=gap)
        second = GammaPoint(a=b, z=total * y, log_z=jnp.log(total) + log_y, gap=-gap)

        errors = stirling_error(_stack(a, b, total))
        constant = errors[2] - errors[0] - errors[1] - LOG_SQRT_2PI
        return (
            first.log_relative_to_mean(power_shift)
            + second.log_relative_to_mean(power_shift)
            + constant
        )

    @jax.jit
    def tails(self) -> Tails:
        a, b, x, y, log_x, log_y, gap = self
        has_small_shape = (a < 1) | (b < 1)
        is_lower = jnp.where(has_small_shape, at_least_one(b) * x < at_least_one(a) * y, gap > 0)
        log_factor = jnp.where(is_lower, *_log_power_law_factors(a, b))

        # Above the centre, the upper tail is the lower tail of y under Beta(b, a).
        a, b = swap_unless(is_lower, a, b)
        x, y = swap_unless(is_lower, x, y)
        side = Side(a=a, b=b, x=x, y=y, bx=b * x, gap=jnp.where(is_lower, gap, -gap))

        # z = (b + 1) x. The logs of its factors may cancel, so they serve only near underflow.
        sum_of_logs = jnp.log1p(b) + jnp.where(is_lower, log_x, log_y)
        log_z = jnp.where(x > np.finfo(x.dtype).tiny ** 0.5, jnp.log((b + 1) * x), sum_of_logs)
        return incomplete.tails(
            side, is_lower, log_kernel=self.log_kernel(), log_leading=a * log_z + log_factor
        )


def _stack(*shapes: Array) -> Array:
    """The arguments for one call in place of several, each of which XLA would compile anew."""
    return jnp.stack(jnp.broadcast_arrays(*shapes))


def _log_power_law_factors(a: Array, b: Array) -> tuple[Array, Array]:
    """The logs of the factors of ((b + 1) x)ᵃ and ((a + 1) y)ᵇ in the tails of small shapes."""
    shapes = _stack(a, b)
    other_shapes = shapes[::-1]
    # The first factor is Γ(b + a) / (Γ(b) (b + 1)ᵃ Γ(1 + a)), and the second is its mirror image.
    rising = log_rising(_stack(other_shapes, jnp.ones((), shapes.dtype)), shapes)
    lower, upper = rising[0] - rising[1] - shapes * math.log(2)
    return lower, upper


@jax.jit
def quantile_offset(a: Array, b: Array, log_lower: Array, log_upper: Array) -> Array:
    """The offset of the point with the given tails, both of which must be exact."""
    guess = incomplete.guess_offset(a, b, log_lower, log_upper)
    log_lower_factor, log_upper_factor = _log_power_law_factors(a, b)
    guess = _prefer_power_law(guess, a, b, log_lower - log_lower_factor, direction=1)
    guess = _prefer_power_law(guess, b, a, log_upper - log_upper_factor, direction=-1)
    return incomplete.invert(_tails_at_offset, (a, b), log_lower, log_upper, guess)


def _prefer_power_law(
    guess: Array, shape: Array, other_shape: Array, log_power: Array, direction: int
) -> Array:
    """In the tail of a small shape, a better guess: the offset at which z^shape is that power."""
    log_z = log_power / shape
    offset = direction * (log_z + jnp.log(at_least_one(other_shape) / (other_shape + 1)))
    return jnp.where((shape < 1) & (log_z < LOG_POWER_LAW), offset, guess)


def _tails_at_offset(a: Array, b: Array, offset: Array) -> Tails:
    return BetaPoint.from_offset(a, b, offset).tails()
