"""Public samplers that invert a closed-form distribution function."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    as_shape,
    broadcast_shapes,
    check_option,
    nan_if_invalid,
)
from jaxmc._core.types import Numbers, ShapeLike
from jaxmc._numerics.limits import clip_rounding, next_float
from jaxmc._numerics.logs import scaled_exp
from jaxmc._numerics.series import log
from jaxmc._tracing.marks import mark_continuous
from jaxmc._variates import inversion
from jaxmc.random._arguments import (
    MODES,
    Sharding,
    as_dtype,
    check_order,
    real_parameter,
    working_float,
)
from jaxmc.random._call import Draw, sample


@functools.cache
def _by_inversion(quantile: Callable[[Uniforms], Array]) -> Draw:
    """The `Draw` of a law that has no parameters."""

    def draw(bits: Bits, dtype: np.dtype) -> Array:
        return quantile(bits.uniforms(working_float(dtype)))

    return draw


def uniform(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    minval: Numbers = 0.0,
    maxval: Numbers = 1.0,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Uniform draws in [minval, maxval). By default they are never 0, and are fine near it.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        minval: the lower end.
        maxval: the upper end, which is never drawn.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.uniform(key, (100_000,), minval=2, maxval=4)
    >>> print(f"{x.mean():.1f}")
    3.0
    """
    dtype = as_dtype(dtype)
    low = real_parameter("minval", minval, FINITE, dtype)
    high = real_parameter("maxval", maxval, FINITE, dtype)
    check_order(low, high, strict=False)
    return sample(_uniform, key, shape, dtype, out_sharding, low, high)


def _uniform(bits: Bits, dtype: np.dtype, low: Array, high: Array) -> Array:
    x = inversion.uniform_quantile(bits.uniforms(low.dtype), low, high).astype(dtype)
    # Rounding may reach the upper end, which must never be drawn.
    x = clip_rounding(x, low.astype(dtype), next_float(high.astype(dtype), direction=-1))
    return nan_if_invalid(x, low <= high)


def exponential(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Sharding = None
) -> Array:
    """Draws with density exp(-x) on x > 0. They reach 45.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.exponential(key, (100_000,))
    >>> print(f"{x.mean():.1f}")
    1.0
    """
    return sample(_exponential, key, shape, as_dtype(dtype), out_sharding)


def _exponential(bits: Bits, dtype: np.dtype) -> Array:
    return inversion.draw_exponential(bits, working_float(dtype))


def laplace(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Sharding = None
) -> Array:
    """Draws with density exp(-|x|) / 2.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.laplace(key, (100_000,))
    >>> print(f"{abs(x).mean():.1f}")
    1.0
    """
    draw = _by_inversion(inversion.laplace_quantile)
    return sample(draw, key, shape, as_dtype(dtype), out_sharding)


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Sharding = None
) -> Array:
    """Draws with density 1 / (π (1 + x²)).

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.cauchy(key, (1_000_000,))
    >>> print(f"{(x > 1).mean():.2f}")
    0.25
    """
    draw = _by_inversion(inversion.cauchy_quantile)
    return sample(draw, key, shape, as_dtype(dtype), out_sharding)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Sharding = None
) -> Array:
    """Draws with distribution function 1 / (1 + exp(-x)).

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.logistic(key, (100_000,))
    >>> print(f"{x.std():.1f}")
    1.8
    """
    draw = _by_inversion(inversion.logistic_quantile)
    return sample(draw, key, shape, as_dtype(dtype), out_sharding)


def gumbel(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws with distribution function exp(-exp(-x)). Every `mode` has the full range.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        mode: accepted as in `jax.random`. The draws always have the full range.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.gumbel(key, (100_000,))
    >>> print(f"{x.mean():.1f}")
    0.6
    """
    check_option("mode", mode, MODES)
    draw = _by_inversion(inversion.gumbel_quantile)
    return sample(draw, key, shape, as_dtype(dtype), out_sharding)


def rayleigh(
    key: Array,
    scale: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws with P(X > x) = exp(-x² / (2 scale²)).

    Args:
        key: a JAX random key.
        scale: the mode of the density.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.rayleigh(key, 0.5, (100_000,))
    >>> print(f"{(x**2).mean():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    width = real_parameter("scale", scale, NON_NEGATIVE, dtype)
    return sample(_rayleigh, key, shape, dtype, out_sharding, width)


def _rayleigh(bits: Bits, dtype: np.dtype, scale: Array) -> Array:
    return scale * inversion.rayleigh_quantile(bits.uniforms(scale.dtype))


def pareto(
    key: Array,
    b: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws with P(X > x) = x⁻ᵇ on x ≥ 1.

    Args:
        key: a JAX random key.
        b: the power of the tail, which is positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.pareto(key, 6.0, (100_000,))
    >>> print(f"{x.mean():.1f}")
    1.2
    """
    dtype = as_dtype(dtype)
    power = real_parameter("b", b, POSITIVE, dtype)
    return sample(_pareto, key, shape, dtype, out_sharding, power)


def _pareto(bits: Bits, dtype: np.dtype, b: Array) -> Array:
    return jnp.exp(inversion.exponential_quantile(bits.uniforms(b.dtype)) / b)


def weibull_min(
    key: Array, scale: Numbers, concentration: Numbers, shape: ShapeLike = (), dtype: Any = None
) -> Array:
    """Draws with P(X > x) = exp(-(x / scale)^concentration), in `shape` broadcast with both.

    Args:
        key: a JAX random key.
        scale: the width, which is positive.
        concentration: the shape parameter, which is positive.
        shape: the shape of the result.
        dtype: the float type of the draws.

    Returns:
        Floats of `shape` broadcast with the parameters' shapes.

    >>> x = mc.random.weibull_min(key, 1.0, 2.0, (100_000,))
    >>> print(f"{x.mean():.1f}")
    0.9
    """
    dtype = as_dtype(dtype)
    width = real_parameter("scale", scale, NON_NEGATIVE, dtype)
    power = real_parameter("concentration", concentration, POSITIVE, dtype)
    shape = broadcast_shapes(
        shape=as_shape(shape), scale=width.value.shape, concentration=power.value.shape
    )
    return sample(_weibull, key, shape, dtype, None, width, power)


def _weibull(bits: Bits, dtype: np.dtype, scale: Array, concentration: Array) -> Array:
    exponential_draw = inversion.exponential_quantile(bits.uniforms(scale.dtype))
    # The power alone may overflow where its product with the scale does not.
    return scaled_exp(scale, log(exponential_draw) / concentration)


def triangular(
    key: Array,
    left: Numbers,
    mode: Numbers,
    right: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws whose density rises in a line from `left` to `mode`, and falls in one to `right`.

    Args:
        key: a JAX random key.
        left: the least value.
        mode: the peak of the density.
        right: the greatest value.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.triangular(key, 0, 1, 5, (100_000,))
    >>> print(f"{x.mean():.1f}")
    2.0
    """
    dtype = as_dtype(dtype)
    low = real_parameter("left", left, FINITE, dtype)
    peak = real_parameter("mode", mode, FINITE, dtype)
    high = real_parameter("right", right, FINITE, dtype)
    check_order(low, peak, strict=False)
    check_order(peak, high, strict=False)
    return sample(_triangular, key, shape, dtype, out_sharding, low, peak, high)


def _triangular(bits: Bits, dtype: np.dtype, left: Array, mode: Array, right: Array) -> Array:
    x = inversion.triangular_quantile(bits.uniforms(left.dtype), left, mode, right)
    # The quantile switches formulas at the mode, but does not jump there.
    return mark_continuous(nan_if_invalid(x, (left <= mode) & (mode <= right)))
