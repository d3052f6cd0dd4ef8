"""A distribution from a density tabulated on a grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import FINITE, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.status import Check, resolution_check
from jaxmc._core.types import Function, Numbers, default_float
from jaxmc._numerics.wide import take
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import (
    Cells,
    Numerical,
    Quadrature,
    each_law,
    reciprocal,
    safe_log,
    vetted,
)
from jaxmc.distributions.tabulated._pmf import Atoms, Blocks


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
    grid = as_floats("grid", grid, default_float())
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"`grid` must be a vector of two or more points; got shape {grid.shape}.")
    FINITE.check("grid", grid)
    if (known := concrete(grid)) is not None:
        require(np.diff(known, prepend=-np.inf) > 0, "grid", known, "strictly increasing")
    if callable(log_density):
        values: Any = Curve("log_density", log_density, args)
    elif (values := as_floats("log_density", log_density, grid.dtype)).shape != grid.shape:
        raise ValueError(
            f"`log_density` must hold one number for each of the {len(grid)} points of `grid`; "
            f"got shape {values.shape}."
        )
    return vetted(_from_grid(grid, values, interpolate=bool(interpolate)))


@compiled_unoptimized
def _from_grid(grid: Array, values: Array | Curve, *, interpolate: bool) -> Numerical:
    if isinstance(values, Curve):
        fixed = lax.stop_gradient(values(grid))
        values = values.where(jnp.isfinite(fixed), grid, grid[fixed.argmax()], value=fixed)
    if interpolate:
        return Interpolated(grid, values)
    return from_values(grid, values + jnp.log(jnp.asarray(jnp.gradient(grid))))


def from_values(values: Array, log_weights: Array) -> Atoms:
    """The discrete law on increasing `values`."""
    cells, log_total = Cells.from_logs(log_weights)
    blocks = Blocks(values, jnp.ones(len(values), int), jnp.stack([log_weights] * 2))
    support = values[0].astype(log_total.dtype), values[-1].astype(log_total.dtype)
    return Atoms(support, blocks, cells, None, log_total, *_verdict(values, log_weights))


def _verdict(grid: Array, log_density: Array) -> tuple[Any, ...]:
    ordered = (jnp.diff(grid) > 0).all() & jnp.isfinite(grid).all()
    refusals = (
        Check(ordered, "`grid` must be finite and strictly increasing."),
        Check((log_density < np.inf).all(), "`log_density` must not be NaN or +inf. Zero is -inf."),
        Check((log_density > -np.inf).any(), "`log_density` is -inf wherever it was tried."),
    )
    rounding = jnp.asarray(4 * np.finfo(log_density.dtype).eps)
    return rounding, refusals, resolution_check(log_density.max())


class Interpolated(Numerical):
    """A density that is linear between the points of a grid. See `from_grid`."""

    _grid: Array
    _density: Array
    _cells: Cells

    def __init__(self, grid: Array, log_density: Array) -> None:
        top = lax.stop_gradient(jnp.nan_to_num(log_density.max()))
        heights = jnp.exp(log_density - top)
        self._cells, log_total = Cells.from_masses(
            jnp.diff(grid) * (heights[1:] + heights[:-1]) / 2
        )
        self.low, self.high, self._grid = grid[0], grid[-1], grid
        self._density = heights * jnp.exp(-log_total)
        self._conclude(top + log_total, *_verdict(grid, log_density))

    def _cell(self, index: Array) -> tuple[Array, Array, Array]:
        """A cell's two ends, and the share of their two densities that the first has."""
        left, right = take(self._density, index), take(self._density, index + 1)
        lean = left * reciprocal(left + right)
        return take(self._grid, index), take(self._grid, index + 1), lean

    def _place(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The cell of `x`, its `lean`, and the shares of its width below and above `x`."""
        x = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        index = jnp.searchsorted(self._grid[1:-1], x, side="right").astype(np.int32)
        a, b, lean = self._cell(index)
        return index, lean, (x - a) / (b - a), (b - x) / (b - a)

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower.astype(self._dtype), upper.astype(self._dtype))
        index, share, is_upper = self._cells.locate(u)
        a, b, lean = self._cell(index)
        lean = jnp.where(is_upper, 1 - lean, lean)
        square = lean**2 + (1 - 2 * lean) * share
        root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        step = (b - a) * share * reciprocal(lean + root)
        return jnp.where(is_upper, b - step, a + step)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        index, lean, below, above = self._place(x)
        lower = below * (2 * lean + (1 - 2 * lean) * below)
        upper = above * (2 * (1 - lean) - (1 - 2 * lean) * above)
        return self._cells.tails(index, lower, upper)

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        index, _, below, above = self._place(x)
        density = take(self._density, index) * above + take(self._density, index + 1) * below
        inside = (x >= self.low) & (x <= self.high)
        return nan_if_invalid(jnp.where(inside, safe_log(density), -np.inf), x == x)

    def _quadrature(self) -> Quadrature:
        y = (0.5 + np.array([[-1], [1]]) / np.sqrt(12)).astype(self._dtype)
        width = jnp.diff(self._grid)
        weights = width / 2 * (self._density[:-1] * (1 - y) + self._density[1:] * y)
        return Quadrature(self._grid[:-1], width * y, weights, self._cells.tail)
