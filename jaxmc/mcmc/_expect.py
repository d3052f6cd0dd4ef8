"""The mean of a function along chains, with an error that allows for their autocorrelation.

The error is the standard deviation over the root of the effective sample size. That means little
if a rare event or a few large draws make the variance, so both are checked.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc.estimators import Estimate, build_estimate, tilt
from jaxmc.mcmc.diagnostics._batches import join_batches
from jaxmc.mcmc.diagnostics._ess import standard_error
from jaxmc.mcmc.diagnostics._rhat import LEAST_DRAWS
from jaxmc.mcmc.diagnostics._statistics import each_scalar

# These limits are choices.
_LEAST_ESS = 100  # at which the error bar is itself known to about a tenth
_FEWEST_VISITS = 10  # the usual rule for a normal approximation to a count
_RARE_SHARE = 1 / 4  # a number that is nonzero less often than this is judged as a rare event
# The run is cut into segments, enough of which must share the variance. A Cauchy law's falls in
# about two of them, and seldom in six.
_SEGMENTS = 64
_FEWEST_SEGMENTS = 8.0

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


class _ChainMean(NamedTuple):
    """Each element's mean, and how many effective draws, visits and segments lie behind it."""

    mean: Array
    error: Array
    ess: Array
    visits: Array
    segments: Array


def stored_mean(
    values: Tree, log_densities: Array, checks: tuple[Check, ...], name: str
) -> Estimate:
    """The mean of values shaped [chain, draw, ...]. Warnings call a bare array `name`."""
    elements = Elements.of(values, before=2)
    table = ravel(values, elements.dtype, before=2)
    found = _measure(lax.stop_gradient(table), is_event=elements.are(bool))

    check_each = functools.partial(Check.of_each, elements, name)
    checks = in_turn(
        checks,
        check_each(jnp.isfinite(found.mean + found.error), _NOT_FINITE),
        check_each(found.visits >= _FEWEST_VISITS, _RARE, -found.visits),
        check_each(found.segments >= _FEWEST_SEGMENTS, _DOMINATED),
        check_each(found.ess >= _LEAST_ESS, _LOW_ESS, -found.ess),
    )
    # The value gains the derivative E[df] + Cov(f, d log_density).
    value = elements.unravel(tilt(found.mean, table, log_densities))
    return build_estimate(value, elements.unravel(found.error), log_densities.size, checks)


def running_mean(tree: Tree, steps: int, checks: tuple[Check, ...], name: str) -> Estimate:
    """The mean of a run that stored no draws, with the error of its batch means."""
    elements, batches = join_batches(tree)
    mean = batches.pooled_mean()
    per_chain, size, chains = batches.mean.shape
    all_batches = per_chain * chains

    # The batches serve as the segments. If they are few, a quarter must share the variance.
    squares = batches.variance + (batches.mean - mean[:, None]) ** 2
    segments = _effective_terms(squares.swapaxes(1, 2).reshape(-1, size))
    is_shared = segments >= min(_FEWEST_SEGMENTS, all_batches / 4)
    checks = in_turn(checks, Check.of_each(elements, name, is_shared, _DOMINATED))

    value = elements.restore(mean)
    error = elements.restore(batches.standard_error())
    return build_estimate(value, error, chains * steps, checks, freedom=all_batches - 1)


def _measure(x: Array, *, is_event: np.ndarray) -> _ChainMean:
    """Of a table shaped [chain, draw, element]."""
    chains, draws = x.shape[:2]
    # A first draw as the origin, and the largest deviation as the unit, keep float32 in range.
    mean = x[0, 0] + (x - x[0, 0]).mean(1).mean(0)
    unit = jnp.abs(x - mean).max((0, 1))
    squares = ((x - mean) / unit) ** 2
    is_constant = unit == 0

    if draws >= LEAST_DRAWS:
        error = each_scalar(x, statistic=standard_error, allows_stuck=True)
    else:
        # The chains are too short to show an autocorrelation, but they are independent.
        error = x.mean(1).std(0, ddof=1) / chains**0.5
    error = jnp.where(is_constant, 0, error)
    ess = jnp.where(is_constant, jnp.inf, squares.mean((0, 1)) * (unit / error) ** 2)

    return _ChainMean(
        mean=mean,
        error=error,
        ess=ess,
        visits=_effective_visits(x, ess, is_event),
        segments=jnp.where(is_constant | is_event, jnp.inf, _effective_segments(squares)),
    )


def _effective_visits(x: Array, ess: Array, is_event: np.ndarray) -> Array:
    """How many independent draws were nonzero, if that is rare. Of an event, the rarer outcome."""
    chains, draws = x.shape[:2]
    nonzero = (x != 0).mean((0, 1), dtype=x.dtype)
    share = jnp.where(is_event, jnp.minimum(nonzero, 1 - nonzero), nonzero)
    visits = share * jnp.minimum(ess, chains * draws)
    return jnp.where(is_event | (share < _RARE_SHARE), visits, jnp.inf)


def _effective_segments(squares: Array) -> Array:
    """How many equal segments of the run share the sum of `squares`."""
    chains, draws, size = squares.shape
    segments = min(_SEGMENTS, chains * draws)
    length = chains * draws // segments
    squares = squares.reshape(-1, size)[: segments * length]
    return _effective_terms(squares.reshape(segments, length, size).sum(1))


def _effective_terms(terms: Array) -> Array:
    """In effect, how many rows make up the sum of each column: Kish's effective size."""
    terms /= terms.max(0)
    return terms.sum(0) ** 2 / (terms**2).sum(0)
