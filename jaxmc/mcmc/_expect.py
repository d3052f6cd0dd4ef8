"""The mean of a function along chains, with an error that allows for their autocorrelation."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc.estimators import Estimate, build_estimate, tilt
from jaxmc.mcmc.diagnostics._batches import joined
from jaxmc.mcmc.diagnostics._statistics import LEAST_DRAWS, each_scalar, standard_error

_LEAST_ESS = 100
_FEWEST_VISITS = 10
_STRETCHES = 64
_FEWEST_STRETCHES = 8.0  # that share the variance; a Cauchy law's falls in about two, seldom six

_NOT_FINITE = "{name} is NaN or infinite at some draws. Apply `f` to `draws` to see where."
_RARE = (
    "The chains met a rare event of {name} only about {:.0f} times, too few for an error bar. Ask "
    "for more `draws`, or use `mc.expect` with a `proposal` that makes it common."
)
_DOMINATED = (
    "A few draws make most of the variance of {name}, which may be infinite, so the error bar "
    "means little. Ask for more `draws`, or estimate a quantile or a bounded function."
)
_LOW_ESS = "The effective sample size of {name} is only about {:.0f}. Ask for more `draws`."


def stored_mean(
    values: Tree, log_densities: Array, checks: tuple[Check, ...], root: str
) -> Estimate:
    """The mean of values shaped [chain, draw, ...]. Warnings call a bare array `root`."""
    elements = Elements.of(values, before=2)
    table, each = ravel(values, elements.dtype, before=2), partial(Check.of_each, elements, root)
    means, errors, ess, visits, stretches = _judged(lax.stop_gradient(table), elements.are(bool))
    checks = in_turn(
        checks,
        each(jnp.isfinite(means + errors), _NOT_FINITE),
        each(visits >= _FEWEST_VISITS, _RARE, -visits),
        each(stretches >= _FEWEST_STRETCHES, _DOMINATED),
        each(ess >= _LEAST_ESS, _LOW_ESS, -ess),
    )
    value = elements.unravel(tilt(means, table, log_densities))
    return build_estimate(value, elements.unravel(errors), log_densities.size, checks)


def _judged(x: Array, events: np.ndarray) -> tuple[Array, ...]:
    """The mean, its error, and how many effective draws, visits and stretches lie behind them."""
    chains, draws = x.shape[:2]
    mean = x[0, 0] + (x - x[0, 0]).mean(1).mean(0)
    scale = jnp.abs(x - mean).max((0, 1))
    squares, constant = ((x - mean) / scale) ** 2, scale == 0
    if draws >= LEAST_DRAWS:
        error = each_scalar(x, statistic=standard_error, despite_stuck=True)
    else:
        error = x.mean(1).std(0, ddof=1) / chains**0.5
    error = jnp.where(constant, 0, error)
    ess = jnp.where(constant, jnp.inf, squares.mean((0, 1)) * (scale / error) ** 2)
    hits = (x != 0).mean((0, 1), dtype=x.dtype)
    share = jnp.where(events, jnp.minimum(hits, 1 - hits), hits)
    visits = share * jnp.minimum(ess, chains * draws)
    visits = jnp.where(events | (share < 1 / 4), visits, jnp.inf)
    count = min(_STRETCHES, chains * draws)
    squares = squares.reshape(-1, *mean.shape)[: chains * draws // count * count]
    shares = squares.reshape(count, -1, *mean.shape).sum(1)
    return mean, error, ess, visits, jnp.where(constant | events, jnp.inf, _sharers(shares))


def _sharers(shares: Array) -> Array:
    """In effect, how many rows make up the sum of each column."""
    shares /= shares.max(0)
    return shares.sum(0) ** 2 / (shares**2).sum(0)


def running_mean(tree: Tree, steps: int, checks: tuple[Check, ...], root: str) -> Estimate:
    """The mean of a run that stored no draws, with the error of its batch means."""
    elements, batches = joined(tree)
    mean, (count, size, chains) = batches.pooled()[0], batches.mean.shape
    squares = batches.variance + (batches.mean - mean[:, None]) ** 2
    stretches = _sharers(squares.swapaxes(1, 2).reshape(-1, size))
    enough = stretches >= min(_FEWEST_STRETCHES, count * chains / 4)
    checks = in_turn(checks, Check.of_each(elements, root, enough, _DOMINATED))
    value, error = (elements.restore(x) for x in (mean, batches.standard_error()))
    return build_estimate(value, error, chains * steps, checks, freedom=count * chains - 1)
