"""The mean of a function along chains, with an error that allows for their autocorrelation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc.estimators import Estimate, build_estimate, tilt
from jaxmc.mcmc.diagnostics._batches import Batches, is_batches
from jaxmc.mcmc.diagnostics._statistics import LEAST_DRAWS, each_scalar, standard_error

_LEAST_ESS = 100
_FEWEST_VISITS = 10
_STRETCHES = 64
_FEWEST_STRETCHES = 8.0  # that share the variance; a Cauchy law's falls in about two, seldom six


def stored_mean(values: Tree, log_densities: Array, checks: tuple[Check, ...]) -> Estimate:
    """The mean of values shaped [chain, draw, ...]."""
    elements = Elements.of(values, before=2)
    table = ravel(values, elements.dtype, before=2)
    means, errors, *figures = _judged(lax.stop_gradient(table), elements.are(np.bool_))
    ess, visits, stretches = jnp.stack(figures).min(1)
    finite = jnp.isfinite(means + errors).all()
    checks = in_turn(
        checks,
        Check(finite, "`f` is NaN or infinite at some draws. Evaluate it on `draws`."),
        Check(
            visits >= _FEWEST_VISITS,
            "The chains met a rare event only about {:.0f} times, too few for an error bar. Ask "
            "for more `draws`, or use `mc.expect` with a `proposal` that makes it common.",
            visits,
        ),
        Check(
            stretches >= _FEWEST_STRETCHES,
            "A few draws make most of the variance, which may be infinite, so the error bar means "
            "little. Ask for more `draws`, or estimate a quantile or a bounded function.",
        ),
        Check(
            ess >= _LEAST_ESS,
            "The effective sample size of `f` is only about {:.0f}. Ask for more `draws`.",
            ess,
        ),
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
        error = each_scalar(x, statistic=standard_error)
    else:
        error = x.mean(1).std(0, ddof=1) / chains**0.5
    error = jnp.where(constant, 0, error)
    ess = jnp.where(constant, jnp.inf, squares.mean((0, 1)) * (scale / error) ** 2)
    visits = jnp.minimum(mean, 1 - mean) * jnp.minimum(ess, chains * draws)
    count = min(_STRETCHES, chains * draws)
    squares = squares.reshape(-1, *mean.shape)[: chains * draws // count * count]
    shares = squares.reshape(count, -1, *mean.shape).sum(1)
    stretches = jnp.where(constant | events, jnp.inf, shares.sum(0) ** 2 / (shares**2).sum(0))
    return mean, error, ess, jnp.where(events, visits, jnp.inf), stretches


def running_mean(batches: Tree, steps: int, checks: tuple[Check, ...]) -> Estimate:
    """The mean of a run that stored no draws, with the error of its batch means."""
    parts, structure = jax.tree.flatten(batches, is_leaf=is_batches)
    count, chains = len(parts[0].mean), parts[0].mean.shape[-1]
    return build_estimate(
        jax.tree.unflatten(structure, [part.pooled()[0] for part in parts]),
        jax.tree.unflatten(structure, map(Batches.standard_error, parts)),
        chains * steps,
        checks,
        freedom=count * chains - 1,
    )
