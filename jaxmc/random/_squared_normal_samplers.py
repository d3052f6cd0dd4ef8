"""Public samplers that start from the square of a normal draw: Maxwell's law and Wald's."""

from typing import Any

import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, POSITIVE, as_shape
from jaxmc._core.types import Numbers, ShapeLike
from jaxmc._variates.normal import draw_signed_maxwell
from jaxmc._variates.wald import draw_wald
from jaxmc.random._arguments import Sharding, as_dtype, batch_shape, real_parameter, working_float
from jaxmc.random._call import ignoring_dtype, sample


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


def _maxwell(bits: Bits, dtype: np.dtype) -> Array:
    return abs(draw_signed_maxwell(bits, working_float(dtype)))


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
    centre = real_parameter("loc", loc, FINITE, dtype)
    width = real_parameter("scale", scale, FINITE, dtype)
    batch = batch_shape(centre, width)
    leading = as_shape(shape)
    if leading == ():
        leading = batch
    return sample(_double_sided_maxwell, key, leading + batch, dtype, None, centre, width)


def _double_sided_maxwell(bits: Bits, dtype: np.dtype, loc: Array, scale: Array) -> Array:
    return loc + scale * draw_signed_maxwell(bits, working_float(dtype))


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
    centre = real_parameter("mean", mean, POSITIVE, dtype)
    return sample(ignoring_dtype(draw_wald), key, shape, dtype, out_sharding, centre)
