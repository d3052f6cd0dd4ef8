"""Gamma draws, and the laws built from them.

Marsaglia and Tsang, "A simple method for generating gamma variables" (2000). The derivative
in the shape is implicit: Figurnov, Mohamed and Mnih, "Implicit reparameterization gradients"
(2018).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.hardware import hardware
from jaxmc._backend.retries import retry_rejected
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint
from jaxmc._core.types import known_size
from jaxmc._numerics.gamma import log_quantile_slope
from jaxmc._numerics.logs import scaled_exp
from jaxmc._numerics.series import estrin, finite_log, log
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.inversion import draw_exponential
from jaxmc._variates.normal import draw_normal, draw_normals_and_uniform

_LEAST_SHAPE = 1e-36  # below this, even the log of a draw overflows float32
SHAPE = Constraint("finite and at least 1e-36", lambda a: (a >= _LEAST_SHAPE) & (a < np.inf))

_REJECTED = 0.05  # the most, which is at a shape of 1
_WORTH_A_BRANCH = 2**16  # for fewer draws, compiling it costs more than it is likely to save


def _attempt(bits: Bits, *shapes: Array) -> tuple[Array, Array]:
    """For one shape or two. Two draws share one accept test, and are held as one complex number."""
    normals, height = draw_normals_and_uniform(bits, len(shapes), shapes[0].dtype)
    values, log_ratios, possible = zip(*map(_propose, normals, shapes), strict=True)
    accepted = functools.reduce(jnp.logical_and, possible, ~(finite_log(height) >= sum(log_ratios)))
    return values[0] if len(shapes) == 1 else lax.complex(*values), accepted


def _propose(z: Array, a: Array) -> tuple[Array, Array, Array]:
    """A value, the log of its chance to be accepted, and whether it is in the support."""
    d = jnp.where(a < 1, a + 2 / 3, a - 1 / 3)
    t = z * (lax.rsqrt(d) * (1 / 3))
    root, square = 1 + t, t * t
    # The log of the acceptance ratio is 3d times what log(1 + t) has beyond its cubic.
    near = abs(t) < 1 / 8
    orders = np.arange(4, 10 if d.dtype == np.float32 else 20)
    series = square * square * estrin(-((-1.0) ** orders) / orders, t)
    remainder = jnp.where(near, series, finite_log(root) + (square * (1 / 2 - t * (1 / 3)) - t))
    value = jnp.where(near, d + d * (t * (3 + 3 * t + square)), d * root**3)
    return value, d * (3 * remainder), ~(root <= 0)


@jax.custom_jvp
def _cores(bits: Bits, *shapes: Array) -> list[Array]:
    """A gamma draw is `core * exp(exponent)`. The core is far from underflow."""
    found = retry_rejected(_attempt, bits, *shapes, rejected=_REJECTED * len(shapes))
    return [found] if len(shapes) == 1 else [found.real, found.imag]


@_cores.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Array]]:
    """The core carries the whole draw's relative change."""
    (bits, *shapes), cores = primals, _cores(*primals)
    parts = zip(cores, _exponents(bits, shapes), shapes, tangents[1:], strict=True)
    return cores, [
        x * log_quantile_slope(a, log(x) + exponent) * da for x, exponent, a, da in parts
    ]


def _exponents(bits: Bits, shapes: Sequence[Array]) -> list[Array]:
    return list(map(_exponent, [bits, bits.fork("second")], shapes))


def _exponent(bits: Bits, a: Array) -> Array:
    """Gamma(a) is Gamma(a + 1) U^(1/a), which serves for shapes below 1."""
    a = lax.stop_gradient(a)
    return jnp.where(a < 1, -draw_exponential(bits, a.dtype) * (1 / a), 0)


def _combined(combine: Callable[..., Array], bits: Bits, *shapes: Array) -> Array:
    """`combine(core, exponent, ...)` for a draw of each shape, skipping exponents that are 0."""
    shapes = tuple(a.astype(jnp.result_type(*shapes)) for a in shapes)
    zeros = [np.zeros((), a.dtype) for a in shapes]

    def finish(cores: Sequence[Array], exponents: Sequence[Any] = zeros) -> Array:
        return combine(*itertools.chain.from_iterable(zip(cores, exponents, strict=True)))

    def in_full(cores: Sequence[Array]) -> Array:
        return finish(cores, _exponents(bits, shapes))

    def attempt(bits: Bits, *shapes: Array) -> tuple[Array, Array]:
        both, accepted = _attempt(bits, *shapes)
        return finish([both.real, both.imag]), accepted

    def at_once() -> Array:  # the same draws, with the two cores never stored
        found = retry_rejected(attempt, bits, *shapes, rejected=2 * _REJECTED)
        return with_derivatives(found, finish(_cores(bits, *shapes)))

    # On an accelerator a branch waits for the host, and its result cannot be fused.
    few = known_size(bits.shape) < _WORTH_A_BRANCH
    if few or any(a.size != 1 for a in shapes) or hardware().waits_for_host:
        return in_full(_cores(bits, *shapes))
    small = functools.reduce(jnp.logical_or, [a.reshape(()) < 1 for a in shapes])
    if len(shapes) == 2:
        return lax.cond(small, lambda: in_full(_cores(bits, *shapes)), at_once)
    return lax.cond(small, in_full, finish, _cores(bits, *shapes))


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
        # The smaller share is exact. A quotient with two readers would not be fused.
        return (x >= y) + jnp.where(x < y, x, -y) / 2 / (x / 2 + y / 2)

    return _combined(share, bits, a, b)


def draw_dirichlet(bits: Bits, alpha: Array) -> Array:
    """A point of the simplex at each address, on a new last axis."""
    bits = bits.elements(alpha.shape[-1:])
    absent = alpha < _LEAST_SHAPE
    alpha = jnp.where(absent, 1, alpha)
    exponent = jnp.where(absent, -np.inf, _exponent(bits, alpha))
    shares = _cores(bits, alpha)[0] * jnp.exp(exponent - exponent.max(-1, keepdims=True))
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
