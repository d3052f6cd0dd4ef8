"""Quantiles in closed form, for draws by inversion.

A float near 1 cannot resolve the upper tail. So each function takes u together with 1 - u, and
works from the smaller of the two.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.bits import Bits, Uniforms, unit_interval
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import smaller_tail, swap_unless
from jaxmc._numerics.series import finite_log, log, quarter_sine


def log_lower(u: Uniforms) -> Array:
    """log u, to full relative precision near 1 too."""
    tail, is_lower = smaller_tail(*u)
    rounded = jnp.where(is_lower, tail, 1 - tail)
    return log(rounded) - jnp.where(is_lower, 0, _log_rounding_error(u.upper, rounded))


def _log_rounding_error(tail: Array, rounded: Array) -> Array:
    """log(rounded) - log(1 - tail), where `rounded` is the float nearest to 1 - tail."""
    error = tail - (1 - rounded)  # both subtractions are exact
    # 2 - rounded is near enough to the slope of the log, 1 / rounded, and saves a division.
    return error * (2 - rounded)


def uniform_quantile(u: Uniforms, low: Array, high: Array) -> Array:
    tail, is_lower = smaller_tail(*u)
    half_step = tail * (high / 2 - low / 2)  # the width itself may overflow
    step = half_step + half_step  # XLA would move a factor of 2 onto the width
    return jnp.where(is_lower, low + step, high - step)


def exponential_quantile(u: Uniforms) -> Array:
    return -log_lower(u.mirrored())


def draw_exponential(bits: Bits, dtype: DTypeLike) -> Array:
    """`exponential_quantile(bits.uniforms(dtype))`, faster: it needs one tail, never 0."""
    high, low = bits.words()
    # The top bit says which tail is the smaller, and flipping every bit gives 1 - u.
    is_upper = high >> 31 == 1
    flip = jnp.where(is_upper, ~np.uint32(0), np.uint32(0))
    tail = unit_interval(high ^ flip, low ^ flip, dtype)
    survival = jnp.where(is_upper, tail, 1 - tail)
    return jnp.where(is_upper, 0, _log_rounding_error(tail, survival)) - finite_log(survival)


def rayleigh_quantile(u: Uniforms) -> Array:
    return jnp.sqrt(2 * exponential_quantile(u))


def gumbel_quantile(u: Uniforms) -> Array:
    return -log(-log_lower(u))


def laplace_quantile(u: Uniforms) -> Array:
    tail, is_lower = smaller_tail(*u)
    return jnp.where(is_lower, 1, -1) * log(2 * tail)


def logistic_quantile(u: Uniforms) -> Array:
    tail, is_lower = smaller_tail(*u)
    # This is log((1 - tail) / tail), in a form that resolves the median too.
    return jnp.where(is_lower, -1, 1) * jnp.log1p((1 - 2 * tail) / tail)


def cauchy_quantile(u: Uniforms) -> Array:
    tail, is_lower = smaller_tail(*u)
    # This is cot(π tail), as a ratio of two sines that are each exact near their zero.
    return jnp.where(is_lower, -1, 1) * quarter_sine(1 - 2 * tail) / quarter_sine(2 * tail)


def triangular_quantile(u: Uniforms, left: Array, mode: Array, right: Array) -> Array:
    half_width = right / 2 - left / 2  # the width itself may overflow
    half_width = jnp.where(half_width == 0, 1, half_width)
    # The share of the width on each side of the mode is also its share of the mass.
    rise = divide(mode / 2 - left / 2, half_width)
    fall = divide(right / 2 - mode / 2, half_width)
    is_rising = jnp.where(rise < fall, u.lower < rise, u.upper > fall) & (rise > 0)
    # A triangle with no width counts as all fall.
    own_side, other_side = swap_unless(is_rising, rise, jnp.where(rise + fall > 0, fall, 1))
    tail, other_tail = swap_unless(is_rising, u.lower, u.upper)

    # The shares of the width on each side of the draw, neither of them by a subtraction.
    to_own_end = jnp.sqrt(tail) * jnp.sqrt(own_side)
    to_other_end = (other_tail + tail * other_side) / (1 + to_own_end)
    to_left, to_right = swap_unless(is_rising, to_own_end, to_other_end)
    return uniform_quantile(Uniforms(lower=to_left, upper=to_right), left, right)
