"""Normal draws by the Box-Muller transform, one or two from the 64 bits of a call of the cipher.

Where those are too few to share out, the word w names the point (w, aw, ...) mod 1 of a lattice
that fills the unit cube evenly, so that each coordinate has the full resolution. Sloan and Joe,
"Lattice methods for multiple integration" (1994).

A standard normal confined to an interval, however narrow or remote, is drawn by inversion.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms, unit_interval
from jaxmc._core.types import Shape, known_size
from jaxmc._numerics import normal
from jaxmc._numerics.series import finite_log, quarter_sine
from jaxmc._variates.inversion import log_lower

# Odd numbers next to 2^64 / φ and 2^32 / φ, for the golden ratio φ, whose lattice is the most even.
_GOLDEN_64, _GOLDEN_32 = np.uint64(0x9E3779B97F4A7C15), np.uint32(0x9E3779B9)

_REMOTE = 8  # nearer than this, the mass beyond any draw is a normal float32
_FEW = 2  # pairs, which are made one by one so that a `vmap` is vectorised across its batch
# Beyond these, fresh memory for the pairs can cost more than they save.
_MOST_STORED = {"float32": 2**21, "float64": 2**23}


def draw_normal(bits: Bits, dtype: Any) -> Array:
    """A standard normal at each address: a Rayleigh radius times the sine of an angle."""
    return _normal(*bits.words(), dtype)


def draw_normals_and_uniform(bits: Bits, count: int, dtype: Any) -> tuple[Sequence[Array], Array]:
    """One or two normals for a proposal, and an independent uniform for its accept test."""
    high, low = bits.words()
    normals = [_normal(high, low, dtype)] if count == 1 else draw_normal_pair(bits, dtype)
    if dtype == np.float64:
        return normals, bits.fork("uniform").uniform(dtype)
    word = low * _GOLDEN_32 + high * np.uint32(0x6A09E667)  # √2 - 1, to shift each layer
    return normals, ((word >> 1) | 1).astype(np.int32).astype(dtype) * 2.0**-31


def draw_normal_pair(bits: Bits, dtype: Any) -> tuple[Array, Array]:
    """Both normals of the transform at each address. In float32 they share one cipher call."""
    high, low = bits.words()
    if dtype == np.float32:
        u, word = _radial_uniform(high, low), lax.bitcast_convert_type(low, np.int32)
        angle, flip = ((word >> 8) | 1).astype(dtype) * 2.0**-23, word & 0x100 != 0
    else:
        u, (high, low) = unit_interval(high, low, dtype), bits.fork("angle").words()
        angle, flip = _angle(high.astype(np.uint64) << 32 | low.astype(np.uint64)), low & 1 != 0
    radius = jnp.sqrt(-2 * finite_log(u))
    cosine = quarter_sine(1 - abs(angle))
    return radius * quarter_sine(angle), radius * jnp.where(flip, -cosine, cosine)


def draw_normals(bits: Bits, shape: Shape, dtype: Any) -> Array:
    """An array of normals at each address, on new trailing axes. Its elements come in pairs."""
    size, draws = math.prod(shape), known_size(bits.shape)
    if size == 1:
        return draw_normal(bits.elements(shape), dtype)
    # A kernel is vectorised along its last axis, so the draws go there, unless the transposition
    # would then be far larger than the cache.
    cached = known_size(shape) < 64 or draws * known_size(shape) <= 2**22
    leading = hardware().uses_simd_loops and draws >= 8 and cached

    def addresses(offsets: Array) -> Bits:
        wide = bits.elements((1,)) if offsets.ndim and not leading else bits
        if offsets.ndim and leading:
            offsets = offsets.reshape(-1, *[1] * len(bits.shape))
        return wide._replace(element=wide.element * jnp.asarray(size, np.uint32) + offsets)

    return _in_pairs(addresses, size, dtype, 0 if leading else -1).reshape(bits.shape + shape)


def draw_first_normals(bits: Bits, shape: Shape, dtype: Any) -> Array:
    """`draw_paired_normal(bits.first(shape))`, with one transform for each pair."""
    if (
        not 1
        < known_size(shape)
        <= (_MOST_STORED[np.dtype(dtype).name] if hardware().uses_simd_loops else 2**32 - 2)
    ):
        return fusion.materialize(lambda: draw_paired_normal(bits.first(shape), dtype))
    return _in_pairs(bits.at, math.prod(shape), dtype, 0).reshape(shape)


def draw_paired_normal(bits: Bits, dtype: Any) -> Array:
    """A normal at each address. Draws 2i and 2i + 1 are the two of one transform."""
    pair = draw_normal_pair(bits._replace(draw=bits.draw & ~np.uint32(1)), dtype)
    return jnp.where(bits.draw & 1 == 0, *pair)


def _in_pairs(addresses: Callable[[Array], Bits], size: int, dtype: Any, axis: int) -> Array:
    """`size` normals on a last axis, from the addresses of the even offsets along `axis`."""

    def pair(offsets: Callable[[], Array]) -> Sequence[Array]:
        return fusion.materialize_pair(lambda: draw_normal_pair(addresses(offsets()), dtype))

    count = (size + 1) // 2
    if 0 < known_size((count,)) <= _FEW:
        normals = [z for i in range(count) for z in pair(functools.partial(jnp.uint32, 2 * i))]
        return jnp.stack(normals[:size], -1)
    pairs = [jnp.moveaxis(z, axis, -1) for z in pair(lambda: 2 * lax.iota(np.uint32, count))]
    both = (
        _packed(*pairs)
        if hardware().kernel_per_output and dtype == np.float32
        else jnp.stack(pairs, -1)
    )
    return lax.collapse(both, both.ndim - 2)[..., :size]


def _packed(first: Array, second: Array) -> Array:
    """The two on a new last axis. As one 64-bit word, a GPU writes both from a single kernel."""
    words = [lax.bitcast_convert_type(z, np.uint32) for z in (first, second)]
    width = jnp.full_like(words[0], 32)  # a 64-bit constant would be narrowed when it is read back
    with jax.enable_x64():
        low, high, width = (lax.convert_element_type(x, np.uint64) for x in (*words, width))
        return lax.bitcast_convert_type(low | high << width, np.float32)


def _radial_uniform(high: Array, low: Array) -> Array:
    """A float32 from 40 bits, so that the radius reaches 7.5. The angle has the other 24."""
    fine = (low & np.uint32(0xFF)).astype(np.int32).astype(np.float32)
    u = high.astype(np.float32) * 2.0**-32 + (fine * 2.0**-40 + 2.0**-41)
    return jnp.minimum(u, 1 - np.finfo(np.float32).epsneg)


def _angle(word: Array) -> Array:
    """A float64 in (-1, 1) from the top 52 bits."""
    between_2_and_4 = lax.bitcast_convert_type(word >> 12 | np.uint64(2**62), np.float64)
    return (between_2_and_4 - 3) + 2.0**-52


def _normal(high: Array, low: Array, dtype: Any) -> Array:
    if dtype == np.float32:
        u = _radial_uniform(high, low)
        angle = ((lax.bitcast_convert_type(low, np.int32) >> 7) | 1).astype(dtype) * 2.0**-24
    else:
        u = unit_interval(high, low, dtype)
        angle = _angle((high.astype(np.uint64) << 32 | low.astype(np.uint64)) * _GOLDEN_64)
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
