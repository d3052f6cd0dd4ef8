"""Public samplers of the normal law: plain, exponentiated, truncated and multivariate."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    FINITE,
    NON_NEGATIVE,
    NOT_NAN,
    PROBABILITY,
    as_floats,
    as_key,
    broadcast_shapes,
    check_option,
    nan_if_invalid,
)
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, default_float
from jaxmc._numerics.limits import clip_rounding, next_float
from jaxmc._tracing.marks import mark_continuous
from jaxmc._variates.covariance import check_covariance, correlate, factorize
from jaxmc._variates.normal import (
    draw_first_normals,
    draw_normal_pair,
    draw_normals,
    draw_paired_normal,
)
from jaxmc._variates.truncated_normal import draw_truncated_normal
from jaxmc.random._arguments import (
    MODES,
    Parameter,
    Sharding,
    as_dtype,
    check_order,
    draws_shape,
    real_parameter,
    working_float,
)
from jaxmc.random._call import Draw, sample


def normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: Any = None,
    *,
    mode: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Standard normal draws by Box-Muller. They reach 7.5 in float32 and 9.4 in float64.

    Complex draws have independent parts of variance ½. Every `mode` has the full range.

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: a float or complex type.
        mode: accepted as in `jax.random`. The draws always have the full range.
        out_sharding: how to lay the draws out across devices.

    Returns:
        An array of that shape.

    >>> x = mc.random.normal(key, (100_000,))
    >>> print(f"{x.std():.1f}")
    1.0
    """
    check_option("mode", mode, MODES)
    dtype = as_dtype(dtype, float, complex)
    if out_sharding is not None or dtype.kind == "c":
        return sample(_normal, key, shape, dtype, out_sharding)
    with on_platform_of([key]):
        return _normals_in_pairs(as_key(key), draws_shape(shape), dtype)


def _normal(bits: Bits, dtype: np.dtype) -> Array:
    if dtype.kind != "c":
        return draw_paired_normal(bits, working_float(dtype))
    real, imaginary = draw_normal_pair(bits, working_float(dtype))
    return lax.complex(real, imaginary) * math.sqrt(0.5)


@functools.partial(jax.jit, static_argnums=(1, 2))
@standard_promotion()
@auto_sharded
def _normals_in_pairs(key: Array, shape: Shape, dtype: np.dtype) -> Array:
    """The draws of `_normal`, where neighbours can share the work of their one transform."""
    draws = draw_first_normals(Bits.from_key(key), fusion.padded_shape(shape), working_float(dtype))
    return lax.slice(draws, start_indices=[0] * len(shape), limit_indices=shape).astype(dtype)


def box_muller(u1: Numbers, u2: Numbers) -> tuple[Array, Array]:
    """Two independent normals from two uniforms: √(-2 log u1) times (cos 2πu2, sin 2πu2).

    A `u1` of 0 counts as the least positive float, so the result is finite.

    Args:
        u1: uniforms in [0, 1], which set the radius.
        u2: uniforms in [0, 1], which set the angle.

    Returns:
        Two arrays of normals, of the shape that `u1` and `u2` broadcast to.

    >>> z1, z2 = mc.random.box_muller(jnp.exp(-2.0), 1 / 12)
    >>> print(f"{z1:.3f} {z2:.3f}")
    1.732 1.000
    """
    radial = PROBABILITY.checked("u1", u1)
    angular = PROBABILITY.checked("u2", u2)
    broadcast_shapes(u1=radial.shape, u2=angular.shape)
    return _box_muller(radial, angular)


@jax.jit
def _box_muller(u1: Array, u2: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * jnp.log(jnp.maximum(u1, np.finfo(u1.dtype).tiny)))
    radius = nan_if_invalid(radius, PROBABILITY.holds(u1) & PROBABILITY.holds(u2))
    angle = 2 * math.pi * u2
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def lognormal(
    key: Array,
    sigma: Numbers = 1.0,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws of exp(sigma Z), for a standard normal Z.

    Args:
        key: a JAX random key.
        sigma: the standard deviation of the logarithm.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.lognormal(key, 0.5, (100_000,))
    >>> print(f"{jnp.log(x).std():.1f}")
    0.5
    """
    dtype = as_dtype(dtype, float, complex)
    deviation = real_parameter("sigma", sigma, NON_NEGATIVE, dtype)
    return sample(_lognormal, key, shape, dtype, out_sharding, deviation)


def _lognormal(bits: Bits, dtype: np.dtype, sigma: Array) -> Array:
    return jnp.exp(sigma * _normal(bits, dtype))


def truncated_normal(
    key: Array,
    lower: Numbers,
    upper: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    mode: str = "low",
    out_sharding: Sharding = None,
) -> Array:
    """Standard normal draws confined to (lower, upper), however narrow or remote that is.

    Either limit may be infinite. The draws are differentiable in both. `mode` has no effect.

    Args:
        key: a JAX random key.
        lower: the lower limit.
        upper: the upper limit.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        mode: accepted as in `jax.random`. The draws always have the full range.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.truncated_normal(key, 100, jnp.inf, (100_000,))
    >>> print(f"{x.mean():.2f}")
    100.01
    """
    check_option("mode", mode, MODES)
    dtype = as_dtype(dtype)
    low = real_parameter("lower", lower, NOT_NAN, dtype)
    high = real_parameter("upper", upper, NOT_NAN, dtype)
    check_order(low, high, strict=True)
    return sample(_truncated_normal, key, shape, dtype, out_sharding, low, high)


def _truncated_normal(bits: Bits, dtype: np.dtype, low: Array, high: Array) -> Array:
    z = draw_truncated_normal(bits, low, high).astype(dtype)

    # The interval is open, so the draws stay a float inside each limit.
    greatest = float(jnp.finfo(dtype).max)  # some narrow types have no infinity
    first = next_float(jnp.clip(low, -greatest, greatest).astype(dtype), direction=1)
    last = next_float(jnp.clip(high, -greatest, greatest).astype(dtype), direction=-1)
    # The draw switches methods as the limits move, but does not jump.
    return mark_continuous(nan_if_invalid(clip_rounding(z, first, last), low < high))


def multivariate_normal(
    key: Array,
    mean: Numbers,
    cov: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    method: str = "cholesky",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Normal vectors, of shape `shape + (n,)`, for `mean` [..., n] and `cov` [..., n, n].

    `method` chooses the factor of `cov`: "cholesky", or its eigenvectors for "eigh" and "svd".
    Each accepts a singular `cov`, though the derivative in it is then NaN.

    Args:
        key: a JAX random key.
        mean: the mean vectors.
        cov: the covariance matrices, which are symmetric and positive semi-definite.
        shape: the leading axes of the result, by default those of the parameters.
        dtype: the float type of the draws.
        method: "cholesky", "eigh" or "svd".
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of shape `shape + (n,)`.

    >>> x = mc.random.multivariate_normal(key, [0, 5], [[1, 1], [1, 1]], (1000,))
    >>> print(f"{abs(x[:, 1] - x[:, 0] - 5).max():.4f}")
    0.0000
    """
    check_option("method", method, ("cholesky", "eigh", "svd"))
    if dtype is None:
        dtype = _common_float(
            getattr(mean, "dtype", float), getattr(cov, "dtype", float), default_float()
        )
    dtype = as_dtype(dtype)
    centre = real_parameter("mean", mean, FINITE, dtype, rank=1)
    matrix = as_floats("cov", cov, working_float(dtype))
    check_covariance("cov", matrix)
    if centre.value.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(
            f"`mean` must have a last axis of length {matrix.shape[-1]}, to match `cov`; got shape "
            f"{centre.value.shape}."
        )
    covariance = Parameter("cov", matrix, rank=2)
    return sample(_multivariate_normal(method), key, shape, dtype, out_sharding, centre, covariance)


@functools.cache
def _common_float(first: Any, second: Any, default: np.dtype) -> np.dtype:
    """JAX's promotion, which is slow to ask for. The `default` float is part of the cache's key."""
    # Python's `float` is weak, and leaves the choice to any array among the two.
    arrays = [jax.dtypes.canonicalize_dtype(x) for x in (first, second) if x is not float]
    return jnp.result_type(*arrays, float)


@functools.cache
def _multivariate_normal(method: str) -> Draw:
    def draw(bits: Bits, dtype: np.dtype, mean: Array, cov: Array) -> Array:
        z = draw_normals(bits, mean.shape[-1:], mean.dtype)
        return mean + correlate(factorize(cov, method).matrix, z)

    return draw
