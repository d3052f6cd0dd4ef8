"""A density on short intervals: its integral there, and a polynomial for its quantiles.

The method is that of Derflinger, Hörmann and Leydold, "Random variate generation by numerical
inversion when only the density is known" (2010): Gauss-Lobatto quadrature between Chebyshev
points, then interpolation of x as a function of the integral. Within an interval, y is the share
of its width and t the share of its mass. Intervals lie along the last axis of every array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.series import horner

_MOST_SKEW = 2.5  # by which the density may stray from its mean, for a polynomial to be tried


class Precision(NamedTuple):
    """The settings for one float type."""

    goal: float  # the u-error that is promised
    tolerance: float  # the u-error that one piece aims at
    degree: int
    nodes: int  # of the quadrature rule
    pieces: int
    far: float  # beyond this, the square in a user's formula is about to overflow

    @classmethod
    def of(cls, dtype: Any) -> Self:
        if dtype == np.float32:
            return cls(2e-6, 1e-7, 4, 4, 1024, 1e18)
        return cls(1e-10, 3e-12, 7, 5, 2048, 1e150)

    def allowance(self, tail: Any) -> Any:
        """The u-error aimed at in a tail: it shrinks nearly as fast as the tail does."""
        return self.tolerance * (2 * tail) ** 0.85


def chebyshev_points(degree: int) -> np.ndarray:
    """The extrema of the Chebyshev polynomial, on [0, 1]."""
    return np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2


def spacing(x: Array) -> Array:
    """Between one and two gaps of the floats at `x`."""
    return jnp.maximum(np.finfo(x.dtype).eps * jnp.abs(x), np.finfo(x.dtype).tiny)


def midpoint(a: Any, b: Any, finest: int = 32) -> tuple[Any, Any]:
    """Where to halve [a, b], in octaves if it spans many, and whether the floats allow it.

    Widths stay above `finest` times the least float, or parts of them would flush to zero.
    """
    xp, least = a.__array_namespace__(), finest * np.finfo(a.dtype).tiny
    near, far = xp.maximum(xp.minimum(abs(a), abs(b)), least), xp.maximum(abs(a), abs(b))
    by_octaves = xp.sign(a / 2 + b / 2) * xp.sqrt(near) * xp.sqrt(far)
    middle = xp.where(far > 4 * near, by_octaves, a + (b - a) / 2)
    return middle, (a < middle) & (middle < b) & (b - a > 2 * least)


def _lobatto(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], shaped [node, 1, 1]."""
    legendre = np.polynomial.Legendre.basis(Precision.of(dtype).nodes - 1)
    nodes = np.concatenate([[-1], legendre.deriv().roots().real, [1]])
    weights = legendre(nodes) ** -2
    rule = np.stack([(nodes + 1) / 2, weights / weights.sum()]).astype(dtype)[..., None, None]
    return rule[0], rule[1]


def _positions(a: Array, b: Array, y: Any) -> Array:
    """The points at shares `y`, just inside the ends, where the density may jump."""
    a, b = lax.stop_gradient((a, b))
    roomy = b - a > 64 * spacing(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    x = jnp.where(y < 0.5, a + (b - a) * y, b - (b - a) * (1 - y))
    return jnp.clip(x, a + roomy * spacing(a), b - roomy * spacing(b))


def nodes(a: Array, b: Array) -> Array:
    """Where `Pieces.measure` needs the density: the quadrature nodes, then four for a pole."""
    knots = chebyshev_points(Precision.of(a.dtype).degree).astype(a.dtype)[:, None]
    y = (knots[:-1] + np.diff(knots, axis=0) * _lobatto(a.dtype)[0]).reshape(-1, 1)
    return jnp.concatenate([_positions(a, b, y), jnp.stack([a, b, a - (b - a), b + (b - a)])])


class Pieces(NamedTuple):
    """Intervals, with the mass of each. Densities are relative to the interval's greatest."""

    log_mass: Array
    peak: Array  # that greatest log density
    parts: Array  # [degree, interval]: the shares of the mass between the Chebyshev points
    mean: Array  # the mean density
    smooth: Array
    singular: Array  # [2, interval]: whether the density is 0, infinite or NaN at that end alone
    pole: Array  # α where a singular interval cannot be halved and the density goes as x^-α

    @classmethod
    def measure(cls, a: Array, b: Array, log_density: Array, shift: Array) -> Self:
        """From the log density at `nodes(a, b)`. NaN and +inf count as no density."""
        degree, weights = Precision.of(a.dtype).degree, _lobatto(a.dtype)[1]
        gaps = np.diff(chebyshev_points(degree)).astype(a.dtype)[:, None]
        finite = jnp.isfinite(log_density)
        values = jnp.where(finite, log_density, -np.inf)[:-4].reshape(-1, degree, len(a))
        peak = lax.stop_gradient(values.max((0, 1)))
        filled = (peak > -np.inf) & (b > a)
        peak = jnp.where(filled, peak, 0)
        parts = jnp.where(filled, jnp.sum(weights * jnp.exp(values - peak), 0), 1) * gaps
        mean = parts.sum(0)
        parts /= mean

        # What lies between a pole and the next float is found by extending a power law.
        singular = ~finite[-4:-2] & finite[-4:-2][::-1]
        last = singular.any(0) & ~midpoint(a, b)[1]
        at_a, at_b, before, after = jnp.where(finite, log_density, 0)[-4:]
        edge = jnp.where(singular[0], at_b, at_a)
        sloped = last & jnp.where(singular[0], finite[-1], finite[-2])
        pole = jnp.where(sloped, edge - jnp.where(singular[0], after, before), 0) / np.log(2).item()
        power = jnp.minimum(pole, 0.999)
        # Single floats beside it sum to a trapezoid rule, whose excess is known (Euler-Maclaurin).
        excess = jnp.where(b - a <= 2 * spacing(a), power / 12, 0)
        extended = (edge - shift) + jnp.log(1 / (1 - power) - excess)
        log_mean = jnp.where(last, extended, (peak - shift) + jnp.log(mean))
        log_mass = jnp.where(filled, log_mean + jnp.log(jnp.where(filled, b - a, 1)), -np.inf)

        smooth = jnp.all((parts < gaps * _MOST_SKEW) & (parts > gaps / _MOST_SKEW), 0) & ~last
        return cls(log_mass, peak, jnp.where(smooth, parts, gaps), mean, smooth, singular, pole)

    def errors(
        self, a: Array, b: Array, log_density: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The error of the polynomial, and the signed error of the mass, as shares of the mass.

        Both come from fresh quadratures on each side of points midway between the knots.
        """
        degree, (rule, weights) = Precision.of(a.dtype).degree, _lobatto(a.dtype)
        knots = chebyshev_points(degree).astype(a.dtype)[:, None]
        t = _running(self.parts) - self.parts / 2
        y = jnp.clip(t * horner(inverse_polynomial(self.parts), t), knots[:-1], knots[1:])
        starts = jnp.concatenate([jnp.broadcast_to(knots[:-1], y.shape), y])
        widths = jnp.concatenate([y - knots[:-1], knots[1:] - y])
        values = log_density(_positions(a, b, starts + widths * rule))
        heights = jnp.exp(jnp.where(values < np.inf, jnp.minimum(values - self.peak, 20), -np.inf))
        left, right = jnp.split(jnp.sum(weights * heights, 0) * widths / self.mean, 2)
        excess = left + right - self.parts
        inversion = jnp.abs(_running(excess) - right + self.parts / 2).max(0)
        crude = ~self.smooth | self.singular.any(0)
        return jnp.where(crude, 1, inversion), jnp.where(self.smooth, excess.sum(0), 0)


def _running(rows: Array) -> Array:
    """The running sum of a few rows."""
    return jnp.sum(np.tri(len(rows), dtype=rows.dtype)[..., None] * rows, 1)


def inverse_polynomial(parts: Array) -> Array:
    """The coefficients of y / t as a polynomial in t, by Newton's divided differences."""
    t = _running(parts)
    differences = chebyshev_points(len(t))[1:, None].astype(t.dtype) / t
    newton = [differences[0]]
    for order in range(1, len(t)):
        differences = (differences[1:] - differences[:-1]) / (t[order:] - t[:-order])
        newton.append(differences[0])
    coefficients = jnp.zeros_like(parts)
    for term, knot in zip(newton[::-1], t[::-1], strict=True):
        coefficients = jnp.concatenate([term[None], coefficients[:-1]]) - knot * coefficients
    return coefficients
