"""Gamma draws, and the laws built from them.

Marsaglia and Tsang, "A simple method for generating gamma variables" (2000). The derivative
in the shape is implicit: Figurnov, Mohamed and Mnih, "Implicit reparameterization gradients"
(2018).
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint
from jaxmc._core.compact import retry_rejected
from jaxmc._core.types import known_size
from jaxmc._numerics.gamma import log_quantile_slope
from jaxmc._numerics.logs import scaled_exp
from jaxmc._numerics.series import estrin, finite_log, log
from jaxmc._variates.inversion import draw_exponential
from jaxmc._variates.normal import draw_normal, draw_normal_and_uniform

_LEAST_SHAPE = 1e-36  # below this, even the log of a draw overflows float32
SHAPE = Constraint("finite and at least 1e-36", lambda a: (a >= _LEAST_SHAPE) & (a < np.inf))

_WORTH_A_BRANCH = 2**16  # for fewer draws, compiling it costs more than it is likely to save


def _attempt(bits: Bits, a: Array) -> tuple[Array, Array]:
    z, height = draw_normal_and_uniform(bits, a.dtype)
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    t = z * (lax.rsqrt(d) * (1 / 3))
    root, square = 1 + t, t * t
    # The log of the acceptance ratio is 3d times what log(1 + t) has beyond its cubic.
    near = abs(t) < 1 / 8
    orders = np.arange(4, 10 if d.dtype == np.float32 else 20)
    series = square * square * estrin(-((-1.0) ** orders) / orders, t)
    remainder = jnp.where(near, series, finite_log(root) + (square * (1 / 2 - t * (1 / 3)) - t))
    value = jnp.where(near, d + d * (t * (3 + 3 * t + square)), d * root**3)
    return value, ~((root <= 0) | (finite_log(height) >= d * (3 * remainder)))


@jax.custom_jvp
def _core(bits: Bits, a: Array) -> Array:
    """A gamma draw is `core * exp(exponent)`. The core is far from underflow."""
    return retry_rejected(_attempt, bits, a)


@_core.defjvp
def _core_jvp(primals: tuple[Bits, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """The core carries the whole draw's relative change."""
    core = _core(*primals)
    slope = log_quantile_slope(primals[1], log(core) + _exponent(*primals))
    return core, core * slope * tangents[1]


def _exponent(bits: Bits, a: Array) -> Array:
    """Gamma(a) is Gamma(a + 1) U^(1/a), which serves for shapes below 1."""
    a = lax.stop_gradient(a)
    return -draw_exponential(bits, a.dtype) * jnp.where(a < 1, 1 / a, 0)


def _combined(combine: Callable[..., Array], bits: Bits, *shapes: Array) -> Array:
    """`combine(core, exponent, ...)` for a draw of each shape, skipping exponents that are 0."""
    if len(shapes) == 1:
        streams, cores = [bits], [_core(bits, *shapes)]
    else:  # a loop, so that the retries are compiled once
        stream = bits.fork("several").fork
        streams = [stream(i) for i in range(len(shapes))]
        inputs = jnp.arange(len(shapes)), jnp.stack(jnp.broadcast_arrays(*shapes))
        _, cores = loops.scan(lambda _, x: (None, _core(stream(x[0]), x[1])), None, inputs)

    def finish(exponent: Callable[[Bits, Array], Any]) -> Array:
        pairs = zip(cores, map(exponent, streams, shapes), strict=True)
        return combine(*itertools.chain.from_iterable(pairs))

    if known_size(bits.shape) < _WORTH_A_BRANCH or any(a.size != 1 for a in shapes):
        return finish(_exponent)
    small = functools.reduce(jnp.logical_or, [a.reshape(()) < 1 for a in shapes])
    return lax.cond(
        small, lambda: finish(_exponent), lambda: finish(lambda _, a: np.zeros((), a.dtype))
    )


def draw_gamma(bits: Bits, a: Array) -> Array:
    """A Gamma(a, 1) draw at each address. Parameters broadcast against `bits`."""
    return _combined(lambda core, exponent: core * jnp.exp(exponent), bits, a)


def draw_scaled_gamma(bits: Bits, a: Array, rate: Array) -> Array:
    """`draw_gamma` over a rate, also where the draw would underflow before the division."""
    return _combined(lambda core, exponent: scaled_exp(core / rate, exponent), bits, a)


def draw_log_gamma(bits: Bits, a: Array) -> Array:
    """The log of `draw_gamma`, finite where that underflows."""
    return _combined(lambda core, exponent: log(core) + exponent, bits, a)


def draw_beta(bits: Bits, a: Array, b: Array) -> Array:
    def share(x: Array, x_exponent: Array, y: Array, y_exponent: Array) -> Array:
        gap = x_exponent - y_exponent
        shrink = jnp.exp(-abs(gap))
        x, y = jnp.where(gap < 0, x * shrink, x), jnp.where(gap < 0, y, y * shrink)
        smaller = jnp.where(x < y, x, y) / 2 / (x / 2 + y / 2)
        return jnp.where(x < y, smaller, 1 - smaller)

    return _combined(share, bits, a, b)


def draw_dirichlet(bits: Bits, alpha: Array) -> Array:
    """A point of the simplex at each address, on a new last axis."""
    bits = bits.elements(alpha.shape[-1:])
    absent = alpha < _LEAST_SHAPE
    alpha = jnp.where(absent, 1, alpha)
    exponent = jnp.where(absent, -np.inf, _exponent(bits, alpha))
    shares = _core(bits, alpha) * jnp.exp(exponent - exponent.max(-1, keepdims=True))
    return shares / shares.sum(-1, keepdims=True)


def draw_t(bits: Bits, df: Array) -> Array:
    def ratio(core: Array, exponent: Array) -> Array:
        z = draw_normal(bits.fork("numerator"), df.dtype)
        return scaled_exp(z * jnp.sqrt(df / 2 / core), -exponent / 2)

    return _combined(ratio, bits, df / 2)


def draw_f(bits: Bits, upper_df: Array, lower_df: Array) -> Array:
    def ratio(x: Array, x_exponent: Array, y: Array, y_exponent: Array) -> Array:
        scale = jnp.sqrt(x / upper_df) / jnp.sqrt(y / lower_df)
        return scaled_exp(scale, (x_exponent - y_exponent) / 2) ** 2

    return _combined(ratio, bits, upper_df / 2, lower_df / 2)
