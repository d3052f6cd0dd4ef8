"""From a log density to its table of quantiles, with derivatives and a verdict."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import poison
from jaxmc._core.status import Check
from jaxmc.estimators._tilt import with_derivatives
from jaxmc.sampling._cells import Cells
from jaxmc.sampling._jumps import jump_guard
from jaxmc.sampling._numerical import INACCURATE, NO_MASS
from jaxmc.sampling._partition import LEAST_TAIL, partition
from jaxmc.sampling._pieces import Pieces, Precision, inverse_polynomial, midpoint, nodes, spacing
from jaxmc.sampling._program import Program
from jaxmc.sampling._table import Table
from jaxmc.sampling._target import resolution_check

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


class Tabulation(NamedTuple):
    table: Table
    log_normalizer: Array
    u_error: Array
    refusals: tuple[Check, ...]
    checks: tuple[Check, ...]


def tabulate(program: Program, low: Array, high: Array, points: Array, size: int) -> Tabulation:
    """Search with no derivative, then measure the pieces that were found, with derivatives."""
    precision, eps = Precision.of(low.dtype), np.finfo(low.dtype).eps
    fixed = lax.stop_gradient(program)
    found, shift = partition(fixed, *lax.stop_gradient((low, high, points)), size)
    a, b = found.edges[:-1], found.edges[1:]
    rough = Cells.from_logs(found.log_mass)[0]
    marks = np.array([[1e-12], [0.25], [0.5]], a.dtype)
    lower = found.edges[jnp.sum(rough.below[1:] < marks, 1)]
    upper = found.edges[jnp.sum(rough.above[1:] > marks, 1) + 1]
    median, spread = lower[2], upper[1] - lower[1]

    x = nodes(a, b)
    values, splittable = fixed(x), midpoint(a, b)[1]
    at_poles = ~splittable & (rough.mass > precision.tolerance**3) & (values[-4:-2] > shift + 1)
    knots = (low, high, points)
    poles = jnp.where(at_poles.any(0), x[-4:-2], np.nan)
    # Derivatives are taken only where they matter, since a formula overflows far from there.
    useful = jnp.isfinite(values) & (rough.mass > LEAST_TAIL) & (abs(x - median) < 1e12 * spread)
    typical = x[1, rough.mass.argmax()]
    moving = program(_carried(jnp.where(useful, x, typical), knots, poles))
    edges = _carried(found.edges, knots, poles)
    log_density = with_derivatives(values, jnp.where(useful, moving, 0))
    log_density += jump_guard(program, low, _NAME_THE_JUMP, (low, high, points))
    pieces = Pieces.measure(edges[:-1], edges[1:], log_density, shift)
    cells, log_total = Cells.from_logs(pieces.log_mass, LEAST_TAIL)

    mass, pole = lax.stop_gradient((cells.mass, pieces.pole))
    beyond = jnp.sum(
        mass * (((b <= -precision.far) & jnp.isinf(low)) | ((a >= precision.far) & jnp.isinf(high)))
    )
    gap = spacing(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    rounding = jnp.where(splittable, mass * jnp.minimum(gap / (b - a), 1), 1.5 * mass).max()
    drift = jnp.cumsum(mass * found.mass_error)
    error = jnp.max(mass * found.inversion_error * splittable, where=mass > 0, initial=0)
    error += jnp.abs(drift - drift[-1] * lax.stop_gradient(cells.below[1:])).max() + beyond
    magnitude = jnp.sum(mass * jnp.abs(pieces.peak))
    u_error = error + rounding + 4 * eps

    # NaN counts as no density at single points, and far beyond the mass, where formulas overflow.
    near = (x > median + 2 * (lower[0] - median) - spread) & (jnp.abs(x) < precision.far)
    near &= x < median + 2 * (upper[0] - median) + spread
    broken = (~(values < np.inf) & (near | (shift == 0) & ~(mass.sum() > 0)))[:-4] & splittable
    lost = jnp.where(broken, b - a, 0)
    nearest = jnp.where(broken, jnp.abs(x[:-4] - jnp.nan_to_num(median)), np.inf).argmin()
    divergent = jnp.where(pole > 0.999, mass, 0)
    refusals = (
        Check((low < high) & jnp.isfinite(points).all(), _ENDS),
        Check(~(beyond > 1e-3), _TAIL),
        Check(
            lost.mean(0).sum() <= 1e-6 * spread * (mass.sum() > 0), _NAN, x[:-4].ravel()[nearest]
        ),
        Check(mass.sum() > 0, NO_MASS),
        Check(divergent.max() < precision.goal, _POLE, a[divergent.argmax()]),
    )
    explained = 2 * rounding + eps * magnitude / 8
    checks = (
        Check(error <= 0.6 * precision.goal + explained, INACCURATE, u_error),
        Check(rounding <= 0.05, _COARSE, rounding),
        resolution_check(-magnitude * jnp.sign(-shift)),
    )
    return Tabulation(_table(edges, pieces, cells), shift + log_total, u_error, refusals, checks)


def _table(edges: Array, pieces: Pieces, cells: Cells) -> Table:
    a, b = edges[:-1], edges[1:]
    # No draw may fall where the density is zero or infinite, so such an end gives way.
    at_a, at_b = pieces.singular & ~midpoint(a, b)[1]
    a, b = jnp.where(at_a, b, a), jnp.where(at_b, a, b)
    from_top = cells.above[1:] < cells.below[:-1]
    parts = jnp.where(from_top, pieces.parts[::-1], pieces.parts)
    start, width = jnp.where(from_top, b, a), jnp.where(from_top, a - b, b - a)
    edges = edges.at[:-1].set(jnp.where(at_a, b, edges[:-1]))
    return Table(edges, cells, from_top, start, width, inverse_polynomial(parts))


def _carried(x: Array, knots: tuple[Array, Array, Array], poles: Array) -> Array:
    """`x`, with the derivative of a point that is carried along by the knots on either side.

    A jump at a knot then stays in place among the nodes, so its motion enters the gradient. A
    pole would too, but reverse mode loses that to cancellation, so its motion gives NaN.
    """

    def motion(knot: Array) -> Array:
        finite = jnp.where(jnp.isinf(knot), 0, knot)
        at_pole = (knot[..., None] == poles.ravel()).any(-1)
        return jnp.atleast_1d(poison(finite - lax.stop_gradient(finite), ~at_pole))

    places = lax.stop_gradient(jnp.concatenate([jnp.atleast_1d(knot) for knot in knots]))
    order = jnp.argsort(places)
    places, motions = places[order], jnp.concatenate([motion(knot) for knot in knots])[order]
    right = jnp.clip(jnp.searchsorted(places, x), 1, len(places) - 1)
    start, end = places[right - 1], places[right]
    share = jnp.where(jnp.isinf(start), 1, jnp.nan_to_num((x - start) / (end - start)))
    return with_derivatives(x, x + motions[right - 1] * (1 - share) + motions[right] * share)
