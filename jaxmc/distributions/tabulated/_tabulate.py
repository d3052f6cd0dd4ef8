"""From a log density to its table of quantiles, with derivatives and a verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check, resolution_check
from jaxmc._numerics.roots import find_root
from jaxmc._numerics.series import horner
from jaxmc._numerics.wide import take
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.jumps import jump_guard
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    NO_MASS,
    Cells,
    Quadrature,
    reciprocal,
)
from jaxmc.distributions.tabulated._pieces import (
    Pieces,
    Precision,
    chebyshev_points,
    inverse_polynomial,
    midpoint,
    nodes,
    spacing,
)
from jaxmc.distributions.tabulated._subdivision import LEAST_TAIL, Subdivision, subdivide

Knots: TypeAlias = tuple[Array, Array, Array]  # low, high and points

_ENDS = "`low` must be below `high`, and `points` must be finite."
_NAN = (
    "The log density is NaN or +inf near x = {:.6g}. Give its support as `low` and `high`, or "
    "return -inf outside it."
)
_TAIL = (
    "The density is not integrable, or its tail is too heavy for the float type. Check that it is "
    "a log density and not a density, check its sign, and give any ends as `low` and `high`."
)
_POLE = "The density is not integrable at x = {:.6g}. Check its pole there, and `low` and `high`."
_NAME_THE_JUMP = "Pass that place as `low` or `high`, or in `points`."
_COARSE = (
    "The floats are too coarse for this law: one of them holds {:.0%} of its mass. Shift or "
    "transform the variable, or turn on `jax_enable_x64`."
)

_BITS = 8  # each octave of a tail has 2^_BITS slots
_OCTAVES = 12
_SLOTS = _OCTAVES << _BITS


class QuantileTable(NamedTuple):
    """In each cell, x = start + width · t · polynomial(t), where t is the share of its mass.

    A cell in the upper half starts from its top, with a negative width, so that the upper tail
    is resolved as finely as the lower. The derivatives of these arrays with the cells' edges held
    fixed make those of a quantile the implicit ones, -dF(x) / f(x).
    """

    edges: Array
    cells: Cells
    from_top: Array
    start: Array
    width: Array
    coefficients: Array

    def quantile(self, u: Uniforms) -> Array:
        cell, share, is_upper = self.cells.locate(u)
        t = jnp.where(is_upper == take(self.from_top, cell), share, 1 - share)
        y = t * horner([take(row, cell) for row in self.coefficients], t)
        y = with_derivatives(jnp.clip(y, 0, 1), y)
        return take(self.start, cell) + take(self.width, cell) * y

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x)."""
        edges = lax.stop_gradient(self.edges)
        cell = jnp.searchsorted(edges[1:-1], lax.stop_gradient(x), side="right").astype(np.int32)
        start, width, from_top = (take(y, cell) for y in (self.start, self.width, self.from_top))
        inside = (x >= edges[0]) & (x < edges[-1]) & (width != 0)
        y = (jnp.where(inside, x, start) - start) * reciprocal(width)
        coefficients = [take(row, cell) for row in self.coefficients]
        tolerance = np.sqrt(np.finfo(y.dtype).eps) * y / 8
        t = find_root(_gap, y, 0, 1, args=(y, coefficients), tolerance=tolerance)
        lower, upper = jnp.where(from_top, 1 - t, t), jnp.where(from_top, t, 1 - t)
        passed = x >= edges[cell]
        return self.cells.tails(
            cell, jnp.where(inside, lower, passed), jnp.where(inside, upper, ~passed)
        )

    def quadrature(self) -> Quadrature:
        t, weights = np.polynomial.legendre.leggauss(len(self.coefficients) + 1)
        t, weights = (y.astype(self.start.dtype)[:, None] / 2 for y in (t + 1, weights))
        offsets = self.width * (t * horner(self.coefficients, t))
        return Quadrature(self.start, offsets, weights * self.cells.mass, self.cells.tail)


def _gap(t: Array, y: Array, coefficients: list[Array]) -> tuple[Array, Array]:
    slopes = [(power + 1) * term for power, term in enumerate(coefficients)]
    return t * horner(coefficients, t) - y, horner(slopes, t)


class Tabulation(NamedTuple):
    table: QuantileTable
    log_normalizer: Array
    u_error: Array
    refusals: tuple[Check, ...]
    checks: tuple[Check, ...]


def tabulate(
    curve: Curve, low: Array, high: Array, points: Array, size: int, hints: Any = ()
) -> Tabulation:
    """Search with no derivative, then measure the pieces that were found, with derivatives.

    The search looks at `hints` as at `points`, but no jump is taken to move with them.
    """
    fixed, knots = lax.stop_gradient(curve), (low, high, points)
    seeds = jnp.concatenate([points, jnp.asarray(hints, points.dtype)])
    found, shift = subdivide(fixed, *lax.stop_gradient((low, high, seeds)), size)
    x = nodes(found.edges[:-1], found.edges[1:])
    values = fixed(x)
    moving = _moving(curve, knots, found, x, values, shift)
    edges, log_density = map(with_derivatives, (found.edges, values), moving)
    pieces = Pieces.measure(edges[:-1], edges[1:], log_density, shift)
    cells, log_total = Cells.from_logs(pieces.log_mass, LEAST_TAIL)
    u_error, refusals, checks = _judge(*lax.stop_gradient((knots, found, pieces, cells, x, values)))
    return Tabulation(_table(edges, pieces, cells), shift + log_total, u_error, refusals, checks)


def _landmarks(edges: Array, cells: Cells) -> tuple[Array, Array, Array]:
    """Roughly the median, the interquartile range, and the two quantiles that leave 1e-12."""
    marks = np.array([[1e-12], [0.25], [0.5]], edges.dtype)
    passed = jnp.concatenate([cells.below[1:] < marks, cells.above[:-1] > marks[:2]])
    lowest, lower, median, highest, upper = edges[passed.sum(1)]
    return median, upper - lower, jnp.stack([lowest, highest])


def _moving(
    curve: Curve, knots: Knots, found: Subdivision, x: Array, values: Array, shift: Array
) -> tuple[Array, Array]:
    """The edges and the log density at the nodes `x`, for the sake of their derivatives."""
    cells = Cells.from_logs(found.log_mass)[0]
    median, spread, _ = _landmarks(found.edges, cells)
    has_pole = ~midpoint(x[-4], x[-3])[1] & (values[-4:-2] > shift + 1).any(0)
    poles = jnp.where(has_pole & (cells.mass > LEAST_TAIL), x[-4:-2], np.nan)
    # Derivatives are taken only where they matter, since a formula overflows far from there.
    useful = jnp.isfinite(values) & (cells.mass > LEAST_TAIL) & (abs(x - median) < 1e12 * spread)
    typical = x[x.shape[0] // 2, cells.mass.argmax()]
    log_density = curve(_carried(jnp.where(useful, x, typical), knots, poles))
    guard = jump_guard(curve, typical, _NAME_THE_JUMP, knots)
    return _carried(found.edges, knots, poles), jnp.where(useful, log_density, 0) + guard


def _judge(
    knots: Knots, found: Subdivision, pieces: Pieces, cells: Cells, x: Array, values: Array
) -> tuple[Array, tuple[Check, ...], tuple[Check, ...]]:
    """The u-error, the checks that make the law invalid, and those that make it inaccurate."""
    (low, high, points), a, b, mass = knots, found.edges[:-1], found.edges[1:], cells.mass
    precision, eps, splittable = Precision.of(a.dtype), np.finfo(a.dtype).eps, midpoint(a, b)[1]
    is_far = ((b <= -precision.far) & jnp.isinf(low)) | ((a >= precision.far) & jnp.isinf(high))

    # NaN counts as no density at single points, and far beyond the mass, where formulas overflow.
    median, spread, outermost = _landmarks(found.edges, cells)
    least, greatest = 2 * outermost - median
    near = (x > least - spread) & (x < greatest + spread) & (jnp.abs(x) < precision.far)
    has_mass = cells.above[0] > 0
    broken = jnp.mean((~(values < np.inf) & (near | ~has_mass))[:-4], 0, a.dtype) * splittable

    # Reductions are stacked because each costs a kernel to compile.
    terms = [mass * is_far, mass * pieces.peak, broken * (b - a)]
    beyond, magnitude, lost = jnp.stack(terms).sum(1)
    drift = jnp.cumsum(mass * found.mass_error)
    gap = spacing(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    terms = [
        mass * jnp.where(splittable, jnp.minimum(gap / (b - a), 1), 1.5),
        jnp.where(splittable & (mass > 0), mass * found.inversion_error, 0),
        jnp.abs(drift - drift[-1] * cells.below[1:]),
        jnp.where((pieces.pole > 0.999) & (mass > precision.goal), a, -np.inf),
        jnp.where(broken > 0, jnp.clip(jnp.nan_to_num(median), a, b), -np.inf),
    ]
    rounding, inversion, drift, divergence, nan_place = jnp.stack(terms).max(1)
    error = inversion + drift + beyond
    u_error = error + rounding + 4 * eps
    refusals = (
        Check((low < high) & jnp.isfinite(points).all(), _ENDS),
        Check(~(beyond > 1e-3), _TAIL),
        Check(lost <= jnp.where(has_mass, 1e-6 * spread, 0), _NAN, nan_place),
        Check(has_mass, NO_MASS),
        Check(divergence == -np.inf, _POLE, divergence),
    )
    explained = 2 * rounding + eps * jnp.abs(magnitude) / 8
    checks = (
        Check(error <= 0.6 * precision.goal + explained, INACCURATE, u_error),
        Check(rounding <= 0.05, _COARSE, rounding),
        resolution_check(magnitude),
    )
    return u_error, refusals, checks


def _table(edges: Array, pieces: Pieces, cells: Cells) -> QuantileTable:
    a, b = edges[:-1], edges[1:]
    # No draw may fall where the density is zero or infinite, so such an end gives way.
    at_a, at_b = pieces.singular & ~midpoint(a, b)[1]
    a, b = jnp.where(at_a, b, a), jnp.where(at_b, a, b)
    from_top = cells.above[1:] < cells.below[:-1]
    parts = jnp.where(from_top, pieces.parts[::-1], pieces.parts)
    start, width = jnp.where(from_top, b, a), jnp.where(from_top, a - b, b - a)
    edges = edges.at[:-1].set(jnp.where(at_a, b, edges[:-1]))
    return QuantileTable(edges, cells, from_top, start, width, inverse_polynomial(parts))


def _carried(x: Array, knots: Knots, poles: Array) -> Array:
    """`x`, with the derivative of a point that is carried along by the knots on either side.

    A jump at a knot then stays in place among the nodes, so its motion enters the gradient. A
    pole would too, but reverse mode loses that to cancellation, so its motion gives NaN.
    """

    def motion(knot: Array) -> Array:
        finite = jnp.where(jnp.isinf(knot), 0, knot)
        at_pole = (knot[..., None] == poles.ravel()).any(-1)
        return jnp.atleast_1d(nan_if_invalid(finite - lax.stop_gradient(finite), ~at_pole))

    places = lax.stop_gradient(jnp.concatenate([jnp.atleast_1d(knot) for knot in knots]))
    order = jnp.argsort(places)
    places, motions = places[order], jnp.concatenate([motion(knot) for knot in knots])[order]
    right = jnp.clip(jnp.searchsorted(places, x), 1, len(places) - 1)
    start, end = places[right - 1], places[right]
    share = jnp.where(jnp.isinf(start), 1, jnp.nan_to_num((x - start) / (end - start)))
    return with_derivatives(x, motions[right - 1] * (1 - share) + motions[right] * share)


class Shortcut(NamedTuple):
    """Quantiles with no search: a polynomial for each slot that the bits of min(u, 1 - u) index.

    It is +inf where none is accurate enough: at a kink or a gap of the density, and in the last
    slot, which stands for all that lies further out. Those few quantiles are left to the search.
    """

    coefficients: Array

    @classmethod
    def fit(cls, quantile: Callable[[Uniforms], Array], dtype: np.dtype) -> tuple[Self, Array]:
        """The shortcut to `quantile`, and the largest u-error that it adds."""
        degree = 2 if dtype == np.float32 else 4
        octave, step = np.divmod(np.arange(2 * _SLOTS) % _SLOTS, 2**_BITS)
        mass = 2.0 ** -(octave + 2 + _BITS)
        # Multiples of 2^-10 keep every tail exact. The even points are knots, the odd ones tests.
        shares = np.round(chebyshev_points(2 * degree) * 1024) / 1024
        tail = ((2 * 2**_BITS - 1 - step + shares[:, None]) * mass).astype(dtype)
        is_upper = np.arange(2 * _SLOTS) >= _SLOTS
        x = quantile(
            Uniforms(jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail))
        )

        rises = x - x[0]
        solver = np.linalg.inv(np.vander(shares[::2], increasing=True)).astype(dtype)
        coefficients = jnp.sum(solver[..., None] * rises[::2], 1)
        misfit = jnp.abs(horner(coefficients, shares[1::2, None].astype(dtype)) - rises[1::2])
        rounding = spacing(jnp.maximum(abs(x[0]), abs(x[-1])))
        misfit = jnp.maximum(misfit.max(0) - rounding, 0)
        error = jnp.where(misfit == 0, 0, misfit / jnp.abs(rises[-1])) * mass.astype(dtype)
        good = (error <= 3 * Precision.of(dtype).allowance(tail[0])) & (tail[0] > tail.min())
        # That error took the density to be even across the slot.
        good &= jnp.abs(rises[degree] - rises[-1] / 2) <= jnp.abs(rises[-1]) / 16 + rounding
        constant = jnp.where(good, x[0], np.inf)
        coefficients = jnp.where(good, coefficients, 0)
        return cls(coefficients.at[0].set(constant)), jnp.max(error, where=good, initial=0)

    def place(self, u: Uniforms) -> Array:
        """One word for each quantile: its slot, above the share of that slot."""
        dtype = self.coefficients.dtype
        word, shift = np.dtype(f"i{dtype.itemsize}"), self._share_bits
        top = np.array(0.5 - np.finfo(dtype).epsneg / 2, dtype)
        tail = jnp.minimum(jnp.minimum(*u).astype(dtype), top)
        one_tail = word.type(_SLOTS << shift)
        depth = jnp.clip(top.view(word) - lax.bitcast_convert_type(tail, word), 0, one_tail - 1)
        return jnp.where(u.upper < u.lower, depth + one_tail, depth)

    def quantile(self, place: Array) -> Array:
        shift = self._share_bits
        slot = (place >> shift).astype(np.int32)
        share = (~place & (2**shift - 1)).astype(self.coefficients.dtype) * 2.0**-shift
        return horner([take(row, slot) for row in self.coefficients], share)

    @property
    def _share_bits(self) -> int:
        return np.finfo(self.coefficients.dtype).nmant - _BITS
