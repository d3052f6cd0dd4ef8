"""A law from its density or its distribution function. The folder `inversion` has the method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Numbers
from jaxmc._numerics.roots import least_float
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import Precision
from jaxmc.distributions.tabulated._numerical import INACCURATE, TableVerdict, report_law
from jaxmc.distributions.tabulated.inversion._inverted import Inverted
from jaxmc.distributions.tabulated.inversion._knots import Knots, as_knots, as_table_size
from jaxmc.distributions.tabulated.inversion._tabulate import Tabulation, tabulate

# Both are choices.
_CDF_HINTS = 32  # equal shares of the mass, at whose ends the table is told to look
_CDF_SLACK = 1e-4  # far above a formula's rounding, and below any atom that would matter

_NOT_A_CDF = (
    "`cdf` must rise continuously between `low` and `high`, from 0 or more to 1 or less, and its "
    "derivative must integrate to it. Pass the function itself and not its logarithm, and give "
    "the ends of its support. For a law with atoms use `mc.from_pmf` or `mc.Mixture`."
)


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
    knots = as_knots(low, high, points)
    law = _from_density(curve, knots, size=as_table_size(pieces, knots))
    return report_law(law, curve)


@compiled_unoptimized
def _from_density(curve: Curve, knots: Knots, *, size: int) -> Inverted:
    return Inverted(curve, knots, tabulate(curve, knots, size))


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
    cdf_curve = Curve("cdf", cdf, args)
    knots = as_knots(low, high, points)
    size = as_table_size(pieces, knots)
    log_density = Curve("cdf", _log_slope, (cdf_curve,))
    return report_law(_from_cdf(cdf_curve, log_density, knots, size=size), log_density)


def _log_slope(x: Array, cdf: Curve) -> Array:
    _, slope = jax.jvp(cdf.program, [x], [jnp.ones_like(x)])
    # A slope below zero may be mere rounding. A real fall shows when the table is compared.
    return jnp.log(jnp.maximum(slope, 0))


@compiled_unoptimized
def _from_cdf(cdf: Curve, log_density: Curve, knots: Knots, *, size: int) -> Inverted:
    # This density underflows near its mass, so a survey of it alone could pass the mass by.
    hints = _even_quantiles(*lax.stop_gradient((cdf, knots)))
    tabulation = tabulate(log_density, knots, size, hints)
    verdict = _compare_with_cdf(*lax.stop_gradient((cdf, knots, tabulation)))
    return Inverted(log_density, knots, tabulation._replace(verdict=verdict))


def _even_quantiles(cdf: Curve, knots: Knots) -> Array:
    dtype = knots.low.dtype
    far = Precision.of(dtype).far
    ends = jnp.clip(jnp.stack([knots.low, knots.high]), -far, far)
    at_ends = cdf(ends)
    first, last = jnp.where(jnp.isfinite(at_ends), at_ends, np.array([0, 1], dtype))
    levels = first + (last - first) * np.linspace(0, 1, _CDF_HINTS + 1, dtype=dtype)[1:-1]
    return least_float(lambda x: cdf(x) >= levels, ends[0], ends[1])


def _compare_with_cdf(cdf: Curve, knots: Knots, tabulation: Tabulation) -> TableVerdict:
    """The table's verdict, with that of a comparison with `cdf` at its edges."""
    table, log_normalizer, verdict = tabulation
    dtype = knots.low.dtype
    total = jnp.exp(log_normalizer)
    given = cdf(table.edges)

    # What the table does not explain of `cdf` must be a constant: the probability below `low`.
    unexplained = given - total * table.cells.below
    most = unexplained.max(where=jnp.isfinite(given), initial=-np.inf)
    least = unexplained.min(where=jnp.isfinite(given), initial=np.inf)
    mismatch = jnp.maximum(most - least - 8 * np.finfo(dtype).eps, 0) / total

    slack = _CDF_SLACK + 2 * verdict.u_error  # far from zero, one float holds much of the mass
    is_probability = (least > -slack) & (most + total < 1 + slack)
    starts_at_zero = (knots.low > -np.inf) | (least < slack)
    ends_at_one = (knots.high < np.inf) | (most + total > 1 - slack)
    is_cdf = Check((mismatch <= slack) & is_probability & starts_at_zero & ends_at_one, _NOT_A_CDF)

    u_error = jnp.maximum(verdict.u_error, mismatch)
    is_close = Check(mismatch <= Precision.of(dtype).goal + verdict.u_error, INACCURATE, u_error)
    # A function that falls has no mass, and this message says more than that one would.
    *earlier, has_mass, is_integrable = verdict.refusals
    return TableVerdict(
        u_error=u_error,
        refusals=(*earlier, is_cdf, has_mass, is_integrable),
        cautions=(*verdict.cautions, is_close),
    )
