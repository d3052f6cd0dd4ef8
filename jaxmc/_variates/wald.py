"""Inverse Gaussian draws with a given mean μ, and a shape λ of 1.

For such a draw x, (x - μ)² / (μ² x) is a squared normal. So a normal draw gives a quadratic in x,
and a uniform chooses one of its two roots. Michael, Schucany and Haas, "Generating random variates
using transformations with multiple roots" (1976).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._numerics.normal import mills_ratio
from jaxmc._variates.normal import draw_normal


@jax.custom_jvp
def draw_wald(bits: Bits, mean: Array) -> Array:
    half_square = draw_normal(bits, mean.dtype) ** 2 / 2
    # The paper finds the smaller root by a subtraction, which cancels. Its inverse is a sum.
    inverse_root = 1 / mean + half_square + jnp.sqrt(half_square) * jnp.sqrt(half_square + 2 / mean)
    # The roots are mean / ratio and mean × ratio, and the larger has the chance 1 / (1 + ratio).
    ratio = mean * inverse_root
    takes_larger = bits.fork("root").uniform(mean.dtype) * (1 + ratio) < 1
    return jnp.where(takes_larger, mean * ratio, 1 / inverse_root)


@draw_wald.defjvp
def _draw_wald_jvp(primals: tuple[Bits, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """-dF(x) / f(x). The chosen root's own derivative would miss the change in its chance."""
    bits, mean = primals
    _, mean_tangent = tangents
    x = draw_wald(bits, mean)
    relative = x / mean
    sqrt_x = jnp.sqrt(x)
    slope = 2 * relative * relative * (mills_ratio((relative + 1) / sqrt_x) / sqrt_x)
    return x, slope * mean_tangent
