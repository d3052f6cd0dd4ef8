"""Gamma draws by Marsaglia and Tsang, "A simple method for generating gamma variables" (2000)."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.compact import retry_rejected
from jaxmc.random._normal import draw_normal


def _attempt(bits: Bits, d: Array) -> tuple[Array, Array]:
    z = draw_normal(bits.fork("normal"), d.dtype)
    root = 1 + z / jnp.sqrt(9 * d)
    v = root**3
    log_ratio = z * z / 2 + d * (1 - v + jnp.log(v))
    return d * v, ~((root <= 0) | (jnp.log(bits.uniform(d.dtype)) >= log_ratio))


def draw_gamma(bits: Bits, a: Array) -> Array:
    """A Gamma(a, 1) draw at each address. `a` broadcasts against `bits`."""
    boosted = retry_rejected(_attempt, bits.fork("boosted"), jnp.where(a < 1, a + 1, a) - 1 / 3)
    return boosted * jnp.where(a < 1, bits.uniform(a.dtype) ** (1 / a), 1)
