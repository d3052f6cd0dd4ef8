"""Standard quantiles in closed form. Each works from the smaller tail, so both are exact."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms, unit_interval
from jaxmc._numerics.logs import smaller_tail
from jaxmc._numerics.series import finite_log, log, quarter_sine


def log_lower(u: Uniforms) -> Array:
    """log u, to full relative precision near 1 too."""
    tail, below = smaller_tail(*u)
    rounded = jnp.where(below, tail, 1 - tail)
    # 1 - rounded is exact, so the last term restores what rounding took from 1 - tail.
    return log(rounded) - jnp.where(below, 0, (u.upper - (1 - rounded)) * (2 - rounded))


def uniform_quantile(u: Uniforms, low: Array, high: Array) -> Array:
    tail, below = smaller_tail(*u)
    half = tail * (high / 2 - low / 2)  # the width itself may overflow
    step = half + half  # XLA would move a factor of 2 onto the width
    return jnp.where(below, low + step, high - step)


def exponential_quantile(u: Uniforms) -> Array:
    return -log_lower(u.mirrored())


def draw_exponential(bits: Bits, dtype: Any) -> Array:
    """`exponential_quantile(bits.uniforms(dtype))`, faster: it needs one tail, never 0."""
    high, low = bits.words()
    far = high >> 31 == 1
    flip = jnp.where(far, ~np.uint32(0), np.uint32(0))
    tail = unit_interval(high ^ flip, low ^ flip, dtype)
    rounded = jnp.where(far, tail, 1 - tail)
    return jnp.where(far, 0, (tail - (1 - rounded)) * (2 - rounded)) - finite_log(rounded)


def rayleigh_quantile(u: Uniforms) -> Array:
    return jnp.sqrt(2 * exponential_quantile(u))


def gumbel_quantile(u: Uniforms) -> Array:
    return -log(-log_lower(u))


def laplace_quantile(u: Uniforms) -> Array:
    tail, below = smaller_tail(*u)
    return jnp.where(below, 1, -1) * log(2 * tail)


def logistic_quantile(u: Uniforms) -> Array:
    tail, below = smaller_tail(*u)
    return jnp.where(below, -1, 1) * jnp.log1p((1 - 2 * tail) / tail)


def cauchy_quantile(u: Uniforms) -> Array:
    tail, below = smaller_tail(*u)
    return jnp.where(below, -1, 1) * quarter_sine(1 - 2 * tail) / quarter_sine(2 * tail)
