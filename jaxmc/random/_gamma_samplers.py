"""Public samplers of the gamma law and those built from it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import NON_NEGATIVE, POSITIVE, Constraint, as_count, check_option
from jaxmc._core.types import Numbers, ShapeLike
from jaxmc._variates.gamma import (
    GAMMA_SHAPE,
    draw_beta,
    draw_dirichlet,
    draw_f,
    draw_gamma,
    draw_log_gamma,
    draw_scaled_gamma,
    draw_t,
)
from jaxmc._variates.generalized_normal import draw_ball, draw_generalized_normal
from jaxmc._variates.weights import check_classes
from jaxmc.random._arguments import ALGORITHMS, Sharding, as_dtype, real_parameter
from jaxmc.random._call import Draw, ignoring_dtype, sample


def _valid_concentrations(alpha: Any) -> Any:
    classes_axis = -1 if alpha.ndim else None  # `dirichlet` refuses a scalar afterwards
    return NON_NEGATIVE.holds(alpha) & GAMMA_SHAPE.holds(alpha).any(classes_axis, keepdims=True)


_CONCENTRATIONS = Constraint(
    "finite and at least 0, and at least 1e-36 for some class", _valid_concentrations
)


def gamma(
    key: Array,
    a: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draws with density x^(a - 1) exp(-x) / Γ(a), differentiable in `a`.

    For `a` below 0.1 some draws underflow to 0 in float32; `loggamma` keeps them.

    Args:
        key: a JAX random key.
        a: the shape parameter, which is positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        method: accepted as in `jax.random`. The draws are always exact.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.gamma(key, 3, (1000,))
    >>> print(f"{x.mean():.0f}")
    3
    """
    check_option("method", method, ALGORITHMS)
    dtype = as_dtype(dtype)
    concentration = real_parameter("a", a, GAMMA_SHAPE, dtype)
    return sample(ignoring_dtype(draw_gamma), key, shape, dtype, out_sharding, concentration)


def loggamma(
    key: Array,
    a: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The logs of the draws that `gamma` gives, finite where those underflow.

    Args:
        key: a JAX random key.
        a: the shape parameter, which is positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        method: accepted as in `jax.random`. The draws are always exact.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.loggamma(key, 0.001, (1000,))
    >>> print(f"{x.mean() / 1000:.0f} thousand")
    -1 thousand
    """
    check_option("method", method, ALGORITHMS)
    dtype = as_dtype(dtype)
    concentration = real_parameter("a", a, GAMMA_SHAPE, dtype)
    return sample(ignoring_dtype(draw_log_gamma), key, shape, dtype, out_sharding, concentration)


def chisquare(
    key: Array,
    df: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draws of 2 Gamma(df / 2): for a whole `df`, the sum of that many squared normals.

    Args:
        key: a JAX random key.
        df: the degrees of freedom, which are positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        method: accepted as in `jax.random`. The draws are always exact.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.chisquare(key, 3, (1000,))
    >>> print(f"{x.mean():.0f}")
    3
    """
    check_option("method", method, ALGORITHMS)
    dtype = as_dtype(dtype)
    degrees = real_parameter("df", df, GAMMA_SHAPE, dtype)
    return sample(_chisquare, key, shape, dtype, out_sharding, degrees)


def _chisquare(bits: Bits, dtype: np.dtype, df: Array) -> Array:
    return draw_scaled_gamma(bits, df / 2, rate=jnp.full_like(df, 0.5))


def t(
    key: Array,
    df: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Student's t draws, with density proportional to (1 + x² / df)^(-(df + 1) / 2).

    Args:
        key: a JAX random key.
        df: the degrees of freedom, which are positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.t(key, 1, (1000,))
    >>> print(f"{(abs(x) < 1).mean():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    degrees = real_parameter("df", df, GAMMA_SHAPE, dtype)
    return sample(ignoring_dtype(draw_t), key, shape, dtype, out_sharding, degrees)


def beta(
    key: Array,
    a: Numbers,
    b: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    method: str = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draws in [0, 1] with density proportional to x^(a - 1) (1 - x)^(b - 1).

    Args:
        key: a JAX random key.
        a: the first shape parameter, which is positive.
        b: the second shape parameter, which is positive.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        method: accepted as in `jax.random`. The draws are always exact.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.beta(key, 2, 8, (1000,))
    >>> print(f"{x.mean():.1f}")
    0.2
    """
    check_option("method", method, ALGORITHMS)
    dtype = as_dtype(dtype)
    first = real_parameter("a", a, GAMMA_SHAPE, dtype)
    second = real_parameter("b", b, GAMMA_SHAPE, dtype)
    return sample(ignoring_dtype(draw_beta), key, shape, dtype, out_sharding, first, second)


def dirichlet(
    key: Array,
    alpha: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Shares that sum to 1, of shape `shape + (n,)`, with density ∝ Π xᵢ^(alphaᵢ - 1).

    A class whose `alpha` is 0 has a share of 0.

    Args:
        key: a JAX random key.
        alpha: the concentrations, of shape [..., n].
        shape: the leading axes of the result, by default those of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of shape `shape + (n,)`.

    >>> x = mc.random.dirichlet(key, [1, 2, 7], (300,))
    >>> print(f"{x[:, 2].mean():.1f}")
    0.7
    """
    dtype = as_dtype(dtype)
    concentrations = real_parameter("alpha", alpha, _CONCENTRATIONS, dtype, rank=1)
    check_classes("alpha", concentrations.value)
    return sample(ignoring_dtype(draw_dirichlet), key, shape, dtype, out_sharding, concentrations)


def f(
    key: Array,
    dfnum: Numbers,
    dfden: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Fisher's F draws: the ratio of two chi-squared draws, each over its degrees of freedom.

    Args:
        key: a JAX random key.
        dfnum: the degrees of freedom of the numerator.
        dfden: the degrees of freedom of the denominator.
        shape: the shape of the result, by default that of the parameters.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.f(key, 5, 12, (100_000,))
    >>> print(f"{x.mean():.1f}")  # dfden / (dfden - 2)
    1.2
    """
    dtype = as_dtype(dtype)
    upper_df = real_parameter("dfnum", dfnum, GAMMA_SHAPE, dtype)
    lower_df = real_parameter("dfden", dfden, GAMMA_SHAPE, dtype)
    return sample(ignoring_dtype(draw_f), key, shape, dtype, out_sharding, upper_df, lower_df)


def generalized_normal(
    key: Array,
    p: Numbers,
    shape: ShapeLike = (),
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws with density proportional to exp(-|x|ᵖ).

    Args:
        key: a JAX random key.
        p: the power, which is positive.
        shape: the shape of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of that shape.

    >>> x = mc.random.generalized_normal(key, 2, (100_000,))
    >>> print(f"{x.var():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    power = real_parameter("p", p, POSITIVE, dtype)
    return sample(ignoring_dtype(draw_generalized_normal), key, shape, dtype, out_sharding, power)


def ball(
    key: Array,
    d: int,
    p: Numbers = 2,
    shape: ShapeLike = (),
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Uniform points of shape `shape + (d,)` in the unit ball Σ |xᵢ|ᵖ ≤ 1.

    Barthe, Guédon, Mendelson and Naor, "A probabilistic approach to the geometry of the
    ℓₚⁿ-ball" (2005).

    Args:
        key: a JAX random key.
        d: the number of dimensions.
        p: the power of the norm, which is positive.
        shape: the leading axes of the result.
        dtype: the float type of the draws.
        out_sharding: how to lay the draws out across devices.

    Returns:
        Floats of shape `shape + (d,)`.

    >>> x = mc.random.ball(key, 2, shape=(100_000,))
    >>> print(f"{(x**2).sum(-1).mean():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    dimensions = as_count("d", d, least=0)
    power = real_parameter("p", p, POSITIVE, dtype)
    return sample(_ball(dimensions), key, shape, dtype, out_sharding, power)


@functools.cache
def _ball(dimensions: int) -> Draw:
    def draw(bits: Bits, dtype: np.dtype, p: Array) -> Array:
        return draw_ball(bits, dimensions, p)

    return draw
