"""A density on short intervals: its integral there, and a polynomial for its quantiles.

Each interval is cut at its Chebyshev points, and each part is integrated by Gauss-Lobatto
quadrature. Then x is interpolated as a function of the running integral. Within an interval [a, b],
y is a share of its width and t a share of its mass. Intervals lie on the last axis of every array.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.series import horner
from jaxmc.distributions.tabulated._floats import (
    Precision,
    can_halve,
    coarsest_spacing,
    spacing,
)

# The rows of `nodes`: those of the quadrature, then a and b, then a point one width beyond each.
INTERIOR = slice(None, -4)
ENDS = slice(-4, -2)
_BEYOND = slice(-2, None)

# A choice: the factor by which the density may stray from its mean, for a polynomial to be tried.
_MOST_SKEW = 2.5
STEEPEST_POLE = 0.999  # x^-α has an integral only if α is below 1
_MOST_LOG_RISE = 20  # a cap that keeps the error of a piece finite when its nodes missed a peak


def chebyshev_points(degree: int) -> np.ndarray:
    """The extrema of the Chebyshev polynomial, on [0, 1]."""
    return np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2


def nodes(a: Array, b: Array) -> Array:
    """Where `Pieces.measure` needs the density: [node, interval]."""
    knots = _knots(a.dtype)
    rule, _ = _lobatto_rule(a.dtype)
    y = (knots[:-1] + np.diff(knots, axis=0) * rule).reshape(-1, 1)
    return jnp.concatenate([_positions(a, b, y), jnp.stack([a, b, a - (b - a), b + (b - a)])])


class Pieces(NamedTuple):
    """Intervals, with the mass of each."""

    log_mass: Array
    peak: Array  # the greatest log density at a node
    mean: Array  # the mean density, as a share of that at the peak
    parts: Array  # [degree, interval]: the shares of the mass between the Chebyshev points
    smooth: Array  # whether a polynomial is tried. If not, the mass is spread evenly.
    singular: Array  # [2, interval]: whether the density is 0, infinite or NaN at that end alone
    pole: Array  # α, where a singular interval cannot be halved and the density goes as x^-α

    @classmethod
    def measure(cls, a: Array, b: Array, log_density: Array, shift: Array) -> Self:
        """From the log density at `nodes(a, b)`. `shift` is taken off each log mass.

        NaN and +inf count as no density.
        """
        degree = Precision.of(a.dtype).degree
        _, weights = _lobatto_rule(a.dtype)
        part_widths = np.diff(chebyshev_points(degree)).astype(a.dtype)[:, None]

        finite = jnp.isfinite(log_density)
        values = jnp.where(finite, log_density, -np.inf)[INTERIOR].reshape(-1, degree, len(a))
        peak = lax.stop_gradient(values.max((0, 1)))
        # An empty interval is given an even density here, so that no NaN reaches a derivative.
        has_mass = (peak > -np.inf) & (b > a)
        peak = jnp.where(has_mass, peak, 0)
        parts = jnp.where(has_mass, jnp.sum(weights * jnp.exp(values - peak), 0), 1) * part_widths
        mean = parts.sum(0)
        parts /= mean

        singular = ~finite[ENDS] & finite[ENDS][::-1]
        at_singularity = singular.any(0) & ~can_halve(a, b)
        pole, log_mean_by_pole = _power_law(a, b, log_density, shift, singular[0], at_singularity)
        log_mean = jnp.where(at_singularity, log_mean_by_pole, (peak - shift) + jnp.log(mean))
        log_width = jnp.log(jnp.where(has_mass, b - a, 1))

        is_even = (parts < part_widths * _MOST_SKEW) & (parts > part_widths / _MOST_SKEW)
        smooth = is_even.all(0) & ~at_singularity
        return cls(
            log_mass=jnp.where(has_mass, log_mean + log_width, -np.inf),
            peak=peak,
            mean=mean,
            parts=jnp.where(smooth, parts, part_widths),
            smooth=smooth,
            singular=singular,
            pole=pole,
        )

    def errors(
        self, a: Array, b: Array, log_density: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The error of the polynomial, and the signed error of the mass, as shares of the mass.

        The polynomial is asked for the point that halves the mass of each part. Fresh quadratures
        on its two sides show how far off it is, and their sum checks the part's own quadrature.
        """
        knots = _knots(a.dtype)
        rule, weights = _lobatto_rule(a.dtype)
        t = _running_sum(self.parts) - self.parts / 2
        y = jnp.clip(t * horner(inverse_polynomial(self.parts), t), knots[:-1], knots[1:])

        starts = jnp.concatenate([jnp.broadcast_to(knots[:-1], y.shape), y])
        widths = jnp.concatenate([y - knots[:-1], knots[1:] - y])
        values = log_density(_positions(a, b, starts + widths * rule))
        log_heights = jnp.minimum(values - self.peak, _MOST_LOG_RISE)
        heights = jnp.exp(jnp.where(values < np.inf, log_heights, -np.inf))
        left, right = jnp.split(jnp.sum(weights * heights, 0) * widths / self.mean, 2)

        excess = left + right - self.parts
        inversion_error = jnp.abs(_running_sum(excess) - right + self.parts / 2).max(0)
        # Without a polynomial, or beside a singularity, all of the mass may be misplaced.
        is_crude = ~self.smooth | self.singular.any(0)
        return jnp.where(is_crude, 1, inversion_error), jnp.where(self.smooth, excess.sum(0), 0)


def inverse_polynomial(parts: Array) -> Array:
    """The coefficients of y / t as a polynomial in t, from the constant up.

    With t factored out, y keeps its relative accuracy near 0.
    """
    t = _running_sum(parts)
    y = chebyshev_points(len(t))[1:, None].astype(t.dtype)

    # Newton's divided differences.
    differences = y / t
    newton = [differences[0]]
    for order in range(1, len(t)):
        differences = (differences[1:] - differences[:-1]) / (t[order:] - t[:-order])
        newton.append(differences[0])

    # Multiply out Newton's nested form, from the inside.
    coefficients = jnp.zeros_like(parts)
    for term, knot in zip(newton[::-1], t[::-1], strict=True):
        coefficients = jnp.concatenate([term[None], coefficients[:-1]]) - knot * coefficients
    return coefficients


def _power_law(
    a: Array, b: Array, log_density: Array, shift: Array, singular_at_a: Array, wanted: Array
) -> tuple[Array, Array]:
    """The α of a density that goes as x^-α at a singular end, and its log mean over the interval.

    Much mass may lie between a pole and the next float, where no node can. The density at the
    other end and at twice that distance gives α, and the mean follows.
    """
    finite = jnp.isfinite(log_density)
    values = jnp.where(finite, log_density, 0)
    at_a, at_b = values[ENDS]
    before_a, after_b = values[_BEYOND]
    finite_before, finite_after = finite[_BEYOND]

    at_one_width = jnp.where(singular_at_a, at_b, at_a)
    at_two_widths = jnp.where(singular_at_a, after_b, before_a)
    has_slope = wanted & jnp.where(singular_at_a, finite_after, finite_before)
    pole = jnp.where(has_slope, at_one_width - at_two_widths, 0) / np.log(2).item()

    power = jnp.minimum(pole, STEEPEST_POLE)
    # Single floats beside it sum to a trapezoid rule, whose excess is known (Euler-Maclaurin).
    excess = jnp.where(b - a <= 2 * spacing(a), power / 12, 0)
    return pole, (at_one_width - shift) + jnp.log(1 / (1 - power) - excess)


def _knots(dtype: np.dtype) -> np.ndarray:
    """The y at the ends of the parts: [degree + 1, 1]."""
    return chebyshev_points(Precision.of(dtype).degree).astype(dtype)[:, None]


def _lobatto_rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], shaped [node, 1, 1]."""
    legendre = np.polynomial.Legendre.basis(Precision.of(dtype).nodes - 1)
    points = np.concatenate([[-1], legendre.deriv().roots().real, [1]])[:, None, None]
    weights = legendre(points) ** -2
    return ((points + 1) / 2).astype(dtype), (weights / weights.sum()).astype(dtype)


def _positions(a: Array, b: Array, y: Array | np.ndarray) -> Array:
    """The points at shares `y` of the width, with no derivative."""
    a = lax.stop_gradient(a)
    b = lax.stop_gradient(b)
    # Each is measured from its nearer end, so that both ends are hit exactly.
    x = jnp.where(y < 0.5, a + (b - a) * y, b - (b - a) * (1 - y))
    # The density may jump at an end, so the points stay a float inside, if that is negligible.
    has_room = b - a > 64 * coarsest_spacing(a, b)
    least = a + jnp.where(has_room, spacing(a), 0)
    greatest = b - jnp.where(has_room, spacing(b), 0)
    return jnp.clip(x, least, greatest)


def _running_sum(rows: Array) -> Array:
    """`cumsum` over a few rows, in a form that fuses with its neighbours."""
    return jnp.sum(np.tri(len(rows), dtype=rows.dtype)[..., None] * rows, 1)
