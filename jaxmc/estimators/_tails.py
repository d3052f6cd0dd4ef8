"""The shape of a sample's upper tail, and Pareto smoothing of importance weights.

Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling", JMLR, 2024.
Zhang and Stephens, "A new and efficient estimation method for the generalized Pareto
distribution", Technometrics, 2009. Hill, "A simple general approach to inference about the
tail of a distribution", Annals of Statistics, 1975.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import may_be_split

_FEWEST = 5  # exceedances that a fit needs
_SHARED_POOLS = 8  # when draws share pools, this part of the pools holds the largest draws
_LOG_RANGE = 60.0


class ParetoFit(NamedTuple):
    """A generalised Pareto law, fitted to the `size` weights above a cut-off."""

    shape: Array
    log_scale: Array
    size: Array


def tail_depth(n: Any, pools: int, most_draws: int) -> tuple[Array, int]:
    """How many of `n` draws make the tail, and a static bound on that."""
    bound = min(math.ceil(min(most_draws / 5, 3 * math.sqrt(most_draws))), pools - 1)
    if most_draws > pools:
        bound = min(bound, pools // _SHARED_POOLS)
    return jnp.minimum(jnp.ceil(jnp.minimum(n / 5, 3 * jnp.sqrt(n))), bound).astype(int), bound


def fit_pareto(log_weights: Array, depth: Array) -> ParetoFit:
    """Fit the first `depth` of `log_weights`, which are in descending order.

    Weights too few or too alike to have a tail get the shape 0.
    """
    cutoff = log_weights[depth]
    above = log_weights > cutoff
    size = above.sum()
    log_excess = log_weights + jnp.log(-jnp.expm1(cutoff - log_weights))
    log_quartile = log_excess[jnp.maximum(size - (size + 2) // 4, 0)]
    x = jnp.where(above, jnp.exp(jnp.minimum(log_excess - log_quartile, _LOG_RANGE)), 0)

    def mean_log(rate: Array) -> Array:
        return jnp.log1p(-rate[..., None] * x).sum(-1) / n

    n = size.astype(x.dtype)
    points, grid = 30 + jnp.floor(jnp.sqrt(n)), jnp.arange(31 + math.isqrt(len(x)), dtype=x.dtype)
    rates = 1 / x[0] + (1 - jnp.sqrt(points / (grid + 0.5))) / 3
    shapes = mean_log(rates)
    profile = n * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(rates * jax.nn.softmax(profile, where=(grid < points) & (shapes != 0)))
    shape = mean_log(rate)
    rounding = 64 * np.finfo(x.dtype).eps * (1 + jnp.abs(log_weights[0]))
    flat = (size < _FEWEST) | (log_weights[0] - cutoff <= rounding)
    shrunk = (n * shape + 10 * 0.5) / (n + 10)  # towards 1/2, by a prior worth ten draws
    return ParetoFit(
        jnp.where(flat, 0, shrunk), jnp.log(-shape / rate) + log_quartile, jnp.where(flat, 0, size)
    )


def smoothed(log_weights: Array) -> Array:
    """`log_weights` with the largest replaced by the quantiles of the law fitted to them."""
    n = len(log_weights)
    depth, bound = tail_depth(n, n, n)
    fixed = lax.stop_gradient(log_weights)
    largest, places = lax.top_k(fixed, bound + 1)
    fit, rank = fit_pareto(largest, depth), jnp.arange(bound + 1)
    log_upper = jnp.log((rank + 0.5) / fit.size).astype(fixed.dtype)
    log_excess = fit.log_scale + jnp.log(jnp.expm1(-fit.shape * log_upper) / fit.shape)
    quantiles = jnp.minimum(jnp.logaddexp(largest[depth], log_excess), largest[0])
    return log_weights.at[places].add(jnp.where(rank < fit.size, quantiles - largest, 0))


def greatest(x: Array, count: int) -> Array:
    """The `count` largest of each row, in falling order."""
    if may_be_split():  # XLA would gather all of `x` for `top_k`, so each device sorts its part
        parts = jax.sharding.get_abstract_mesh().size
        padding = [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % parts)]
        x = jnp.pad(x, padding, constant_values=-jnp.inf).reshape(*x.shape[:-1], parts, -1)
        best = lax.collapse(jnp.sort(x, descending=True, stable=False)[..., :count], -2)
        return jnp.sort(best, descending=True, stable=False)[..., :count]
    # Merged with the slices that follow, `top_k` would become a whole sort on a CPU.
    return lax.optimization_barrier(lax.top_k(x, count)[0])


def hill(largest: Array, depth: Array) -> Array:
    """Hill's estimate of the tail shape from the first `depth` of each descending row."""
    logs = jnp.log(largest)
    beyond = jnp.arange(largest.shape[-1]) - depth[:, None]
    cutoff = jnp.where(beyond == 0, logs, -jnp.inf).max(-1, keepdims=True)
    return jnp.where(beyond < 0, logs - cutoff, 0).sum(-1) / jnp.maximum(depth, 1)


def looks_heavy(shape: Array, at_top: Array, depth: Array) -> Array:
    """Whether each output's variance looks infinite, from Hill's estimate at `depth` and above it.

    The bar stands clear of a shape of 0.4, and higher when many outputs each have a try. The very
    top must agree, since a light tail can look heavy lower down.
    """
    bar = 0.41 + (1.75 + 0.15 * math.log(len(shape))) * lax.rsqrt(depth.astype(shape.dtype))
    return (shape > bar) & (at_top > 0.37)
