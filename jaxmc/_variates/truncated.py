"""A standard normal confined to an interval, however narrow or remote, by inversion."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._numerics import normal
from jaxmc._variates.inversion import log_lower

_REMOTE = 8  # nearer than this, the mass beyond any draw is a normal float32


def draw_truncated_normal(bits: Bits, low: Array, high: Array) -> Array:
    """A draw in [low, high], differentiable in both limits. Either may be infinite."""
    remote = (low > _REMOTE) | (high < -_REMOTE)
    z = _central(bits.uniforms(low.dtype), jnp.where(remote, 0, low), jnp.where(remote, 1, high))

    def with_remote() -> Array:  # it reads the bits again, so that they need not be stored
        return jnp.where(remote, _remote(bits.uniforms(low.dtype), low, high), z)

    return confined(lax.cond(remote.any(), with_remote, lambda: z), low, high)


def confined(x: Array, low: Array, high: Array) -> Array:
    """`x`, moved back within limits that only rounding took it past, with its own derivative."""
    change = jnp.where(jnp.isinf(x), 0, x - lax.stop_gradient(x))
    return lax.stop_gradient(jnp.maximum(jnp.minimum(x, high), low)) + change


def next_float(x: Array, towards: float) -> Array:
    return jnp.nextafter(lax.stop_gradient(x), np.array(towards, x.dtype))


def _central(u: Uniforms, low: Array, high: Array) -> Array:
    """Each tail of the quantile is a weighted mean of that tail at the limits."""

    def tails(limit: Array) -> tuple[Array, Array, Array]:
        below = limit < 0
        tail = normal.cdf(jnp.where(below, limit, -limit))
        difference = lax.erf(lax.stop_gradient(limit) * math.sqrt(0.5))
        return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail), difference

    pairs = zip(tails(low), tails(high), strict=True)
    return normal.quantile(*(u.upper * at_low + u.lower * at_high for at_low, at_high in pairs))


def _remote(u: Uniforms, low: Array, high: Array) -> Array:
    """Newton's method for the distance from the nearer limit, on the log of the tail."""
    flip = high < 0
    near, far = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    inner, outer = jnp.where(flip, u.upper, u.lower), jnp.where(flip, u.lower, u.upper)
    near = jnp.where(near > _REMOTE, near, _REMOTE)
    mills = normal.mills_ratio(near)

    def drop(distance: Array) -> tuple[Array, Array]:
        """How far the log of the tail falls over a distance, and the inverse of its slope."""
        ratio = normal.mills_ratio(near + distance)
        return distance * (near + distance / 2) - jnp.log(ratio / mills), ratio

    bounded = (far > near) & ((far - near) * near < 1000)
    depth = jnp.where(bounded, drop(jnp.where(bounded, far - near, 0))[0], np.inf)
    share = Uniforms(outer + inner * jnp.exp(-depth), -inner * jnp.expm1(-depth))
    target = -log_lower(share)
    distance = 2 * target * mills / (1 + jnp.sqrt(1 + 2 * target * mills * mills))
    for _ in range(2 if near.dtype == np.float32 else 3):
        fallen, ratio = drop(distance)
        distance += (target - fallen) * ratio
    return jnp.where(flip, -1, 1) * (near + jnp.where(target == np.inf, np.inf, distance))
