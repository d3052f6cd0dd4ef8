"""The standard normal law's tails and their inverses, in logs where they would underflow."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxmc._core.special.series import polynomial

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


def log_pdf(z: Array) -> Array:
    return -z * (z / 2) - _LOG_ROOT_TAU


@functools.cache
def _weideman(terms: int) -> tuple[float, np.ndarray]:
    """Weideman, "Computation of the complex error function" (1994), on the imaginary axis."""
    scale = math.sqrt(terms / math.sqrt(2))
    angles = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(angles / 2)
    waves = np.cos(np.outer(np.arange(1, terms + 1), angles))
    return scale * math.sqrt(2), waves @ (np.exp(-t * t) * (scale**2 + t * t)) / (4 * terms)


@jax.jit
def mills_ratio(z: Array) -> Array:
    """P(Z > z) / φ(z), for z ≥ 0."""
    scale, coefficients = _weideman(18 if z.dtype == np.float32 else 40)
    inverse = 1 / (scale + z)
    series = polynomial(math.sqrt(8 * math.pi) * coefficients, 2 * scale * inverse - 1)
    return inverse * (1 + inverse * series)


@jax.jit
def cdf(z: Array) -> Array:
    """Φ(z)."""
    distance = jnp.minimum(jnp.where(z < 0, -z, z), 40)
    tail = jnp.exp(log_pdf(distance)) * mills_ratio(distance)
    return jnp.where(z < 0, tail, 1 - tail)


@jax.jit
def log_cdf(z: Array) -> Array:
    """log Φ(z)."""
    distance = jnp.where(jnp.isinf(z), 0, jnp.where(z < 0, -z, z))
    log_density, ratio = log_pdf(distance), mills_ratio(distance)
    value = jnp.where(z < 0, log_density + jnp.log(ratio), jnp.log1p(-jnp.exp(log_density) * ratio))
    return jnp.where(jnp.isinf(z), jnp.where(z < 0, -np.inf, 0), value)


@jax.jit
def quantile(lower: Array, upper: Array) -> Array:
    """The z with `lower` below it and `upper` above. Only the smaller need be exact."""
    below = lower < upper
    z = special.ndtri(jnp.where(below, lower, upper))
    return jnp.where(below, z, -z)


@jax.custom_jvp
@jax.jit
def quantile_of_log(log_p: Array) -> Array:
    """The inverse of `log_cdf`."""
    far = log_p < -80
    depth = jnp.where(far & (log_p > -np.inf), -log_p, 80)
    z = math.sqrt(2) * jnp.sqrt(depth - _LOG_ROOT_TAU - (jnp.log(depth) + math.log(2)) / 2)
    for _ in range(1 if z.dtype == np.float32 else 3):  # Newton's method
        ratio = mills_ratio(z)
        z += (depth + log_pdf(z) + jnp.log(ratio)) * ratio
    near = quantile(jnp.exp(log_p), -jnp.expm1(log_p))
    return jnp.where(far & (log_p > -np.inf), -z, near)


@quantile_of_log.defjvp
def _quantile_of_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = quantile_of_log(*primals)
    finite = jnp.where(jnp.isinf(z), 0, z)
    below, above = jnp.where(finite < 0, -finite, 0), jnp.where(finite < 0, 0, finite)
    slope = jnp.where(finite < 0, mills_ratio(below), jnp.exp(-log_pdf(above)) - mills_ratio(above))
    return z, jnp.where(jnp.isinf(z), 0, slope) * tangents[0]
