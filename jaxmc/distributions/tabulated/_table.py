"""A continuous law as polynomial pieces of its quantile function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.roots import find_root
from jaxmc._numerics.series import horner
from jaxmc._numerics.wide import take
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions.tabulated._cells import Cells, reciprocal
from jaxmc.distributions.tabulated._numerical import Quadrature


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
