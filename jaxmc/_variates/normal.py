"""Normal draws by the Box-Muller transform, each from the 64 bits of one call of the cipher.

Where those are too few to share out, the word w names the point (w, aw, ...) mod 1 of a lattice
that fills the unit cube evenly, so that each coordinate has the full resolution. Sloan and Joe,
"Lattice methods for multiple integration" (1994).

A standard normal confined to an interval, however narrow or remote, is drawn by inversion.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms, unit_interval
from jaxmc._numerics import normal
from jaxmc._numerics.series import finite_log, quarter_sine
from jaxmc._variates.inversion import log_lower

# Odd numbers next to 2^64 / φ and 2^32 / φ, for the golden ratio φ, whose lattice is the most even.
_GOLDEN_64, _GOLDEN_32 = np.uint64(0x9E3779B97F4A7C15), np.uint32(0x9E3779B9)

_REMOTE = 8  # nearer than this, the mass beyond any draw is a normal float32


def draw_normal(bits: Bits, dtype: Any) -> Array:
    """A standard normal at each address: a Rayleigh radius times the sine of an angle."""
    return _normal(*bits.words(), dtype)


def draw_normal_and_uniform(bits: Bits, dtype: Any) -> tuple[Array, Array]:
    """An independent pair, for a proposal and its accept test."""
    high, low = bits.words()
    if dtype == np.float64:
        return _normal(high, low, dtype), bits.fork("uniform").uniform(dtype)
    word = low * _GOLDEN_32 + high * np.uint32(0x6A09E667)  # √2 - 1, to shift each layer
    return _normal(high, low, dtype), ((word >> 1) | 1).astype(np.int32).astype(dtype) * 2.0**-31


def _normal(high: Array, low: Array, dtype: Any) -> Array:
    if dtype == np.float32:  # 40 bits for the radius, which reaches 7.5, and 24 for the angle
        fine = (low & np.uint32(0xFF)).astype(np.int32).astype(dtype)
        u = high.astype(dtype) * 2.0**-32 + (fine * 2.0**-40 + 2.0**-41)
        u = jnp.minimum(u, 1 - np.finfo(dtype).epsneg)
        angle = ((lax.bitcast_convert_type(low, np.int32) >> 7) | 1).astype(dtype) * 2.0**-24
    else:
        u = unit_interval(high, low, dtype)
        word = (high.astype(np.uint64) << 32 | low.astype(np.uint64)) * _GOLDEN_64
        between_2_and_4 = lax.bitcast_convert_type(word >> 12 | np.uint64(2**62), dtype)
        angle = (between_2_and_4 - 3) + 2.0**-52
    return jnp.sqrt(-2 * finite_log(u)) * quarter_sine(angle)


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


def next_float(x: Array, direction: int) -> Array:
    """The float above `x` for a `direction` of 1, or below for -1. Some types have no infinity."""
    return jnp.nextafter(
        lax.stop_gradient(x), np.array(direction * float(jnp.finfo(x.dtype).max), x.dtype)
    )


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
