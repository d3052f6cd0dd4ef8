"""The standard normal law's tails and their inverses, in logs where they would underflow."""

import functools
import itertools
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.logs import LOG_ROOT_TAU
from jaxmc._numerics.series import log, polynomial


def log_pdf(z: Array) -> Array:
    return -z * (z / 2) - LOG_ROOT_TAU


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


@functools.cache
def _quantile_piece(start: float, end: float, degree: int) -> tuple[list[float], float, float]:
    """An interpolant for `quantile`, and the scale and shift that map its variable to [-1, 1]."""

    def ratio(w: float) -> float:
        p = math.exp(-w) / (2 + 2 * math.sqrt(-math.expm1(-w)))
        return statistics.NormalDist().inv_cdf(p) / (2 * p - 1)

    low, high = (end**-0.5, start**-0.5) if start else (0, end)
    function = np.vectorize(lambda t: ratio(t**-2) * t if start else ratio(t))
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    powers = np.polynomial.chebyshev.cheb2poly(series.coef).tolist()
    return powers, 2 / (high - low), (low + high) / (low - high)


@jax.custom_jvp
@jax.jit
def _quantile(lower: Array, upper: Array, difference: Array) -> Array:
    """z / difference is a polynomial in w = -log(4 lower upper) near the middle.

    Further out it is √w times a polynomial in 1 / √w. Giles, "Approximating the erfinv
    function" (2012).
    """
    edges, degree = ((5, 88), 9) if lower.dtype == np.float32 else ((4.5, 16, 80, 710), 18)
    w = -log(4 * lower * upper)
    root, middle = jnp.sqrt(w), w < edges[0]
    powers, *mapping = _quantile_piece(0, edges[0], degree)
    chosen: list[Any] = [*mapping, *powers]
    for start, end in itertools.pairwise(edges):
        powers, *mapping = _quantile_piece(start, end, degree)
        beyond = w >= start
        chosen = [
            lax.select(beyond, *(jnp.full_like(w, x) for x in pair))
            for pair in zip([*mapping, *powers], chosen, strict=True)
        ]
    ratio = polynomial(chosen[2:], chosen[0] * jnp.where(middle, w, 1 / root) + chosen[1])
    return difference * jnp.where(middle, 1, root) * ratio


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    z = _quantile(*primals)
    slope = jnp.where(jnp.isinf(z), 0, jnp.exp(-log_pdf(jnp.where(jnp.isinf(z), 0, z))))
    return z, slope * jnp.where(z < 0, tangents[0], -tangents[1])


def quantile(lower: Array, upper: Array, difference: Array | None = None) -> Array:
    """The z with `lower` below it and `upper` above. Only the smaller need be exact.

    Pass `lower - upper` if it is known more exactly, to resolve z near 0.
    """
    below = lower < upper
    lower, upper = jnp.where(below, lower, 1 - upper), jnp.where(below, 1 - lower, upper)
    if difference is None:
        difference = jnp.where(below, 2 * lower - 1, 1 - 2 * upper)
    return _quantile(lower, upper, difference)


@jax.custom_jvp
@jax.jit
def quantile_of_log(log_p: Array) -> Array:
    """The inverse of `log_cdf`."""
    far = log_p < -80
    depth = jnp.where(far & (log_p > -np.inf), -log_p, 80)
    z = math.sqrt(2) * jnp.sqrt(depth - LOG_ROOT_TAU - (jnp.log(depth) + math.log(2)) / 2)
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
