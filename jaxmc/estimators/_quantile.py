"""A sample quantile, with an error that needs no density.

The number of draws below the true quantile is binomial, so its rank has the standard deviation
√(n q (1 - q)). The slope of the order statistics near that rank turns this into an error of the
value (McKean and Schrader, "A comparison of methods for studentizing the sample median", 1984).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import as_draws, nan_if_invalid
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Numbers, Tree
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators._estimate import INSIDE_UNIT, Z_95, Estimate, build_estimate
from jaxmc.estimators.accumulator._accumulator import COUNT_SLACK, FEWEST_HITS
from jaxmc.estimators.accumulator._verdict import NOT_FINITE

_WINDOW_POWER = 0.8  # a window of k^(4/5) of k draws is the usual rate for a kernel estimate

_FEW_BEYOND = (
    "Only {:.1f} draws lie beyond the quantile, too few for an error bar. Use more draws, or a "
    "less extreme `q`."
)


def quantile(values: Tree, q: Numbers) -> Estimate:
    """The `q` quantile of independent draws, as NumPy's. The axes of `q` come first.

    The error needs no density: it is read from the order statistics that bound a 95% interval
    (McKean and Schrader, "A comparison of methods for studentizing the sample median", 1984).
    Its derivative is the mean of those of the nearby order statistics.

    Args:
        values: an array or a pytree of arrays, with one draw in each row.
        q: a probability, or an array of them.

    Returns:
        An `Estimate`, with the axes of `q` followed by those of one row.

    >>> print(f"{mc.estimators.quantile(mc.Normal().sample(key, 10**5), 0.84).value:.1f}")
    1.0
    """
    q = INSIDE_UNIT.checked("q", q)
    values, _ = as_draws("values", values)
    return reported(_quantile(values, q))


@compiled
def _quantile(values: Tree, q: Array) -> Estimate:
    elements = Elements.of(values, before=1)
    ordered = jnp.sort(as_columns(values, elements.dtype), stable=False)
    n = ordered.shape[1]
    is_valid = INSIDE_UNIT.holds(q)
    rank = q * (n - 1)

    # The slope is taken across the ranks of a 95% interval.
    rank_error = jnp.sqrt(n * q * (1 - q))
    low_rank = jnp.clip(rank - Z_95 * rank_error, 0, n - 1)
    high_rank = jnp.clip(rank + Z_95 * rank_error, 0, n - 1)
    rise = _at_rank(ordered, high_rank, is_valid) - _at_rank(ordered, low_rank, is_valid)
    run = high_rank - low_rank
    stderr = rise * (rank_error / run)[..., None].astype(ordered.dtype)
    # That rise is a sum of `run` spacings, each about exponential.
    freedom = jnp.maximum(jnp.min(run) / 2, 1)

    # One order statistic's derivative is unbiased, but as noisy at any n as a single draw's. So
    # the value keeps only its derivative in q, and takes the rest from its neighbours.
    value = _at_rank(lax.stop_gradient(ordered), rank, is_valid)
    neighbours = nan_if_invalid(_nearby_mean(ordered, lax.stop_gradient(rank)), value == value)
    value = with_derivatives(value, value + neighbours)

    is_finite = jnp.isfinite(value + stderr).reshape(-1, elements.size).all(0)
    draws_beyond = jnp.min(n * jnp.minimum(q, 1 - q))
    checks = (
        Check.of_each(elements, "values", is_finite, NOT_FINITE),
        Check(~(draws_beyond < FEWEST_HITS - COUNT_SLACK), _FEW_BEYOND, draws_beyond),
    )
    return build_estimate(
        elements.unravel(value), elements.unravel(stderr), n, checks, freedom=freedom
    )


def _at_rank(ordered: Array, rank: Array, is_valid: Array) -> Array:
    """The order statistics of each row, interpolated: `[*rank.shape, rows]`."""
    below = jnp.floor(rank).astype(int)
    low = ordered.T[below]
    high = ordered.T[jnp.minimum(below + 1, ordered.shape[1] - 1)]
    fraction = (rank - below)[..., None].astype(ordered.dtype)
    # Interpolating beside an infinity would give NaN.
    found = jnp.where((fraction == 0) | (low == high), low, low + fraction * (high - low))
    has_nan = jnp.isnan(ordered[:, -1])  # which is sorted last
    return nan_if_invalid(found, is_valid[..., None] & ~has_nan)


def _nearby_mean(ordered: Array, rank: Array) -> Array:
    """The mean of each sorted row over a window about `rank`, which narrows towards the ends."""
    n = ordered.shape[1]
    draws_beyond = jnp.clip(jnp.minimum(rank, n - 1 - rank), 0, n)[..., None]
    half_window = jnp.maximum(jnp.minimum(draws_beyond**_WINDOW_POWER, draws_beyond / 2), 1)
    distances = jnp.abs(jnp.arange(n) - rank[..., None])
    weights = jnp.clip(half_window - distances, 0, 1).astype(ordered.dtype)
    finite = jnp.where(jnp.isfinite(ordered), ordered, 0)
    return jnp.matmul(weights, finite.T, precision="highest") / weights.sum(-1, keepdims=True)
