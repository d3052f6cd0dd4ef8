"""Public samplers of the gamma law and those built from it."""

from typing import Any

from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Numbers, ShapeLike
from jaxmc._variates.gamma import (
    SHAPE,
    draw_beta,
    draw_dirichlet,
    draw_gamma,
    draw_log_gamma,
    draw_t,
)
from jaxmc._variates.weighted import check_classes
from jaxmc.random._call import Sharding, as_dtype, real, sample, untyped


def gamma(
    key: Array,
    a: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws with density x^(a - 1) exp(-x) / Γ(a), differentiable in `a`.

    For `a` below 0.1 some draws underflow to 0 in float32; `loggamma` keeps them.

    >>> x = mc.random.gamma(key, 3, (1000,))
    >>> print(f"{x.mean():.0f}")
    3
    """
    dtype = as_dtype(dtype)
    return sample(untyped(draw_gamma), key, shape, dtype, out_sharding, real("a", a, SHAPE, dtype))


def loggamma(
    key: Array,
    a: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The logs of the draws that `gamma` gives, finite where those underflow.

    >>> x = mc.random.loggamma(key, 0.001, (1000,))
    >>> print(f"{x.mean() / 1000:.0f} thousand")
    -1 thousand
    """
    dtype = as_dtype(dtype)
    return sample(
        untyped(draw_log_gamma), key, shape, dtype, out_sharding, real("a", a, SHAPE, dtype)
    )


def chisquare(
    key: Array,
    df: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws of 2 Gamma(df / 2): for a whole `df`, the sum of that many squared normals.

    >>> x = mc.random.chisquare(key, 3, (1000,))
    >>> print(f"{x.mean():.0f}")
    3
    """
    dtype = as_dtype(dtype)
    return sample(
        untyped(_chisquare), key, shape, dtype, out_sharding, real("df", df, SHAPE, dtype)
    )


def _chisquare(bits: Bits, df: Array) -> Array:
    return 2 * draw_gamma(bits, df / 2)


def t(
    key: Array,
    df: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Student's t draws, with density proportional to (1 + x² / df)^(-(df + 1) / 2).

    >>> x = mc.random.t(key, 1, (1000,))
    >>> print(f"{(abs(x) < 1).mean():.1f}")
    0.5
    """
    dtype = as_dtype(dtype)
    return sample(untyped(draw_t), key, shape, dtype, out_sharding, real("df", df, SHAPE, dtype))


def beta(
    key: Array,
    a: Numbers,
    b: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draws in [0, 1] with density proportional to x^(a - 1) (1 - x)^(b - 1).

    >>> x = mc.random.beta(key, 2, 8, (1000,))
    >>> print(f"{x.mean():.1f}")
    0.2
    """
    dtype = as_dtype(dtype)
    shapes = real("a", a, SHAPE, dtype), real("b", b, SHAPE, dtype)
    return sample(untyped(draw_beta), key, shape, dtype, out_sharding, *shapes)


def dirichlet(
    key: Array,
    alpha: Numbers,
    shape: ShapeLike | None = None,
    dtype: Any = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Shares that sum to 1, of shape `shape + (n,)`, with density ∝ Π xᵢ^(alphaᵢ - 1).

    >>> x = mc.random.dirichlet(key, [1, 2, 7], (300,))
    >>> print(f"{x[:, 2].mean():.1f}")
    0.7
    """
    dtype = as_dtype(dtype)
    shapes = real("alpha", alpha, SHAPE, dtype, 1)
    check_classes("alpha", shapes.value)
    return sample(untyped(draw_dirichlet), key, shape, dtype, out_sharding, shapes)
