"""The table of quantiles: one polynomial for each cell."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import take
from jaxmc._core.bits import Uniforms
from jaxmc._numerics.roots import find_root
from jaxmc._numerics.series import horner
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._floats import can_halve, reciprocal
from jaxmc.distributions.tabulated._moments import CellRule
from jaxmc.distributions.tabulated.inversion._pieces import Pieces, inverse_polynomial

_OUTERMOST_TAIL = 1e-12  # a choice: about the least that a long run would ever draw


class QuantileTable(NamedTuple):
    """In each cell, x = start + width · t · polynomial(t), where t is the share of its mass.

    A cell in the upper half starts from its top, with a negative width, so that the upper tail
    is resolved as finely as the lower.
    """

    edges: Array
    cells: Cells
    from_top: Array
    start: Array
    width: Array
    coefficients: Array  # [degree, cell]

    @classmethod
    def fit(cls, edges: Array, pieces: Pieces, cells: Cells) -> Self:
        a = edges[:-1]
        b = edges[1:]
        # No draw may fall where the density is zero or infinite, so such an end gives way to the
        # other, a float or two away.
        singular_at_a, singular_at_b = pieces.singular & ~can_halve(a, b)
        bottom = jnp.where(singular_at_a, b, a)
        top = jnp.where(singular_at_b, a, b)

        from_top = cells.above[1:] < cells.below[:-1]
        parts = jnp.where(from_top, pieces.parts[::-1], pieces.parts)
        return cls(
            edges=edges.at[:-1].set(bottom),
            cells=cells,
            from_top=from_top,
            start=jnp.where(from_top, top, bottom),
            width=jnp.where(from_top, bottom - top, top - bottom),
            coefficients=inverse_polynomial(parts),
        )

    def quantile(self, u: Uniforms) -> Array:
        cell, share, is_upper = self.cells.locate(u)
        # Only in the cell of the median may the share be measured from the other end.
        t = jnp.where(is_upper == take(self.from_top, cell), share, 1 - share)
        y = t * horner(self._polynomial(cell), t)
        y = with_derivatives(jnp.clip(y, 0, 1), y)
        return take(self.start, cell) + take(self.width, cell) * y

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), by solving the cell's polynomial for t."""
        edges = lax.stop_gradient(self.edges)
        cell = jnp.searchsorted(edges[1:-1], lax.stop_gradient(x), side="right").astype(np.int32)
        start = take(self.start, cell)
        width = take(self.width, cell)
        from_top = take(self.from_top, cell)

        inside = (x >= edges[0]) & (x < edges[-1]) & (width != 0)
        y = (jnp.where(inside, x, start) - start) * reciprocal(width)
        # Newton's last step doubles the digits, so it may stop at half of them.
        tolerance = np.sqrt(np.finfo(y.dtype).eps) * y / 8
        t = find_root(_residual, y, 0, 1, args=(y, self._polynomial(cell)), tolerance=tolerance)

        # Off the table, or in a cell of no width, the whole cell is on one side.
        is_past = x >= edges[cell]
        lower_share = jnp.where(inside, jnp.where(from_top, 1 - t, t), is_past)
        upper_share = jnp.where(inside, jnp.where(from_top, t, 1 - t), ~is_past)
        return self.cells.tails(cell, lower_share, upper_share)

    def cell_rule(self) -> CellRule:
        """Gauss-Legendre in t, with enough nodes to be exact for the square of x."""
        dtype = self.start.dtype
        roots, weights = np.polynomial.legendre.leggauss(len(self.coefficients) + 1)
        t = (roots + 1).astype(dtype)[:, None] / 2
        return CellRule(
            start=self.start,
            offsets=self.width * (t * horner(self.coefficients, t)),
            weights=weights.astype(dtype)[:, None] / 2 * self.cells.mass,
            tail=self.cells.tail,
        )

    def _polynomial(self, cell: Array) -> list[Array]:
        return [take(row, cell) for row in self.coefficients]


def _residual(t: Array, y: Array, coefficients: list[Array]) -> tuple[Array, Array]:
    """t · polynomial(t) - y, and its derivative."""
    slopes = [(power + 1) * term for power, term in enumerate(coefficients)]
    return t * horner(coefficients, t) - y, horner(slopes, t)


class TableLandmarks(NamedTuple):
    """A few quantiles, to the nearest edge."""

    median: Array
    spread: Array  # the interquartile range
    outermost: Array  # the two that leave `_OUTERMOST_TAIL` beyond them

    @classmethod
    def of(cls, edges: Array, cells: Cells) -> Self:
        tails = np.array([[_OUTERMOST_TAIL], [0.25], [0.5]], edges.dtype)
        is_before = jnp.concatenate([cells.below[1:] < tails, cells.above[:-1] > tails[:2]])
        lowest, lower_quartile, median, highest, upper_quartile = edges[is_before.sum(1)]
        return cls(
            median=median,
            spread=upper_quartile - lower_quartile,
            outermost=jnp.stack([lowest, highest]),
        )
