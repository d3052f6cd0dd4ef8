"""A standard normal confined to an interval, however narrow or remote, drawn by inversion.

Near the centre, each tail of a draw is a weighted mean of that tail at the two limits, which has no
subtraction to cancel. Far out the tails underflow, so Newton's method finds the draw's distance
from the nearer limit, by how far the log of the tail must fall.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._numerics import normal
from jaxmc._numerics.limits import clip_rounding
from jaxmc._numerics.logs import swap_unless
from jaxmc._numerics.precision import ByPrecision
from jaxmc._variates.inversion import log_lower

# The tail beyond 8 is 6e-16, and the least uniform is 3e-20. So with a limit nearer than this, the
# mass beyond any draw is a normal float32.
_REMOTE = 8
_NEGLIGIBLE_FALL = 1000  # e^-1000 is 0 in either precision, so such a limit counts as infinite
_NEWTON_STEPS = ByPrecision(single=2, double=3)  # a choice: the start is right to second order


def draw_truncated_normal(bits: Bits, low: Array, high: Array) -> Array:
    """A draw in [low, high], differentiable in both limits. Either may be infinite."""
    is_remote = (low > _REMOTE) | (high < -_REMOTE)
    central = _central_quantile(
        bits.uniforms(low.dtype), jnp.where(is_remote, 0, low), jnp.where(is_remote, 1, high)
    )

    def with_remote() -> Array:
        # The bits are read again, so that they need not be kept for this rare branch.
        return jnp.where(is_remote, _remote_quantile(bits.uniforms(low.dtype), low, high), central)

    z = lax.cond(is_remote.any(), with_remote, lambda: central)
    return clip_rounding(z, low, high)


class _NormalTails(NamedTuple):
    lower: Array
    upper: Array
    difference: Array  # lower - upper, which resolves a point near 0


def _tails_at(z: Array) -> _NormalTails:
    is_negative = z < 0
    smaller = normal.cdf(jnp.where(is_negative, z, -z))
    difference = lax.erf(lax.stop_gradient(z) * math.sqrt(0.5))
    return _NormalTails(
        lower=jnp.where(is_negative, smaller, 1 - smaller),
        upper=jnp.where(is_negative, 1 - smaller, smaller),
        difference=difference,
    )


def _central_quantile(u: Uniforms, low: Array, high: Array) -> Array:
    at_low = _tails_at(low)
    at_high = _tails_at(high)
    return normal.quantile(
        lower=u.upper * at_low.lower + u.lower * at_high.lower,
        upper=u.upper * at_low.upper + u.lower * at_high.upper,
        difference=u.upper * at_low.difference + u.lower * at_high.difference,
    )


def _remote_quantile(u: Uniforms, low: Array, high: Array) -> Array:
    # An interval far to the left is mirrored to the right.
    is_left = high < 0
    near = jnp.where(is_left, -high, low)
    far = jnp.where(is_left, -low, high)
    inner_share, outer_share = swap_unless(is_left, u.upper, u.lower)
    near = jnp.where(near > _REMOTE, near, _REMOTE)  # for the elements that are not remote
    mills_at_near = normal.mills_ratio(near)

    def fall_over(distance: Array) -> tuple[Array, Array]:
        """How far the log of the tail falls from `near`, and the inverse of its slope there."""
        mills = normal.mills_ratio(near + distance)
        return distance * (near + distance / 2) - jnp.log(mills / mills_at_near), mills

    is_bounded = (far > near) & ((far - near) * near < _NEGLIGIBLE_FALL)
    whole_fall, _ = fall_over(jnp.where(is_bounded, far - near, 0))
    whole_fall = jnp.where(is_bounded, whole_fall, np.inf)

    # The share of the tail at `near` that lies beyond the draw, with its complement.
    beyond = Uniforms(
        lower=outer_share + inner_share * jnp.exp(-whole_fall),
        upper=-inner_share * jnp.expm1(-whole_fall),
    )
    target = -log_lower(beyond)

    # The fall is nearly distance / mills + distance² / 2, and that quadratic gives the start.
    twice_linear = 2 * target * mills_at_near
    distance = twice_linear / (1 + jnp.sqrt(1 + twice_linear * mills_at_near))
    for _ in range(_NEWTON_STEPS.of(near.dtype)):
        fall, mills = fall_over(distance)
        distance += (target - fall) * mills
    return jnp.where(is_left, -1, 1) * (near + jnp.where(target == np.inf, np.inf, distance))
