"""The density, the tails and the quantiles of Gamma(a, 1), for shapes of any size.

The density is in Loader's form (see `stirling.py`), so nothing large cancels. The tails are limits
of the incomplete beta ratio, and `incomplete.py` explains "kernel", "centre" and "offset". Here
the centre is max(a, 1), and the offset of z is log(z / centre).
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics import incomplete
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.incomplete import Side, Tails, at_least_one
from jaxmc._numerics.logs import LARGE_LOG_RATIO, LOG_SQRT_2PI
from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.stirling import BERNOULLI, STIRLING_TERMS, log1pmx, stirling_error

# Below this log z, the first term of its series gives the tail of a small shape roughly. It is a
# choice, and decides only where Newton's method starts.
LOG_POWER_LAW = math.log(0.4)

# Added to an argument near 0, this takes it one step inside the range of Stirling's series.
STIRLING_SHIFT = ByPrecision(single=4, double=10)


class GammaPoint(NamedTuple):
    """A point z of Gamma(a, 1), with its log and a - z, which z alone may not resolve."""

    a: Array
    z: Array
    log_z: Array
    gap: Array  # a - z

    @classmethod
    def from_offset(cls, a: Array, offset: Array) -> Self:
        centre = at_least_one(a)
        z = centre * jnp.exp(offset)
        gap = jnp.where(a < 1, a - z, -a * jnp.expm1(offset))
        return cls(a=a, z=z, log_z=jnp.log(centre) + offset, gap=gap)

    def log_density(self) -> Array:
        """log(zᵃ⁻¹ e⁻ᶻ / Γ(a))."""
        relative = self.log_relative_to_mean(power_shift=1)
        return relative - (stirling_error(self.a) + LOG_SQRT_2PI + jnp.log(self.a) / 2)

    def log_kernel(self) -> Array:
        """log(zᵃ e⁻ᶻ / Γ(a)), the log density of log z."""
        relative = self.log_relative_to_mean(power_shift=0)
        return relative - (stirling_error(self.a) + LOG_SQRT_2PI - jnp.log(self.a) / 2)

    def log_relative_to_mean(self, power_shift: int) -> Array:
        """The log of z^(a - power_shift) e⁻ᶻ over its value at z = a."""
        a, z, log_z, gap = self
        power = a - power_shift
        direct = jnp.log(divide(z, a))
        excess = -divide(gap, a)  # z / a - 1

        # Far out, z may have underflowed although its log is known.
        log_ratio = jnp.where(abs(direct) < LARGE_LOG_RATIO, direct, log_z - jnp.log(a))
        is_zero_to_the_zero = (power == 0) & (log_z == -np.inf)
        far = jnp.where(is_zero_to_the_zero, 0, power * log_ratio) + gap
        # Near the mean those two terms cancel to first order, which `log1pmx` does exactly.
        near = power * log1pmx(excess) - power_shift * excess
        return jnp.where(abs(gap) < a / 2, near, jnp.where(z == np.inf, -np.inf, far))

    @jax.jit
    def tails(self) -> Tails:
        a, z, log_z, gap = self
        is_lower = jnp.where(a < 1, z < 1, gap > 0)

        def by_side(lower: Array | float, upper: Array | float) -> Array:
            return jnp.where(is_lower, lower, upper).astype(z.dtype)

        # The lower tail is the limit of I_x(a, b) as b grows with b x = z. The upper tail is the
        # same with the shapes swapped.
        side = Side(
            a=by_side(a, np.inf),
            b=by_side(np.inf, a),
            x=by_side(0, 1),
            y=by_side(1, 0),
            bx=by_side(z, a),
            gap=by_side(gap, -gap),
        )
        log_kernel = self.log_kernel()
        log_leading = a * log_z - log_factorial(a)
        return incomplete.tails(side, is_lower, log_kernel, log_leading)


@jax.jit
def quantile_offset(a: Array, log_lower: Array, log_upper: Array) -> Array:
    """The offset of the point with the given tails, both of which must be exact."""
    # Near 0 the lower tail is about zᵃ / Γ(1 + a), which is the better guess for a small shape.
    by_power_law = (log_lower + log_factorial(a)) / a
    guess = incomplete.guess_offset(a, jnp.full_like(a, np.inf), log_lower, log_upper)
    guess = jnp.where((a < 1) & (by_power_law < LOG_POWER_LAW), by_power_law, guess)
    return incomplete.invert(_tails_at_offset, (a,), log_lower, log_upper, guess)


def _tails_at_offset(a: Array, offset: Array) -> Tails:
    return GammaPoint.from_offset(a, offset).tails()


def log_factorial(a: Array) -> Array:
    """log Γ(1 + a) for a ≤ 1, to full relative precision as a vanishes."""
    return log_rising(jnp.ones((), a.dtype), a) + a * math.log(2)


@jax.jit
def log_rising(b: Array, a: Array) -> Array:
    """log(Γ(b + a) / (Γ(b) (b + 1)ᵃ)) for a ≤ 1, with an error in proportion to a.

    It is the difference of Stirling's formula at two points, written so that each term has the
    factor a.
    """
    # Γ(x + 1) = x Γ(x) moves both points into the range of the series.
    shift = STIRLING_SHIFT.of(b.dtype)
    passed = b[..., None] + jnp.arange(shift, dtype=b.dtype)
    shift_correction = jnp.log1p(a[..., None] / passed).sum(-1)

    u = 1 / (b + shift + a)
    v = 1 / (b + shift)
    series_slope = _stirling_divided_difference(u, v, b.dtype)
    leading = (b + shift) * log1pmx(a * v) + (a - 0.5) * jnp.log1p(a * v)
    shifted = leading - a * u * v * series_slope  # since u - v = -a u v
    # That is relative to (b + shift)ᵃ, and the result is relative to (b + 1)ᵃ.
    return shifted + a * jnp.log1p((shift - 1) / (b + 1)) - shift_correction


def _stirling_divided_difference(u: Array, v: Array, dtype: np.dtype) -> Array:
    """(S(u) - S(v)) / (u - v) by Horner's rule, where S(1 / x) is Stirling's series at x."""
    at_v = jnp.zeros((), dtype)
    divided = at_v
    # S is odd, so each turn takes two steps of the rule, of which one has no coefficient.
    for k in range(STIRLING_TERMS.of(dtype), 0, -1):
        coefficient = float(BERNOULLI[k - 1] / (2 * k * (2 * k - 1)))
        inner = at_v * v + coefficient
        divided = (divided * u + at_v) * u + inner
        at_v = inner * v
    return divided
