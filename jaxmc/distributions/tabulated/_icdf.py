"""A distribution from its quantile function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check
from jaxmc._core.types import Function, default_float
from jaxmc._numerics.roots import find_root
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    Numerical,
    Quadrature,
    each_law,
    safe_log,
    vetted,
)
from jaxmc.distributions.tabulated._pieces import Precision

_TAILS = np.concatenate([np.linspace(0.5, 2**-6, 125), 2.0 ** -np.arange(7, 101)])
_SIDES = np.array([[False], [True]])
_NOT_INCREASING = (
    "`icdf` must be finite and strictly increasing on (0, 1), and `isf` its mirror image. For a "
    "law with atoms use `mc.from_pmf` or `mc.Mixture`."
)


@auto_sharded
def from_icdf(
    icdf: Function, *, isf: Function | None = None, args: tuple[Any, ...] = ()
) -> "Quantiles":
    """The distribution of `icdf(U)` for a uniform U, where `icdf` is strictly increasing.

    Draws call `icdf` itself. The distribution function is found by a search, and the density is
    1 / icdf′. Floats near 1 are coarse, so the upper tail ends at 6e-8 in float32, unless
    `isf(p)`, which equals `icdf(1 - p)`, is given too.

    Args:
        icdf: the quantile function, of one probability.
        isf: the upper quantile function, if you have it.
        args: further arguments to both functions.

    Returns:
        A scalar distribution.

    >>> pareto = mc.from_icdf(lambda u: (1 - u) ** (-1 / 3))
    >>> print(f"{pareto.cdf(2.0):.3f} {pareto.mean:.3f}")
    0.875 1.500
    """
    curves = Curve("icdf", icdf, args), None if isf is None else Curve("isf", isf, args)
    return vetted(_quantiles(curves), curves)


def _inward(tail: Array, is_upper: Any, curves: tuple[Curve, Curve | None]) -> Array:
    """The quantile of a tail, negated on the upper side so that it rises with the tail."""
    icdf, isf = curves
    if isf is None:
        x = icdf(jnp.where(is_upper, 1 - tail, tail))
    else:
        x = jnp.where(
            is_upper, isf(jnp.where(is_upper, tail, 0.4)), icdf(jnp.where(is_upper, 0.4, tail))
        )
    return jnp.where(is_upper, -x, x)


def _excess(tail: Array, level: Any, is_upper: Any, curves: Any) -> tuple[Array, Array]:
    value, slope = jax.jvp(lambda p: _inward(p, is_upper, curves), (tail,), (jnp.ones_like(tail),))
    return value - level, slope


class Quantiles(Numerical):
    """A law given by its quantile function. See `from_icdf`."""

    _curve: tuple[Curve, Curve | None]
    _floors: Array  # the least tail on each side at which the function still behaves

    def __init__(self, curves: tuple[Curve, Curve | None]) -> None:
        self._curve, dtype = curves, default_float()
        tails = jnp.asarray(np.tile(_TAILS, (2, 1)), dtype)
        x, slope = lax.stop_gradient(_excess(tails, 0, _SIDES, curves))
        sound = jnp.isfinite(x) & (jnp.diff(x, prepend=x[:, :1]) <= 0)
        sound &= (slope > 0) | (tails < 2**-6) | (tails == 0.5)
        if curves[1] is None:
            sound &= ~_SIDES | (tails >= np.finfo(dtype).epsneg)
        depth = jnp.where(sound.all(1), len(_TAILS), sound.argmin(1)) - 1
        self._floors, last = tails[0, depth], x[np.arange(2), depth]

        # An end that is out of order or astronomical is a formula's attempt at infinity.
        spread, zero = -x[:, 64].sum(), jnp.zeros((2, 1), dtype)
        ends = lax.stop_gradient(_inward(zero, _SIDES, curves)[:, 0])
        finite = (ends <= last) & (x[:, 0] - ends < 1e12 * spread)
        ends = _inward(jnp.where(finite[:, None], zero, 0.4), _SIDES, curves)[:, 0]
        self.low, self.high = jnp.where(finite, ends, -np.inf) * np.array([1, -1], dtype)

        meet = jnp.abs(x[:, 0].sum()) <= 1e-4 * spread + 4 * np.finfo(dtype).eps * jnp.abs(x[0, 0])
        u_error = self._floors.max() + np.finfo(dtype).eps
        self._conclude(
            jnp.zeros((), dtype),
            u_error,
            (Check((depth > 0).all() & (u_error < 1e-4) & meet, _NOT_INCREASING),),
            Check(u_error <= Precision.of(dtype).goal, INACCURATE, u_error),
        )

    def _floor(self, is_upper: Any) -> Array:
        return jnp.where(is_upper, self._floors[1], self._floors[0])

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        is_upper = upper < lower
        tail = jnp.where(is_upper, upper, lower).astype(self._dtype)
        x = _inward(jnp.maximum(tail, self._floor(is_upper)), is_upper, self._curve)
        x = jnp.where(is_upper, -x, x)
        return jnp.where(tail > 0, x, jnp.where(is_upper, self.high, self.low))

    def _solve(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The smaller tail at `x`, whether it is the upper, `x` as `_inward` sees it, and if so."""
        half = jnp.full(x.shape, 0.5, self._dtype)
        median = lax.stop_gradient(self._curve[0](half))
        is_upper = x > median
        floor, level = self._floor(is_upper), jnp.where(is_upper, -x, x).astype(self._dtype)
        reached = level >= lax.stop_gradient(_inward(floor, is_upper, self._curve))
        reached &= (x > self.low) & (x < self.high)
        level = jnp.where(reached, level, jnp.where(is_upper, -median, median))
        arguments = (level, is_upper, self._curve)
        tail = find_root(_excess, half / 2, floor, 0.5, args=arguments)
        return tail, is_upper, level, reached

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        tail, is_upper, _, reached = self._solve(x)
        tail = jnp.where(reached, tail, 0)
        return jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        tail, is_upper, level, reached = self._solve(x)
        miss, slope = _excess(tail, level, is_upper, self._curve)
        # Where `icdf` jumps over x, there is no density.
        reached &= jnp.abs(miss) <= 64 * np.finfo(self._dtype).eps * (slope + jnp.abs(level))
        return nan_if_invalid(jnp.where(reached, -safe_log(slope), -np.inf), x == x)

    def _quadrature(self) -> Quadrature:
        nodes, weights = np.polynomial.legendre.leggauss(8)
        edges = np.append(_TAILS, 0)
        widths = -np.diff(edges)
        tails = (edges[1:] + widths * (nodes[:, None, None] + 1) / 2).astype(self._dtype)
        floors = self._floors[:, None]
        x = _inward(jnp.maximum(tails, floors), _SIDES, self._curve)
        x = jnp.where(_SIDES, -x, x).reshape(len(nodes), -1)
        weights = np.tile(widths * weights[:, None] / 2, 2).astype(self._dtype)
        tail = jnp.asarray(np.tile(_TAILS, 2), self._dtype)
        return Quadrature(x[0], x - x[0], weights, tail, jnp.maximum(4 * floors, 1e-12))


_quantiles = compiled_unoptimized(Quantiles)
