"""Estimates that are not plain means: ratios, quantiles and the bootstrap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    as_args,
    as_count,
    as_draws,
    as_key,
    check_callable,
    nan_if_invalid,
)
from jaxmc._core.elements import Elements, as_columns, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Numbers, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.functions import evaluate
from jaxmc._variates.counts import draw_randint
from jaxmc.estimators._accumulator import FEWEST_HITS
from jaxmc.estimators._estimate import INSIDE_UNIT, Estimate, build_estimate
from jaxmc.estimators._means import average
from jaxmc.estimators._verdict import NOT_FINITE, TOO_FEW

_LEAST_ERRORS = 5  # from a denominator to zero
_RANK_ERRORS = 1.96
_RESAMPLED_AT_ONCE = 2**18  # elements

_SMALL_DENOMINATOR = (
    "A denominator is only {:.1f} standard errors from zero, so the ratio may be anything. Use "
    "more draws."
)
_FEW_BEYOND = (
    "Only {:.1f} draws lie beyond the quantile, too few for an error bar. Use more draws, or a "
    "less extreme `q`."
)
_NO_SPREAD = (
    "{:.0%} of the resamples gave the very same value, so the bootstrap's error means little. It "
    "needs a smooth statistic, which an extreme or a quantile of tied data is not."
)


def ratio(numerators: Tree, denominators: Tree) -> Estimate:
    """The ratio of two means over the same draws, with the error from the delta method.

    It is consistent, with a bias of order 1 / n. `denominators` is one number for each draw, or
    is shaped like `numerators`.

    Args:
        numerators: an array or a pytree of arrays, with one draw in each row.
        denominators: the denominator's value at the same draws.

    Returns:
        An `Estimate`, shaped like one row of `numerators`.

    >>> u = mc.Uniform().sample(key, 10**5)
    >>> print(f"{mc.estimators.ratio(jnp.exp(u), 1 / (1 + u)).value:.1f}")
    2.5
    """
    numerators, n = as_draws("numerators", numerators)
    denominators, _ = as_draws("denominators", denominators, n)
    alike = Elements.of(numerators, before=1)[:2] == Elements.of(denominators, before=1)[:2]
    if not alike and Elements.of(denominators, before=1).shapes != ((),):
        shapes = [jax.tree.map(jnp.shape, x) for x in (numerators, denominators)]
        raise ValueError(
            "`denominators` must be one number for each draw, or shaped like `numerators`, {}; "
            "got {}.".format(*shapes)
        )
    return reported(_ratio(numerators, denominators))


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
    return reported(_quantile(as_draws("values", values)[0], q))


def bootstrap(
    key: Array,
    statistic: Callable[..., Tree],
    data: Tree,
    *,
    resamples: int = 1000,
    args: tuple[Any, ...] = (),
) -> Estimate:
    """`statistic(data, *args)`, with its spread over resamples of the rows as the error.

    The statistic takes a **whole** data set, whose rows must be independent (Efron, "Bootstrap
    methods: another look at the jackknife", 1979).

    Args:
        key: a JAX random key.
        statistic: a function of a whole data set.
        data: an array or a pytree of arrays, with one observation in each row.
        resamples: how many resampled data sets to draw.
        args: further arguments to `statistic`.

    Returns:
        An `Estimate`, shaped like the statistic.

    >>> data = mc.Normal().sample(key, 400)
    >>> print(f"{mc.estimators.bootstrap(jax.random.key(1), jnp.mean, data).stderr:.2f}")
    0.05
    """
    key = as_key(key)
    check_callable("statistic", statistic)
    data, resamples = (
        as_draws("data", data)[0],
        as_count("resamples", resamples, least=2, most=2**27),
    )
    return reported(_bootstrap(key, statistic, data, as_args(args), resamples=resamples))


@compiled
def _ratio(numerators: Tree, denominators: Tree) -> Estimate:
    both = {"numerators": numerators, "denominators": denominators}
    means, dtype = average(both), Elements.of(both).dtype
    top, bottom = ravel(means.value["numerators"]), ravel(means.value["denominators"])
    residuals = as_columns(numerators, dtype).T - top / bottom * as_columns(denominators, dtype).T
    errors = jnp.abs(bottom) / ravel(means.stderr["denominators"])
    names = Elements.of(denominators, before=1)
    far = (bottom != 0) & ~(errors < _LEAST_ERRORS)
    clear = Check.of_each(names, "denominators", far, _SMALL_DENOMINATOR, -errors)
    unravel = Elements.of(numerators, before=1).unravel
    return replace(
        means,
        value=unravel(top / bottom),
        stderr=unravel(average(residuals).stderr / jnp.abs(bottom)),
        _checks=(*means._checks, clear),
    )


@compiled
def _quantile(values: Tree, q: Array) -> Estimate:
    elements = Elements.of(values, before=1)
    table = jnp.sort(as_columns(values, elements.dtype), stable=False)
    n, valid = table.shape[1], INSIDE_UNIT.holds(q)

    def at(rank: Array, table: Array = table) -> Array:
        """The order statistics, interpolated: `[*q.shape, elements]`."""
        below = jnp.floor(rank).astype(int)
        low, high = table.T[below], table.T[jnp.minimum(below + 1, n - 1)]
        share = (rank - below)[..., None].astype(table.dtype)
        found = jnp.where((share == 0) | (low == high), low, low + share * (high - low))
        return nan_if_invalid(found, valid[..., None] & ~jnp.isnan(table[:, -1]))

    rank, spread = q * (n - 1), jnp.sqrt(n * q * (1 - q))
    first, last = (jnp.clip(rank + z * spread, 0, n - 1) for z in (-_RANK_ERRORS, _RANK_ERRORS))
    stderr = (at(last) - at(first)) * (spread / (last - first))[..., None].astype(table.dtype)
    beyond = jnp.min(n * jnp.minimum(q, 1 - q))
    # One order statistic's derivative is unbiased, but as noisy at any n as a single draw's.
    value = at(rank, lax.stop_gradient(table))  # which keeps the derivative in q
    value = with_derivatives(
        value, value + nan_if_invalid(_nearby_mean(table, lax.stop_gradient(rank)), value == value)
    )
    finite = jnp.isfinite(value + stderr).reshape(-1, elements.size).all(0)
    checks = (
        Check.of_each(elements, "values", finite, NOT_FINITE),
        Check(~(beyond < FEWEST_HITS - 0.01), _FEW_BEYOND, beyond),
    )
    # The error is a sum of `last - first` spacings, each about exponential.
    freedom = jnp.maximum(jnp.min(last - first) / 2, 1)
    return build_estimate(
        elements.unravel(value), elements.unravel(stderr), n, checks, freedom=freedom
    )


def _nearby_mean(table: Array, rank: Array) -> Array:
    """The mean of the sorted rows within k^(4/5) places of `rank`, where k lie beyond it."""
    n, places = table.shape[1], jnp.arange(table.shape[1])
    beyond = jnp.clip(jnp.minimum(rank, n - 1 - rank), 0, n)[..., None]
    reach = jnp.maximum(jnp.minimum(beyond**0.8, beyond / 2), 1)
    weights = jnp.clip(reach - jnp.abs(places - rank[..., None]), 0, 1).astype(table.dtype)
    finite = jnp.where(jnp.isfinite(table), table, 0)
    return jnp.matmul(weights, finite.T, precision="highest") / weights.sum(-1, keepdims=True)


@compiled
def _bootstrap(
    key: Array, statistic: Callable[..., Tree], data: Tree, args: Any, *, resamples: int
) -> Estimate:
    n, bits = len(jax.tree.leaves(data)[0]), Bits.from_key(key).fork("bootstrap")

    def resampled(index: Array) -> Tree:
        rows = draw_randint(bits.at(index).elements((n,)), jnp.int32(0), jnp.int32(n))
        return evaluate("statistic", statistic, jax.tree.map(lambda x: x[rows], data), args)

    size = sum(x.size for x in jax.tree.leaves(data))
    batch = int(np.clip(_RESAMPLED_AT_ONCE // size, 1, resamples))
    resamples += -resamples % batch  # a last, shorter batch would compile the statistic again
    spread = lax.map(resampled, jnp.arange(resamples), batch_size=batch)
    elements, mean = Elements.of(spread, before=1), average(spread)
    whole = jax.tree.map(lambda x: x[None], evaluate("statistic", statistic, data, args))
    table, value = as_columns(spread), as_columns(whole, elements.dtype)
    tied = jnp.mean(table == value, -1)
    # An element that never varies, such as a correlation's diagonal, is no sign of trouble.
    tied = jnp.where((tied == 1) & (tied.min() < 1), 0, tied)
    checks = (
        Check.of_each(elements, "value", jnp.isfinite(table + 0 * value).all(-1), NOT_FINITE),
        Check(n > 1, TOO_FEW),
        Check.of_each(elements, "value", tied < 0.5, _NO_SPREAD, tied),
    )
    stderr = jax.tree.map(lambda x: x * resamples**0.5, mean.stderr)
    freedom = max(min(n, resamples) - 1, 1)
    return build_estimate(elements.unravel(value[:, 0]), stderr, n, checks, freedom=freedom)
