"""Draws with density proportional to exp(-|x|ᵖ), and uniform points of the ball Σ |xᵢ|ᵖ ≤ 1.

The size of such a draw is Gamma(1/p)^(1/p), which underflows for a large p. It has the same law as
U Gamma(1 + 1/p)^(1/p) for a uniform U, which does not.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._numerics.logs import scaled_exp, smaller_tail
from jaxmc._variates.gamma import draw_log_gamma
from jaxmc._variates.inversion import draw_exponential


def draw_generalized_normal(bits: Bits, p: Array) -> Array:
    signed_uniform, log_gamma = _draw_factors(bits, p)
    return scaled_exp(signed_uniform, log_gamma / p)


def draw_ball(bits: Bits, dimensions: int, p: Array) -> Array:
    """A point at each address, on a new last axis.

    It is x / (Σ |xᵢ|ᵖ + E)^(1/p), for generalised normals xᵢ and an exponential E. Barthe, Guédon,
    Mendelson and Naor, "A probabilistic approach to the geometry of the ℓₚⁿ-ball" (2005).
    """
    p = p[..., None]
    exponential = draw_exponential(bits.fork("radius"), p.dtype)[..., None]
    signed_uniform, log_gamma = _draw_factors(bits.elements((dimensions,)), p)
    powers = abs(signed_uniform) ** p * jnp.exp(log_gamma)
    total = jnp.sum(powers, axis=-1, keepdims=True) + exponential
    return signed_uniform * jnp.exp((log_gamma - jnp.log(total)) / p)


def _draw_factors(bits: Bits, p: Array) -> tuple[Array, Array]:
    """A uniform in (-1, 1) that is fine near 0, and the log of a Gamma(1 + 1/p) draw."""
    tail, is_lower = smaller_tail(*bits.fork("sign").uniforms(p.dtype))
    return jnp.where(is_lower, -2, 2) * tail, draw_log_gamma(bits, 1 + 1 / p)
