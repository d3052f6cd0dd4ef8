"""A law from its quantile function Q.

A draw is Q(u). The distribution function solves Q(u) = x, and the density is 1 / Q′(u). The two
tails are treated alike: each is a function of its own tail probability, and the upper one is
negated, so that both rise. The set-up finds how far into each tail the user's formula behaves.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check
from jaxmc._core.types import Function, default_float
from jaxmc._numerics.roots import find_root
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import Precision, safe_log
from jaxmc.distributions.tabulated._moments import REMOTE_TAIL, CellRule
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    Numerical,
    TableVerdict,
    each_law,
    report_law,
)

Curves: TypeAlias = tuple[Curve, Curve | None]  # `icdf` and `isf`

# The tail probabilities at which the formula is tested. They are a choice: even steps of 1/256 from
# the median, and then one in each octave.
_END_OF_BULK = 2**-6
_TAILS = np.concatenate([np.linspace(0.5, _END_OF_BULK, 125), 2.0 ** -np.arange(7, 101)])
_MEDIAN = 0
_QUARTILE = 64
_BOTH_SIDES = np.array([[False], [True]])  # `is_upper`, for arrays shaped [side, tail]

_HARMLESS_TAIL = 0.4  # where a formula is evaluated in vain. Any point of the bulk would serve.
_TOLERANCE = 1e-4  # a choice: a formula that fails at a greater tail is taken for a mistake
_ASTRONOMICAL = 1e12  # a choice, in interquartile ranges from the median
_GAUSS_POINTS = 8  # for the moments, between each two of `_TAILS`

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
    lower_curve = Curve("icdf", icdf, args)
    upper_curve = None
    if isf is not None:
        upper_curve = Curve("isf", isf, args)
    curves = (lower_curve, upper_curve)
    return report_law(_from_icdf(curves), curves)


@compiled_unoptimized
def _from_icdf(curves: Curves) -> "Quantiles":
    return Quantiles(curves)


class _TailSolution(NamedTuple):
    """The smaller tail probability at a point."""

    tail: Array
    is_upper: Array
    level: Array  # the point, negated in the upper tail
    is_reached: Array  # whether the law reaches it. If not, the rest describes the median.


class Quantiles(Numerical):
    """A law given by its quantile function. See `from_icdf`."""

    _curve: Curves
    _floors: Array  # the least tail on each side at which the function still behaves

    def __init__(self, curves: Curves) -> None:
        dtype = default_float()
        eps = np.finfo(dtype).eps
        tails = jnp.asarray(np.tile(_TAILS, (2, 1)), dtype)
        x, slope = lax.stop_gradient(_residual(tails, 0, _BOTH_SIDES, curves))
        deepest = _deepest_sound_tail(tails, x, slope, has_isf=curves[1] is not None)
        medians = x[:, _MEDIAN]
        spread = -x[:, _QUARTILE].sum()  # the interquartile range, as the upper side is negated

        self._curve = curves
        self._floors = tails[0, deepest]
        outermost = x[np.arange(2), deepest]
        self.low, self.high = _find_ends(curves, outermost, medians, spread)

        sides_meet = jnp.abs(medians.sum()) <= _TOLERANCE * spread + 4 * eps * jnp.abs(medians[0])
        u_error = self._floors.max() + eps
        is_increasing = (deepest > 0).all() & (u_error < _TOLERANCE) & sides_meet
        verdict = TableVerdict(
            u_error=u_error,
            refusals=(Check(is_increasing, _NOT_INCREASING),),
            cautions=(Check(u_error <= Precision.of(dtype).goal, INACCURATE, u_error),),
        )
        self._set_verdict(jnp.zeros((), dtype), verdict)

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        found = self._solve(x)
        miss, slope = _residual(found.tail, found.level, found.is_upper, self._curve)
        # Where `icdf` jumps over x, the search misses by more than rounding: there is no density.
        rounding = 64 * np.finfo(self._dtype).eps * (slope + jnp.abs(found.level))
        has_density = found.is_reached & (jnp.abs(miss) <= rounding)
        return nan_if_invalid(jnp.where(has_density, -safe_log(slope), -np.inf), ~jnp.isnan(x))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        is_upper = upper < lower
        tail = jnp.where(is_upper, upper, lower).astype(self._dtype)
        x = _rising_quantile(jnp.maximum(tail, self._floor(is_upper)), is_upper, self._curve)
        end = jnp.where(is_upper, self.high, self.low)
        return jnp.where(tail > 0, _negate_upper(x, is_upper), end)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        found = self._solve(x)
        tail = jnp.where(found.is_reached, found.tail, 0)
        return jnp.where(found.is_upper, 1 - tail, tail), jnp.where(found.is_upper, tail, 1 - tail)

    @each_law
    def moments(self) -> tuple[Array, Array]:
        """Gauss-Legendre in the tail probability, with a cell for each of `_TAILS` on each side."""
        roots, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        edges = np.append(_TAILS, 0)
        widths = -np.diff(edges)
        tails = (edges[1:] + widths * (roots[:, None, None] + 1) / 2).astype(self._dtype)
        floors = self._floors[:, None]
        x = _rising_quantile(jnp.maximum(tails, floors), _BOTH_SIDES, self._curve)
        x = _negate_upper(x, _BOTH_SIDES).reshape(_GAUSS_POINTS, -1)
        rule = CellRule(
            start=x[0],
            offsets=x - x[0],
            weights=np.tile(widths * weights[:, None] / 2, 2).astype(self._dtype),
            tail=jnp.asarray(np.tile(_TAILS, 2), self._dtype),
            remote=jnp.maximum(4 * floors, REMOTE_TAIL),
        )
        return rule.moments(self.low, self.high)

    def _floor(self, is_upper: Array) -> Array:
        return jnp.where(is_upper, self._floors[1], self._floors[0])

    def _solve(self, x: Array) -> _TailSolution:
        icdf, _ = self._curve
        half = jnp.full(x.shape, 0.5, self._dtype)
        median = lax.stop_gradient(icdf(half))
        is_upper = x > median
        floor = self._floor(is_upper)
        level = _negate_upper(x, is_upper).astype(self._dtype)

        outermost = lax.stop_gradient(_rising_quantile(floor, is_upper, self._curve))
        is_reached = (level >= outermost) & (x > self.low) & (x < self.high)
        # A point out of reach is replaced, so that the search always has a root.
        level = jnp.where(is_reached, level, _negate_upper(median, is_upper))
        tail = find_root(_residual, half / 2, floor, 0.5, args=(level, is_upper, self._curve))
        return _TailSolution(tail=tail, is_upper=is_upper, level=level, is_reached=is_reached)


def _negate_upper(x: Array, is_upper: Array | np.ndarray) -> Array:
    return jnp.where(is_upper, -x, x)


def _rising_quantile(tail: Array, is_upper: Array | np.ndarray, curves: Curves) -> Array:
    """The quantile of a tail, negated on the upper side so that it rises with the tail."""
    icdf, isf = curves
    if isf is None:
        return _negate_upper(icdf(jnp.where(is_upper, 1 - tail, tail)), is_upper)
    # Neither function meets the other's tail, where it might give a NaN derivative.
    upper_x = isf(jnp.where(is_upper, tail, _HARMLESS_TAIL))
    lower_x = icdf(jnp.where(is_upper, _HARMLESS_TAIL, tail))
    return _negate_upper(jnp.where(is_upper, upper_x, lower_x), is_upper)


def _residual(
    tail: Array, level: Array | float, is_upper: Array | np.ndarray, curves: Curves
) -> tuple[Array, Array]:
    """How far `_rising_quantile` is above `level`, and its derivative in the tail."""
    value, slope = jax.jvp(
        lambda tail: _rising_quantile(tail, is_upper, curves), (tail,), (jnp.ones_like(tail),)
    )
    return value - level, slope


def _deepest_sound_tail(tails: Array, x: Array, slope: Array, *, has_isf: bool) -> Array:
    """On each side, the index of the last of `_TAILS` up to which the quantiles `x` behave."""
    is_monotone = jnp.diff(x, prepend=x[:, :1]) <= 0
    # A flat stretch of the bulk is an atom. But a slope may underflow in a tail, and a formula in
    # two halves may have none where they join.
    is_rising = (slope > 0) | (tails < _END_OF_BULK) | (tails == 0.5)
    is_sound = jnp.isfinite(x) & is_monotone & is_rising
    if not has_isf:
        is_sound &= ~_BOTH_SIDES | (tails >= np.finfo(x.dtype).epsneg)  # or 1 - tail rounds to 1
    return jnp.where(is_sound.all(1), len(_TAILS), is_sound.argmin(1)) - 1


def _find_ends(curves: Curves, outermost: Array, medians: Array, spread: Array) -> Array:
    """The two ends of the support, with their derivatives."""
    dtype = medians.dtype
    zero = jnp.zeros((2, 1), dtype)
    ends = lax.stop_gradient(_rising_quantile(zero, _BOTH_SIDES, curves)[:, 0])
    # An end that is out of order or astronomical is a formula's attempt at infinity.
    is_finite = (ends <= outermost) & (medians - ends < _ASTRONOMICAL * spread)
    safe_tail = jnp.where(is_finite[:, None], zero, _HARMLESS_TAIL)
    ends = _rising_quantile(safe_tail, _BOTH_SIDES, curves)[:, 0]
    return jnp.where(is_finite, ends, -np.inf) * np.array([1, -1], dtype)
