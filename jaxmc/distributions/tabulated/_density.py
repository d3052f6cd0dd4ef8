"""A distribution from its density or its distribution function, by numerical inversion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.compaction import repair
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, as_count, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Numbers, default_float
from jaxmc._numerics.roots import least_float
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions._draws import draw_by_inversion
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    Numerical,
    Quadrature,
    check_ends,
    each_law,
    vetted,
)
from jaxmc.distributions.tabulated._pieces import Precision
from jaxmc.distributions.tabulated._tabulate import QuantileTable, Shortcut, Tabulation, tabulate

_NOT_A_CDF = (
    "`cdf` must rise continuously between `low` and `high`, from 0 or more to 1 or less, and its "
    "derivative must integrate to it. Pass the function itself and not its logarithm, and give "
    "the ends of its support. For a law with atoms use `mc.from_pmf` or `mc.Mixture`."
)

_MOST_PIECES = 2**18  # the set-up takes time in proportion to their square


@auto_sharded
def from_density(
    log_density: Function,
    low: Numbers = -np.inf,
    high: Numbers = np.inf,
    *,
    args: tuple[Any, ...] = (),
    points: Numbers = (),
    pieces: int | None = None,
) -> "Inverted":
    """The distribution on (low, high) whose density is proportional to `exp(log_density(x))`.

    Its quantile function is tabulated once, after Derflinger, Hörmann and Leydold (2010), and a
    draw is then one look-up. The set-up works under `jit`, `vmap` and `grad`. Draws have implicit
    gradients in `args`, in what the function closes over, and in `low`, `high` and `points`.

    Args:
        log_density: a function of one number. It is a logarithm, and needs no constant. On a finite
            interval, a density passed in its place cannot be told from one.
        low: the lower end of the support, which may be infinite.
        high: the upper end of the support, which may be infinite.
        args: further arguments to the function.
        points: places to look at closely. Name a peak narrower than 1% of its distance from both
            zero and the highest mode, and any jump that moves with a parameter.
        pieces: the size of the table, by default 1,024 in float32 and 2,048 in float64. A density
            with dozens of jumps or zeros needs more.

    Returns:
        A scalar distribution that also has `log_normalizer`; `u_error`, the largest
        |u - F(icdf(u))| that the set-up measured; and `ok` and `warnings`, which report an error
        above 2e-6 in float32 or 1e-10 in float64 that the spacing of the floats does not explain.

    Raises:
        ValueError: if the density is NaN, zero everywhere or not integrable.

    >>> theta = mc.from_density(lambda t: 0.5 * jnp.log(t) - t / 4 - t**2 / 2, low=0)
    >>> print(f"{theta.mean:.4f} {jnp.exp(theta.log_normalizer):.4f}", theta.u_error < 2e-6)
    0.9506 0.8030 True
    """
    curve = Curve("log_density", log_density, args)
    knots, pieces = as_layout(low, high, points, pieces)
    return vetted(_from_density(curve, *knots, pieces=pieces), curve)


def as_layout(
    low: Numbers, high: Numbers, points: Numbers, pieces: int | None
) -> tuple[tuple[Any, Any, Any], int]:
    """`low`, `high` and `points` as checked arrays, and the size of the table."""
    dtype = default_float()
    ends = as_floats("low", low, dtype), as_floats("high", high, dtype)
    check_ends(*ends)
    least, greatest = map(concrete, ends)
    if least is not None and greatest is not None:
        require(least < greatest, "high", greatest, f"above `low`, which is {least}")
    points = FINITE.checked("points", points, dtype).ravel()
    size = Precision.of(dtype).pieces if pieces is None else as_count("pieces", pieces, least=256)
    size += 4 * len(points)
    expected = f"at most {_MOST_PIECES}, with four for each of `points`. Try `mc.from_grid`"
    require(size <= _MOST_PIECES, "pieces", size, expected)
    return (*ends, points), size


@compiled_unoptimized
def _from_density(
    curve: Curve, low: Array, high: Array, points: Array, *, pieces: int
) -> "Inverted":
    return Inverted(curve, low, high, tabulate(curve, low, high, points, pieces))


class Inverted(Numerical):
    """A continuous law with tabulated quantiles. See `from_density`."""

    _curve: Curve
    _table: QuantileTable
    _shortcut: Shortcut
    _reach: Array  # the least and the greatest draw

    def __init__(
        self, curve: Curve, low: Array, high: Array, found: Tabulation, *checks: Check
    ) -> None:
        self.low, self.high, self._curve, self._table = low, high, curve, found.table
        table = lax.stop_gradient(found.table)
        self._shortcut, added = Shortcut.fit(table.quantile, low.dtype)
        ends = jnp.stack([table.start, table.start + table.width])
        drawn = table.cells.mass > 0
        self._reach = jnp.stack(
            [ends.min(where=drawn, initial=high), ends.max(where=drawn, initial=low)]
        )
        u_error = found.u_error + added
        self._conclude(found.log_normalizer, u_error, found.refusals, *found.checks, *checks)

    def _draw(self, bits: Bits) -> Array:
        if self.batch_shape:
            return draw_by_inversion(self, bits)
        return self._look_up(bits, lambda bits: bits.uniforms(self._dtype))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        at_low, at_high = lower <= 0, upper <= 0
        u = Uniforms(
            *(jnp.where(at_low | at_high, 0.5, p).astype(self._dtype) for p in (lower, upper))
        )
        x = self._look_up(u, lambda u: u)
        return jnp.where(at_low, self.low, jnp.where(at_high, self.high, x))

    def _look_up(self, source: Any, uniforms: Any) -> Array:
        """The quantiles at `uniforms(source)`. Reading bits twice is cheaper than storing them."""
        if hardware().waits_for_host:  # as a repair would make it
            return self._table.quantile(uniforms(source))
        law, fixed = lax.stop_gradient((self, source))

        def by_shortcut() -> Array:
            x = law._shortcut.quantile(place)
            return jnp.where(x < np.inf, jnp.clip(x, *law._reach), np.inf)

        place = fusion.materialize(lambda: law._shortcut.place(uniforms(fixed)))
        x = fusion.materialize(by_shortcut)
        x = repair(x, x == np.inf, lambda some: law._table.quantile(uniforms(some)), fixed)
        return with_derivatives(x, self._table.quantile(uniforms(source)))

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        inside = (x >= self.low) & (x <= self.high) & jnp.isfinite(x)
        typical = lax.stop_gradient(self._table.start[self._table.cells.tail.argmax()])
        value = self._curve.where(inside, x, typical) - self.log_normalizer
        # NaN here is the formula's overflow, or a single point: more would have been refused.
        return nan_if_invalid(jnp.where(inside & (value == value), value, -np.inf), x == x)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._table.tails(x.astype(self._dtype))

    def _quadrature(self) -> Quadrature:
        return self._table.quadrature()


@auto_sharded
def from_cdf(
    cdf: Function,
    low: Numbers = -np.inf,
    high: Numbers = np.inf,
    *,
    args: tuple[Any, ...] = (),
    points: Numbers = (),
    pieces: int | None = None,
) -> Inverted:
    """The distribution with the continuous distribution function `cdf(x)`, cut to (low, high).

    This is `from_density` on the derivative that JAX takes of `cdf`, with the same options, so
    the upper tail is resolved even where `cdf` rounds to 1. `u_error` is checked against `cdf`.

    Args:
        cdf: a function that gives P(X ≤ x) at one number.
        low: the lower end of the support, which may be infinite.
        high: the upper end of the support, which may be infinite.
        args: further arguments to the function.
        points: places to look at closely, such as narrow peaks and jumps of the density.
        pieces: the size of the table. An intricate law needs more than the default.

    Returns:
        A scalar distribution that also has `u_error`, `ok` and `warnings`, like that of
        `from_density`.

    >>> weibull = mc.from_cdf(lambda x: 1 - jnp.exp(-x**2), low=0)
    >>> print(f"{weibull.isf(jnp.exp(-25.0)):.3f}")
    5.000
    """
    curve = Curve("cdf", cdf, args)
    knots, pieces = as_layout(low, high, points, pieces)
    slope = Curve("cdf", _log_slope, (curve,))
    return vetted(_from_cdf(curve, slope, *knots, pieces=pieces), slope)


def _log_slope(x: Array, cdf: Curve) -> Array:
    _, slope = jax.jvp(cdf.program, [x], [jnp.ones_like(x)])
    return jnp.log(jnp.maximum(slope, 0))  # a real fall shows in the check, and rounding does not


def _quantiles(cdf: Curve, low: Array, high: Array) -> Array:
    """Where the mass lies. Its density underflows nearby, so a scan of that could pass it by."""
    far = Precision.of(low.dtype).far
    ends = jnp.clip(jnp.stack([low, high]), -far, far)
    first, last = jnp.where(jnp.isfinite(cdf(ends)), cdf(ends), np.array([0, 1], low.dtype))
    levels = first + (last - first) * np.linspace(0, 1, 33, dtype=low.dtype)[1:-1]
    return least_float(lambda x: cdf(x) >= levels, *ends)


@compiled_unoptimized
def _from_cdf(
    cdf: Curve, curve: Curve, low: Array, high: Array, points: Array, *, pieces: int
) -> Inverted:
    hints = _quantiles(*lax.stop_gradient((cdf, low, high)))
    found = tabulate(curve, low, high, points, pieces, hints)
    table, eps = lax.stop_gradient(found.table), np.finfo(low.dtype).eps
    given = lax.stop_gradient(cdf(table.edges))
    total = jnp.exp(lax.stop_gradient(found.log_normalizer))

    # The part of `cdf` that the table does not explain must be constant.
    seen = jnp.isfinite(given)
    rest = given - total * table.cells.below
    most, least = rest.max(where=seen, initial=-np.inf), rest.min(where=seen, initial=np.inf)
    gap = jnp.maximum(most - least - 8 * eps, 0) / total
    slack = 1e-4 + 2 * found.u_error  # far from zero, one float holds much of the mass
    sound = (gap <= slack) & (least > -slack) & (most + total < 1 + slack)
    sound &= (low > -np.inf) | (least < slack)
    sound &= (high < np.inf) | (most + total > 1 - slack)
    refusals = (*found.refusals[:3], Check(sound, _NOT_A_CDF), *found.refusals[3:])
    u_error = jnp.maximum(found.u_error, gap)
    close = Check(gap <= Precision.of(low.dtype).goal + found.u_error, INACCURATE, u_error)
    return Inverted(curve, low, high, found._replace(u_error=u_error, refusals=refusals), close)
