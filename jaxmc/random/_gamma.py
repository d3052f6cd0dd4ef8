"""Gamma draws, and the laws built from them.

Marsaglia and Tsang, "A simple method for generating gamma variables" (2000). The derivative
in the shape is implicit: Figurnov, Mohamed and Mnih, "Implicit reparameterization gradients"
(2018).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint
from jaxmc._core.compact import retry_rejected
from jaxmc._core.special.gamma_slope import log_quantile_slope
from jaxmc._core.special.series import polynomial
from jaxmc.random._inversion import log_lower
from jaxmc.random._normal import draw_normal

SHAPE = Constraint("finite and at least 1e-36", lambda a: (a >= 1e-36) & (a < np.inf))
"""Below this, even the log of a draw overflows float32."""


def _attempt(bits: Bits, d: Array, c: Array) -> tuple[Array, Array]:
    t = c * draw_normal(bits.fork("normal"), d.dtype)
    root, square = 1 + t, t * t
    # The log of the acceptance ratio is 3d times what log(1 + t) has beyond its cubic.
    near = abs(t) < 1 / 8
    orders = np.arange(4, 10 if d.dtype == np.float32 else 20)
    series = square * square * polynomial(-((-1.0) ** orders) / orders, t)
    remainder = jnp.where(near, series, jnp.log(root) - t + square * (1 / 2 - t / 3))
    value = jnp.where(near, d + d * (t * (3 + 3 * t + square)), d * root**3)
    return value, ~((root <= 0) | (jnp.log(bits.uniform(d.dtype)) >= d * (3 * remainder)))


@jax.custom_jvp
def _draw_parts(bits: Bits, a: Array) -> tuple[Array, Array]:
    """A gamma draw as `core * exp(exponent)`, where the core is far from underflow."""
    small = a < 1
    d = jnp.where(small, a + 2 / 3, a - 1 / 3)
    core = retry_rejected(_attempt, bits.fork("core"), d, lax.rsqrt(d) / 3)
    return core, jnp.where(small, log_lower(bits.uniforms(a.dtype)) / a, 0)


@_draw_parts.defjvp
def _draw_parts_jvp(primals: tuple[Bits, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
    core, exponent = _draw_parts(*primals)
    slope = log_quantile_slope(primals[1], jnp.log(core) + exponent)
    return (core, exponent), (jnp.zeros_like(core), slope * tangents[1])


def draw_gamma(bits: Bits, a: Array) -> Array:
    """A Gamma(a, 1) draw at each address. Parameters broadcast against `bits`."""
    core, exponent = _draw_parts(bits, a)
    return core * jnp.exp(exponent)


def draw_log_gamma(bits: Bits, a: Array) -> Array:
    """The log of `draw_gamma`, finite where that underflows."""
    core, exponent = _draw_parts(bits, a)
    return jnp.log(core) + exponent


def draw_beta(bits: Bits, a: Array, b: Array) -> Array:
    x, x_exponent = _draw_parts(bits.fork("a"), a)
    y, y_exponent = _draw_parts(bits.fork("b"), b)
    gap = x_exponent - y_exponent
    shrink = jnp.exp(jnp.where(gap < 0, gap, -gap))
    x, y = jnp.where(gap < 0, x * shrink, x), jnp.where(gap < 0, y, y * shrink)
    smaller = jnp.where(x < y, x, y) / 2 / (x / 2 + y / 2)
    return jnp.where(x < y, smaller, 1 - smaller)


def draw_dirichlet(bits: Bits, alpha: Array) -> Array:
    """A point of the simplex at each address, on a new last axis."""
    core, exponent = _draw_parts(bits.elements(alpha.shape[-1:]), alpha)
    shares = core * jnp.exp(exponent - lax.stop_gradient(exponent.max(-1, keepdims=True)))
    return shares / shares.sum(-1, keepdims=True)


def draw_t(bits: Bits, df: Array) -> Array:
    core, exponent = _draw_parts(bits.fork("variance"), df / 2)
    return draw_normal(bits, df.dtype) * jnp.sqrt(df / 2 / core) * jnp.exp(-exponent / 2)
