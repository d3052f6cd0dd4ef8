"""A law from a density that is known on a grid.

It is either the discrete law on the grid's points, or the one whose density is linear between them.
In that one the distribution function is quadratic in each cell, so it is inverted exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import take
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import FINITE, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.status import Check, resolution_check
from jaxmc._core.types import Function, Numbers, default_float
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._atoms import Atoms, Blocks
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import reciprocal, safe_log
from jaxmc.distributions.tabulated._moments import CellRule
from jaxmc.distributions.tabulated._numerical import (
    Numerical,
    TableVerdict,
    each_law,
    report_law,
)

_UNORDERED = "`grid` must be finite and strictly increasing."
_NAN = "`log_density` must not be NaN or +inf. Zero is -inf."
_NO_MASS = "`log_density` is -inf wherever it was tried."


@auto_sharded
def from_grid(
    grid: Numbers,
    log_density: Numbers | Function,
    *,
    interpolate: bool = False,
    args: tuple[Any, ...] = (),
) -> Numerical:
    """The distribution of a density that is known at the increasing points `grid`.

    `log_density` holds its logarithm at each point, or is a function that gives it. By default
    the draws are the grid points themselves, each weighted by its density and by the spacing
    around it. With `interpolate=True` the density is linear between the points. Both converge to
    the true law as the grid is refined, and `u_error` covers the rounding alone.

    Args:
        grid: a vector of increasing points.
        log_density: a vector like `grid`, or a function of one point. It needs no constant.
        interpolate: whether draws may fall between the points.
        args: further arguments to `log_density`, if it is a function.

    Returns:
        A scalar distribution that also has `u_error`, `ok` and `warnings`, like that of
        `from_density`.

    >>> grid = jnp.linspace(0, 1, 5)
    >>> print(mc.from_grid(grid, jnp.log(grid)).icdf(0.25))
    0.5
    >>> print(f"{mc.from_grid(grid, jnp.log(grid), interpolate=True).mean:.4f}")
    0.6667
    """
    points = _as_grid(grid)
    if callable(log_density):
        curve = Curve("log_density", log_density, args)
        return report_law(_from_curve(points, curve, interpolate=bool(interpolate)))
    values = as_floats("log_density", log_density, points.dtype)
    if values.shape != points.shape:
        raise ValueError(
            f"`log_density` must hold one number for each of the {len(points)} points of `grid`; "
            f"got shape {values.shape}."
        )
    return report_law(_from_values(points, values, interpolate=bool(interpolate)))


def _as_grid(value: Numbers) -> Array:
    grid = as_floats("grid", value, default_float())
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"`grid` must be a vector of two or more points; got shape {grid.shape}.")
    FINITE.check("grid", grid)
    known = concrete(grid)
    if known is not None:
        require(np.diff(known, prepend=-np.inf) > 0, "grid", known, "strictly increasing")
    return grid


@compiled_unoptimized
def _from_curve(grid: Array, curve: Curve, *, interpolate: bool) -> Numerical:
    fixed = lax.stop_gradient(curve(grid))
    highest = grid[fixed.argmax()]
    values = curve.differentiable_where(jnp.isfinite(fixed), grid, typical=highest, value=fixed)
    return _from_values(grid, values, interpolate=interpolate)


@compiled_unoptimized
def _from_values(grid: Array, log_density: Array, *, interpolate: bool) -> Numerical:
    if interpolate:
        return Interpolated(grid, log_density)
    widths = jnp.asarray(jnp.gradient(grid))  # half the distance between a point's neighbours
    return atoms_at(grid, log_density + jnp.log(widths))


def atoms_at(values: Array, log_weights: Array) -> Atoms:
    """The discrete law on increasing `values`."""
    cells, log_total = Cells.from_logs(log_weights)
    blocks = Blocks(
        first=values,
        length=jnp.ones(len(values), int),
        log_ends=jnp.stack([log_weights, log_weights]),
    )
    return Atoms(
        low=values[0].astype(log_total.dtype),
        high=values[-1].astype(log_total.dtype),
        blocks=blocks,
        cells=cells,
        curve=None,
        log_normalizer=log_total,
        verdict=_judge_grid(values, log_weights),
    )


def _judge_grid(grid: Array, log_density: Array) -> TableVerdict:
    return TableVerdict(
        u_error=jnp.asarray(4 * np.finfo(log_density.dtype).eps),  # the rounding alone
        refusals=(
            Check((jnp.diff(grid) > 0).all() & jnp.isfinite(grid).all(), _UNORDERED),
            Check((log_density < np.inf).all(), _NAN),
            Check((log_density > -np.inf).any(), _NO_MASS),
        ),
        cautions=(resolution_check(log_density.max()),),
    )


class _GridPlace(NamedTuple):
    """A point's cell, and the shares of the cell's width on each side of it."""

    cell: Array
    below: Array
    above: Array


class Interpolated(Numerical):
    """A density that is linear between the points of a grid. See `from_grid`.

    If the density at one end of a cell is the share w of that at both, then the share y of the
    width from that end holds the share 2wy + (1 - 2w)y² of the mass.
    """

    _grid: Array
    _density: Array
    _cells: Cells

    def __init__(self, grid: Array, log_density: Array) -> None:
        top = lax.stop_gradient(jnp.nan_to_num(log_density.max()))
        heights = jnp.exp(log_density - top)
        trapezoids = jnp.diff(grid) * (heights[1:] + heights[:-1]) / 2
        self._cells, log_total = Cells.from_masses(trapezoids)
        self.low = grid[0]
        self.high = grid[-1]
        self._grid = grid
        self._density = heights * jnp.exp(-log_total)
        self._set_verdict(top + log_total, _judge_grid(grid, log_density))

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        cell, below, above = self._place(x)
        density = take(self._density, cell) * above + take(self._density, cell + 1) * below
        inside = (x >= self.low) & (x <= self.high)
        return nan_if_invalid(jnp.where(inside, safe_log(density), -np.inf), ~jnp.isnan(x))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower=lower.astype(self._dtype), upper=upper.astype(self._dtype))
        cell, share, is_upper = self._cells.locate(u)
        a = take(self._grid, cell)
        b = take(self._grid, cell + 1)
        w = self._left_weight(cell)
        w = jnp.where(is_upper, 1 - w, w)

        # This form of the quadratic's root has no cancellation, and the square root's derivative
        # is kept finite at zero.
        discriminant = w**2 + (1 - 2 * w) * share
        is_positive = discriminant > 0
        root = jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, discriminant, 1)), 0)
        step = (b - a) * share * reciprocal(w + root)
        return jnp.where(is_upper, b - step, a + step)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        cell, below, above = self._place(x)
        w = self._left_weight(cell)
        lower_share = below * (2 * w + (1 - 2 * w) * below)
        upper_share = above * (2 * (1 - w) - (1 - 2 * w) * above)
        return self._cells.tails(cell, lower_share, upper_share)

    @each_law
    def moments(self) -> tuple[Array, Array]:
        """Gauss-Legendre with two points, which is exact for a square times a linear density."""
        y = (0.5 + np.array([[-1], [1]]) / np.sqrt(12)).astype(self._dtype)
        width = jnp.diff(self._grid)
        density = self._density[:-1] * (1 - y) + self._density[1:] * y
        rule = CellRule(
            start=self._grid[:-1],
            offsets=width * y,
            weights=width / 2 * density,
            tail=self._cells.tail,
        )
        return rule.moments(self.low, self.high)

    def _left_weight(self, cell: Array) -> Array:
        """The w of the cell's lower end."""
        left = take(self._density, cell)
        right = take(self._density, cell + 1)
        return left * reciprocal(left + right)

    def _place(self, x: Array) -> _GridPlace:
        # At an end x keeps its whole derivative, where `jnp.clip` would leave it half.
        x = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        cell = jnp.searchsorted(self._grid[1:-1], x, side="right").astype(np.int32)
        a = take(self._grid, cell)
        b = take(self._grid, cell + 1)
        return _GridPlace(cell=cell, below=(x - a) / (b - a), above=(b - x) / (b - a))
