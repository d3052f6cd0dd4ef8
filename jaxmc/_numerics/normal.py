"""The standard normal law's tails and their inverses, in logs where they would underflow.

The tails come from Mills' ratio, by the rational series of Weideman, "Computation of the complex
error function" (1994). The quantile is a piecewise polynomial in the variable w of Giles,
"Approximating the erfinv function" (2012). No coefficient is copied: each is computed here, when
it is first needed.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.logs import LOG_SQRT_2PI
from jaxmc._numerics.precision import ByPrecision
from jaxmc._numerics.series import log, polynomial

_WEIDEMAN_TERMS = ByPrecision(single=18, double=40)  # his N: a choice, for errors near rounding
_UNDERFLOWED_Z = 40  # beyond this, the tail is 0 even in float64

# The w at which each piece of the quantile ends. 5 is where Giles splits in float32, and the last
# edges are just past the least normal float. The others, and the degrees, are choices.
_QUANTILE_EDGES = ByPrecision[tuple[float, ...]](single=(5, 88), double=(4.5, 16, 80, 710))
_QUANTILE_DEGREE = ByPrecision(single=9, double=18)

# A probability below e^-80 is near float32's underflow, at e^-87, so it is inverted from its log.
_FAR_DEPTH = 80
_FAR_NEWTON_STEPS = ByPrecision(single=1, double=3)  # the start is right to about four digits


def log_pdf(z: Array) -> Array:
    return -z * (z / 2) - LOG_SQRT_2PI


@functools.cache
def _weideman_series(terms: int) -> tuple[float, np.ndarray]:
    """Weideman's scale L, in the units of z, and his coefficients a₁, ..., a_N."""
    scale = math.sqrt(terms / math.sqrt(2))
    # They are the Fourier coefficients of (L² + t²) exp(-t²), for t = L tan(θ / 2).
    theta = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(theta / 2)
    cosines = np.cos(np.outer(np.arange(1, terms + 1), theta))
    coefficients = cosines @ (np.exp(-t * t) * (scale**2 + t * t)) / (4 * terms)
    return scale * math.sqrt(2), coefficients


@jax.jit
def mills_ratio(z: Array) -> Array:
    """P(Z > z) / φ(z), for z ≥ 0: the complex error function on the imaginary axis, rescaled."""
    scale, coefficients = _weideman_series(_WEIDEMAN_TERMS.of(z.dtype))
    inverse = 1 / (scale + z)
    # The variable is (L - z) / (L + z), in a form that allows an infinite z.
    series = polynomial(math.sqrt(8 * math.pi) * coefficients, 2 * scale * inverse - 1)
    return inverse * (1 + inverse * series)


@jax.jit
def cdf(z: Array) -> Array:
    """Φ(z)."""
    distance = jnp.minimum(jnp.where(z < 0, -z, z), _UNDERFLOWED_Z)
    tail = jnp.exp(log_pdf(distance)) * mills_ratio(distance)
    return jnp.where(z < 0, tail, 1 - tail)


@jax.jit
def log_cdf(z: Array) -> Array:
    """log Φ(z)."""
    # An infinite z is set aside, so that its derivative is 0 and not NaN.
    distance = jnp.where(jnp.isinf(z), 0, jnp.where(z < 0, -z, z))
    log_density = log_pdf(distance)
    ratio = mills_ratio(distance)
    value = jnp.where(z < 0, log_density + jnp.log(ratio), jnp.log1p(-jnp.exp(log_density) * ratio))
    return jnp.where(jnp.isinf(z), jnp.where(z < 0, -np.inf, 0), value)


def quantile(lower: Array, upper: Array, difference: Array | None = None) -> Array:
    """The z with `lower` below it and `upper` above. Only the smaller need be exact.

    Pass `lower - upper` if it is known more exactly, to resolve z near 0.
    """
    is_lower = lower < upper
    exact_lower = jnp.where(is_lower, lower, 1 - upper)
    exact_upper = jnp.where(is_lower, 1 - lower, upper)
    if difference is None:
        difference = jnp.where(is_lower, 2 * exact_lower - 1, 1 - 2 * exact_upper)
    return _quantile(exact_lower, exact_upper, difference)


class _QuantilePiece(NamedTuple):
    """A polynomial in `scale * t + shift`, which runs over [-1, 1]. It holds floats or arrays."""

    scale: Any
    shift: Any
    coefficients: list[Any]


@jax.custom_jvp
@jax.jit
def _quantile(lower: Array, upper: Array, difference: Array) -> Array:
    """Near the middle, z / difference is a polynomial in t = w = -log(4 lower upper).

    Further out, it is √w times a polynomial in t = 1 / √w.
    """
    edges = _QUANTILE_EDGES.of(lower.dtype)
    degree = _QUANTILE_DEGREE.of(lower.dtype)
    w = -log(4 * lower * upper)
    root = jnp.sqrt(w)
    is_central = w < edges[0]

    # Each element selects its coefficients, so that only one polynomial is evaluated.
    piece = _fit_quantile_piece(0, edges[0], degree)
    for start, end in itertools.pairwise(edges):
        piece = _select_piece(w, start, _fit_quantile_piece(start, end, degree), piece)

    t = jnp.where(is_central, w, 1 / root)
    ratio = polynomial(piece.coefficients, piece.scale * t + piece.shift)
    return difference * jnp.where(is_central, 1, root) * ratio


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    lower_tangent, upper_tangent, _ = tangents
    z = _quantile(*primals)
    slope = jnp.where(jnp.isinf(z), 0, jnp.exp(-log_pdf(jnp.where(jnp.isinf(z), 0, z))))
    # The three arguments move together, and the smaller tail says most exactly how.
    return z, slope * jnp.where(z < 0, lower_tangent, -upper_tangent)


def _select_piece(
    w: Array, edge: float, outer: _QuantilePiece, inner: _QuantilePiece
) -> _QuantilePiece:
    is_outer = w >= edge

    def select(outer_value: float, inner_value: Array | float) -> Array:
        return lax.select(is_outer, jnp.full_like(w, outer_value), jnp.full_like(w, inner_value))

    return jax.tree.map(select, outer, inner)


@functools.cache
def _fit_quantile_piece(start: float, end: float, degree: int) -> _QuantilePiece:
    """The Chebyshev interpolant of the standard library's quantile, for w from `start` to `end`."""

    def central(w: float) -> float:
        tail = math.exp(-w) / (2 + 2 * math.sqrt(-math.expm1(-w)))
        return statistics.NormalDist().inv_cdf(tail) / (2 * tail - 1)

    def outer(t: float) -> float:
        return central(t**-2) * t

    if start == 0:
        return _interpolate(central, low=0, high=end, degree=degree)
    return _interpolate(outer, low=end**-0.5, high=start**-0.5, degree=degree)


def _interpolate(
    function: Callable[[float], float], low: float, high: float, degree: int
) -> _QuantilePiece:
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    return _QuantilePiece(
        scale=2 / (high - low),
        shift=(low + high) / (low - high),
        coefficients=np.polynomial.chebyshev.cheb2poly(series.coef).tolist(),
    )


@jax.custom_jvp
@jax.jit
def quantile_of_log(log_p: Array) -> Array:
    """The inverse of `log_cdf`."""
    is_far = (log_p < -_FAR_DEPTH) & (log_p > -np.inf)
    depth = jnp.where(is_far, -log_p, _FAR_DEPTH)
    # Newton's method on the log of the tail starts from its asymptote, φ(z) / z.
    z = math.sqrt(2) * jnp.sqrt(depth - LOG_SQRT_2PI - (jnp.log(depth) + math.log(2)) / 2)
    for _ in range(_FAR_NEWTON_STEPS.of(z.dtype)):
        ratio = mills_ratio(z)
        z += (depth + log_pdf(z) + jnp.log(ratio)) * ratio
    near = quantile(jnp.exp(log_p), -jnp.expm1(log_p))
    return jnp.where(is_far, -z, near)


@quantile_of_log.defjvp
def _quantile_of_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (tangent,) = tangents
    z = quantile_of_log(*primals)
    finite = jnp.where(jnp.isinf(z), 0, z)
    # The slope is Φ(z) / φ(z). Each side's formula gets 0 on the other side, where it overflows.
    below = jnp.where(finite < 0, -finite, 0)
    above = jnp.where(finite < 0, 0, finite)
    slope = jnp.where(finite < 0, mills_ratio(below), jnp.exp(-log_pdf(above)) - mills_ratio(above))
    return z, jnp.where(jnp.isinf(z), 0, slope) * tangent
