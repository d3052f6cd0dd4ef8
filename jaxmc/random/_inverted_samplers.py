"""Public samplers that invert a closed-form distribution function."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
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
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.logs import in_order, scaled_exp
from jaxmc._numerics.series import log
from jaxmc._tracing.reading import mark_continuous
from jaxmc._variates.inversion import (
    cauchy_quantile,
    draw_exponential,
    exponential_quantile,
    gumbel_quantile,
    laplace_quantile,
    logistic_quantile,
    rayleigh_quantile,
    uniform_quantile,
)
from jaxmc._variates.normal import confined, next_float
from jaxmc.random._call import MODES, Draw, Sharding, as_dtype, check_order, real, sample, working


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
    limits = real("minval", minval, FINITE, dtype), real("maxval", maxval, FINITE, dtype)
    check_order(*limits, strict=False)
    return sample(_uniform, key, shape, dtype, out_sharding, *limits)


def _uniform(bits: Bits, dtype: Any, low: Array, high: Array) -> Array:
    x = uniform_quantile(bits.uniforms(low.dtype), low, high).astype(dtype)
    x = confined(x, low.astype(dtype), next_float(high.astype(dtype), -1))
    return nan_if_invalid(x, low <= high)


@functools.cache
def _inverted(quantile: Callable[[Uniforms], Array]) -> Draw:
    return lambda bits, dtype: quantile(bits.uniforms(working(dtype)))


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


def _exponential(bits: Bits, dtype: Any) -> Array:
    return draw_exponential(bits, working(dtype))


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
    return sample(_inverted(laplace_quantile), key, shape, as_dtype(dtype), out_sharding)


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
    return sample(_inverted(cauchy_quantile), key, shape, as_dtype(dtype), out_sharding)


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
    return sample(_inverted(logistic_quantile), key, shape, as_dtype(dtype), out_sharding)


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
    return sample(_inverted(gumbel_quantile), key, shape, as_dtype(dtype), out_sharding)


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
    return sample(
        _rayleigh, key, shape, dtype, out_sharding, real("scale", scale, NON_NEGATIVE, dtype)
    )


def _rayleigh(bits: Bits, dtype: Any, scale: Array) -> Array:
    return scale * rayleigh_quantile(bits.uniforms(scale.dtype))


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
    return sample(_pareto, key, shape, dtype, out_sharding, real("b", b, POSITIVE, dtype))


def _pareto(bits: Bits, dtype: Any, b: Array) -> Array:
    return jnp.exp(exponential_quantile(bits.uniforms(b.dtype)) / b)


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
    parameters = (
        real("scale", scale, NON_NEGATIVE, dtype),
        real("concentration", concentration, POSITIVE, dtype),
    )
    shape = broadcast_shapes(shape=as_shape(shape), **{x.name: x.value.shape for x in parameters})
    return sample(_weibull, key, shape, dtype, None, *parameters)


def _weibull(bits: Bits, dtype: Any, scale: Array, concentration: Array) -> Array:
    return scaled_exp(scale, log(exponential_quantile(bits.uniforms(scale.dtype))) / concentration)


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
    dtype, given = as_dtype(dtype), {"left": left, "mode": mode, "right": right}
    corners = [real(name, value, FINITE, dtype) for name, value in given.items()]
    check_order(*corners[:2], strict=False)
    check_order(*corners[1:], strict=False)
    return sample(_triangular, key, shape, dtype, out_sharding, *corners)


def _triangular(bits: Bits, dtype: Any, left: Array, mode: Array, right: Array) -> Array:
    u, half_width = bits.uniforms(left.dtype), right / 2 - left / 2
    half_width = jnp.where(half_width == 0, 1, half_width)
    rise, fall = divide(mode / 2 - left / 2, half_width), divide(right / 2 - mode / 2, half_width)
    rising = jnp.where(rise < fall, u.lower < rise, u.upper > fall) & (rise > 0)
    side, other = in_order(rising, rise, jnp.where(rise + fall > 0, fall, 1))
    tail, rest = in_order(rising, *u)
    # The shares of the width on each side of the draw, neither of them by a subtraction.
    near = jnp.sqrt(tail) * jnp.sqrt(side)
    far = (rest + tail * other) / (1 + near)
    x = uniform_quantile(Uniforms(*in_order(rising, near, far)), left, right)
    return mark_continuous(nan_if_invalid(x, (left <= mode) & (mode <= right)))
