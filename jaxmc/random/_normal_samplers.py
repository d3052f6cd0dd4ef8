"""Public samplers of the normal law and its relatives."""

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
    POSITIVE,
    PROBABILITY,
    as_floats,
    as_key,
    as_shape,
    broadcast_shapes,
    check_option,
    nan_if_invalid,
)
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, default_float
from jaxmc._numerics.normal import mills_ratio
from jaxmc._tracing.reading import mark_continuous
from jaxmc._variates.covariance import check_covariance, correlate, factorize
from jaxmc._variates.inversion import draw_exponential
from jaxmc._variates.normal import (
    confined,
    draw_first_normals,
    draw_normal,
    draw_normal_pair,
    draw_normals,
    draw_paired_normal,
    draw_truncated_normal,
    next_float,
)
from jaxmc.random._call import (
    MODES,
    Draw,
    Parameter,
    Sharding,
    as_dtype,
    check_order,
    draws_shape,
    real,
    sample,
    untyped,
    working,
)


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
        return _whole_normal(as_key(key), draws_shape(shape), dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
@standard_promotion()
@auto_sharded
def _whole_normal(key: Array, shape: Shape, dtype: Any) -> Array:
    draws = draw_first_normals(Bits.from_key(key), fusion.padded_shape(shape), working(dtype))
    return lax.slice(draws, [0] * len(shape), shape).astype(dtype)


def _normal(bits: Bits, dtype: Any) -> Array:
    if dtype.kind != "c":
        return draw_paired_normal(bits, working(dtype))
    return lax.complex(*draw_normal_pair(bits, working(dtype))) * math.sqrt(0.5)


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
    first, second = PROBABILITY.checked("u1", u1), PROBABILITY.checked("u2", u2)
    broadcast_shapes(u1=first.shape, u2=second.shape)
    return _box_muller(first, second)


@jax.jit
def _box_muller(u1: Array, u2: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * jnp.log(jnp.maximum(u1, np.finfo(u1.dtype).tiny)))
    radius = nan_if_invalid(radius, PROBABILITY.holds(u1) & PROBABILITY.holds(u2))
    return radius * jnp.cos(2 * math.pi * u2), radius * jnp.sin(2 * math.pi * u2)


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
    return sample(
        _lognormal, key, shape, dtype, out_sharding, real("sigma", sigma, NON_NEGATIVE, dtype)
    )


def _lognormal(bits: Bits, dtype: Any, sigma: Array) -> Array:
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
    limits = real("lower", lower, NOT_NAN, dtype), real("upper", upper, NOT_NAN, dtype)
    check_order(*limits, strict=True)
    return sample(_truncated_normal, key, shape, dtype, out_sharding, *limits)


def _truncated_normal(bits: Bits, dtype: Any, low: Array, high: Array) -> Array:
    z = draw_truncated_normal(bits, low, high).astype(dtype)
    most = float(jnp.finfo(dtype).max)  # some narrow types have no infinity
    first, last = (jnp.clip(x, -most, most).astype(dtype) for x in (low, high))
    inside = next_float(first, 1), next_float(last, -1)
    return mark_continuous(nan_if_invalid(confined(z, *inside), low < high))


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
    centre, matrix = real("mean", mean, FINITE, dtype, 1), as_floats("cov", cov, working(dtype))
    check_covariance("cov", matrix)
    if centre.value.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(
            f"`mean` must have a last axis of length {matrix.shape[-1]}, to match `cov`; got shape "
            f"{centre.value.shape}."
        )
    draw = _multivariate_normal(method)
    return sample(draw, key, shape, dtype, out_sharding, centre, Parameter("cov", matrix, rank=2))


@functools.cache
def _common_float(first: Any, second: Any, default: np.dtype) -> np.dtype:
    """JAX's promotion, which is slow to ask for. It depends on the `default` float."""
    return jnp.result_type(
        *(x if x is float else jax.dtypes.canonicalize_dtype(x) for x in (first, second)), float
    )


@functools.cache
def _multivariate_normal(method: str) -> Draw:
    def draw(bits: Bits, dtype: Any, mean: Array, cov: Array) -> Array:
        z = draw_normals(bits, mean.shape[-1:], mean.dtype)
        return mean + correlate(factorize(cov, method).matrix, z)

    return draw


def maxwell(
    key: Array, shape: ShapeLike = (), dtype: Any = None, *, out_sharding: Sharding = None
) -> Array:
    """The lengths of standard normal vectors in three dimensions: density ∝ x² exp(-x² / 2).

    Args:
        key: a JAX random key.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.maxwell(key, (100_000,))
    >>> print(f"{(x**2).mean():.0f}")
    3
    """
    return sample(_maxwell, key, shape, as_dtype(dtype), out_sharding)


def _maxwell(bits: Bits, dtype: Any) -> Array:
    return abs(_double_sided_maxwell(bits, dtype, 0, 1))


def double_sided_maxwell(
    key: Array, loc: Numbers, scale: Numbers, shape: ShapeLike = (), dtype: Any = None
) -> Array:
    """Draws of `loc + scale * x`, where x is a `maxwell` draw with a random sign.

    As in JAX, the parameters' shape is appended to `shape`, which by default is theirs too.

    Args:
        key: a JAX random key.
        loc: the centre.
        scale: the width, which is positive.
        shape: the leading axes of the result.
        dtype: the float type of the draws.

    Returns:
        Floats of shape `shape` followed by that of the parameters.

    >>> x = mc.random.double_sided_maxwell(key, 5, 1, (100_000,))
    >>> print(f"{x.mean():.1f} {x.var():.0f}")
    5.0 3
    """
    dtype = as_dtype(dtype)
    parameters = real("loc", loc, FINITE, dtype), real("scale", scale, FINITE, dtype)
    batch = draws_shape(None, *parameters)
    shape = (as_shape(shape) or batch) + batch
    return sample(_double_sided_maxwell, key, shape, dtype, None, *parameters)


def _double_sided_maxwell(bits: Bits, dtype: Any, loc: Any, scale: Any) -> Array:
    z = draw_normal(bits, working(dtype))
    length = jnp.sqrt(z * z + 2 * draw_exponential(bits.fork("plane"), z.dtype))
    return loc + scale * jnp.copysign(length, z)


def wald(
    key: Array,
    mean: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Inverse Gaussian draws, with density proportional to x^-1.5 exp(-(x / mean - 1)² / 2x).

    Michael, Schucany and Haas, "Generating random variates using transformations with multiple
    roots" (1976). The derivative in `mean` is implicit.

    Args:
        key: a JAX random key.
        mean: the mean, which is positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.wald(key, 0.5, (100_000,))
    >>> print(f"{x.mean():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    centre = real("mean", mean, POSITIVE, dtype)
    return sample(untyped(_wald), key, shape, dtype, out_sharding, centre)


@jax.custom_jvp
def _wald(bits: Bits, mean: Array) -> Array:
    half = draw_normal(bits, mean.dtype) ** 2 / 2
    # The two roots are mean / ratio and mean × ratio. The textbook finds the first by cancellation.
    inverse = 1 / mean + half + jnp.sqrt(half) * jnp.sqrt(half + 2 / mean)
    ratio = mean * inverse
    larger = bits.fork("root").uniform(mean.dtype) * (1 + ratio) < 1
    return jnp.where(larger, mean * ratio, 1 / inverse)


@_wald.defjvp
def _(primals: tuple[Bits, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """-dF(x) / f(x). The chosen root's own derivative would miss the change in its chance."""
    x, mean = _wald(*primals), primals[1]
    share, root = x / mean, jnp.sqrt(x)
    return x, 2 * share * share * (mills_ratio((share + 1) / root) / root) * tangents[1]
