"""A distribution from its distribution function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.status import Check
from jaxmc._core.types import Function, Numbers
from jaxmc._tracing.compiling import compiled_hastily
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._density import Inverted, as_layout
from jaxmc.distributions.tabulated._numerical import INACCURATE, vetted
from jaxmc.distributions.tabulated._pieces import Precision
from jaxmc.distributions.tabulated._tabulate import tabulate

_NOT_A_CDF = (
    "`cdf` must rise continuously between `low` and `high`, from 0 or more to 1 or less, and its "
    "derivative must integrate to it. Pass the function itself and not its logarithm, and give "
    "the ends of its support. For a law with atoms use `mc.from_pmf` or `mc.Mixture`."
)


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

    >>> weibull = mc.from_cdf(lambda x: 1 - jnp.exp(-x**2), low=0)
    >>> print(f"{weibull.isf(jnp.exp(-25.0)):.3f}")
    5.000
    """
    curve = Curve("cdf", cdf, args)
    knots, pieces = as_layout(low, high, points, pieces)
    return vetted(_from_cdf(curve, *knots, pieces=pieces))


@compiled_hastily
def _from_cdf(cdf: Curve, low: Array, high: Array, points: Array, *, pieces: int) -> Inverted:
    def log_density(x: Array) -> Array:
        _, slope = jax.jvp(cdf.program, [x], [jnp.ones_like(x)])
        return jnp.log(jnp.maximum(slope, 0))  # a real fall shows below, and rounding does not

    curve = Curve("cdf", log_density)
    found = tabulate(curve, low, high, points, pieces)
    table, eps = lax.stop_gradient(found.table), np.finfo(low.dtype).eps
    given = lax.stop_gradient(cdf(table.edges))
    total = jnp.exp(lax.stop_gradient(found.log_normalizer))

    # The part of `cdf` that the table does not explain must be constant.
    seen = jnp.isfinite(given)
    rest = given - total * table.cells.below
    most, least = rest.max(where=seen, initial=-np.inf), rest.min(where=seen, initial=np.inf)
    gap = jnp.maximum(most - least - 8 * eps, 0) / total
    sound = (gap <= 1e-4 + 2 * found.u_error) & (least > -1e-4) & (most + total < 1 + 1e-4)
    sound &= (low > -np.inf) | (least < 1e-4)
    sound &= (high < np.inf) | (most + total > 1 - 1e-4)
    refusals = (*found.refusals[:3], Check(sound, _NOT_A_CDF), *found.refusals[3:])
    u_error = jnp.maximum(found.u_error, gap)
    close = Check(gap <= Precision.of(low.dtype).goal + found.u_error, INACCURATE, u_error)
    return Inverted(curve, low, high, found._replace(u_error=u_error, refusals=refusals), close)
