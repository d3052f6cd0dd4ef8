"""The shape of a sample's upper tail, and Pareto smoothing of importance weights.

A tail that falls like x^(-1/k) has the shape k, and a finite variance only if k < 1/2. Terms are
judged by Hill's estimate of k. Weights are judged by a generalised Pareto law that is fitted to
the largest of them, and smoothing replaces those by the quantiles of that law.

Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling", JMLR, 2024.
Zhang and Stephens, "A new and efficient estimation method for the generalized Pareto
distribution", Technometrics, 2009. Hill, "A simple general approach to inference about the
tail of a distribution", Annals of Statistics, 1975.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# As in ArviZ, whose results these match: the fit needs five exceedances, and a prior that is worth
# ten shrinks its shape towards 1/2. Its grid has 30 points more than the root of their number.
_FEWEST_EXCEEDANCES = 5
_PRIOR_SHAPE = 0.5
_PRIOR_DRAWS = 10
_LEAST_GRID = 30

# A choice: when draws share pools, the maxima of one pool in this many are taken for the largest
# draws. Deeper than that, too many of the largest draws would have hidden one another.
_POOLS_PER_TAIL_DRAW = 8
_MOST_LOG_EXCESS = 60.0  # a choice, below the 88 at which float32's `exp` overflows
_FLAT_ROUNDINGS = 64  # a choice: log weights within so many roundings of one another are equal

# Choices, so that a shape of 0.4 is seldom flagged and one of 0.8 nearly always is. The bar stands
# some standard errors above the first, and higher when many outputs each have a try.
_LIGHT_SHAPE = 0.41
_BAR_ERRORS = 1.75
_BAR_ERRORS_PER_LOG_OUTPUT = 0.15
_LIGHT_SHAPE_AT_TOP = 0.37

TOP_OF_TAIL = 8
"""A choice: the very top of a tail is one of its draws in this many."""


class ParetoFit(NamedTuple):
    """A generalised Pareto law, fitted to the `size` weights above a cut-off."""

    shape: Array
    log_scale: Array
    size: Array


def tail_length(n: Array | int) -> Array:
    """How many of `n` draws make the tail, by the rule of Vehtari et al."""
    return jnp.minimum(n / 5, 3 * jnp.sqrt(n))


def tail_depth(n: Array | int, pools: int, most_draws: int) -> tuple[Array, int]:
    """`tail_length` as far as the pools can serve it, and a static bound on that."""
    longest = math.ceil(min(most_draws / 5, 3 * math.sqrt(most_draws)))
    bound = min(longest, pools - 1)
    if most_draws > pools:
        bound = min(bound, pools // _POOLS_PER_TAIL_DRAW)
    return jnp.minimum(jnp.ceil(tail_length(n)), bound).astype(int), bound


def fit_pareto(log_weights: Array, depth: Array) -> ParetoFit:
    """Fit the first `depth` of `log_weights`, which are in falling order.

    Weights too few or too alike to have a tail get the shape 0.
    """
    cutoff = log_weights[depth]
    is_above = log_weights > cutoff
    size = is_above.sum()

    # The excesses over the cut-off are taken in units of their first quartile, to stay in range.
    log_excess = log_weights + jnp.log(-jnp.expm1(cutoff - log_weights))
    log_quartile = log_excess[jnp.maximum(size - (size + 2) // 4, 0)]
    excess = jnp.exp(jnp.minimum(log_excess - log_quartile, _MOST_LOG_EXCESS))
    excess = jnp.where(is_above, excess, 0)
    n = size.astype(excess.dtype)

    def best_shape(theta: Array) -> Array:
        """The likeliest shape at Zhang and Stephens's θ, which is -shape / scale."""
        return jnp.log1p(-theta[..., None] * excess).sum(-1) / n

    # θ is estimated by its posterior mean on a grid. The grid's length must be static, so it is
    # the longest that may be needed, and the points past `grid_size` are masked.
    grid_size = _LEAST_GRID + jnp.floor(jnp.sqrt(n))
    grid = jnp.arange(_LEAST_GRID + 1 + math.isqrt(len(excess)), dtype=excess.dtype)
    thetas = 1 / excess[0] + (1 - jnp.sqrt(grid_size / (grid + 0.5))) / 3
    shapes = best_shape(thetas)
    log_likelihoods = n * (jnp.log(-thetas / shapes) - shapes - 1)
    posterior = jax.nn.softmax(log_likelihoods, where=(grid < grid_size) & (shapes != 0))
    theta = jnp.sum(thetas * posterior)
    shape = best_shape(theta)
    shrunk_shape = (n * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (n + _PRIOR_DRAWS)

    rounding = _FLAT_ROUNDINGS * np.finfo(excess.dtype).eps * (1 + jnp.abs(log_weights[0]))
    is_flat = (size < _FEWEST_EXCEEDANCES) | (log_weights[0] - cutoff <= rounding)
    return ParetoFit(
        shape=jnp.where(is_flat, 0, shrunk_shape),
        log_scale=jnp.log(-shape / theta) + log_quartile,
        size=jnp.where(is_flat, 0, size),
    )


def pareto_smooth(log_weights: Array) -> Array:
    """`log_weights` with the largest replaced by the quantiles of the law fitted to them."""
    n = len(log_weights)
    depth, bound = tail_depth(n, pools=n, most_draws=n)
    largest, places = lax.top_k(lax.stop_gradient(log_weights), bound + 1)
    fit = fit_pareto(largest, depth)

    rank = jnp.arange(bound + 1)
    log_survival = jnp.log((rank + 0.5) / fit.size).astype(largest.dtype)
    log_excess = fit.log_scale + jnp.log(jnp.expm1(-fit.shape * log_survival) / fit.shape)
    # No smoothed weight may pass the largest raw one.
    quantiles = jnp.minimum(jnp.logaddexp(largest[depth], log_excess), largest[0])
    # The change is added, so that each weight keeps its derivative.
    return log_weights.at[places].add(jnp.where(rank < fit.size, quantiles - largest, 0))


def hill_estimate(largest: Array, depth: Array) -> Array:
    """Hill's estimate of the tail's shape, from the first `depth` of each falling row."""
    logs = jnp.log(largest)
    past_depth = jnp.arange(largest.shape[-1]) - depth[:, None]
    cutoff = jnp.where(past_depth == 0, logs, -jnp.inf).max(-1, keepdims=True)
    return jnp.where(past_depth < 0, logs - cutoff, 0).sum(-1) / jnp.maximum(depth, 1)


def looks_heavy(shape: Array, shape_at_top: Array, depth: Array) -> Array:
    """Whether each output's variance looks infinite, from Hill's estimate at `depth` and above it.

    The very top must agree, since a light tail can look heavy lower down.
    """
    errors = _BAR_ERRORS + _BAR_ERRORS_PER_LOG_OUTPUT * math.log(len(shape))
    bar = _LIGHT_SHAPE + errors * lax.rsqrt(depth.astype(shape.dtype))
    return (shape > bar) & (shape_at_top > _LIGHT_SHAPE_AT_TOP)
