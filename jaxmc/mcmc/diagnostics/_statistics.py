"""Convergence diagnostics of arrays shaped [chain, draw, ...].

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC" (2021), as ArviZ does.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxmc._core.checks import as_count, check_option
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled
from jaxmc.mcmc._positions import as_position, from_first

LEAST_DRAWS = 4
_MANY_MOVES = 30  # so many that a chain with none is no accident


def rhat(draws: Tree) -> Tree:
    """Rank-normalised split R-hat: the greater of that of the draws and of their spread.

    It is near 1 for chains that agree. It is NaN for a stuck chain or a non-finite draw.
    See Vehtari et al. (2021).

    Args:
        draws: an array or a pytree shaped [chain, draw, ...], with at least four draws.

    Returns:
        The R-hat of each scalar, shaped like one draw.

    >>> draws = jax.random.normal(key, (4, 1000))
    >>> print(f"{mc.mcmc.rhat(draws):.1f}", mc.mcmc.rhat(draws.at[0].add(2)) > 1.2)
    1.0 True
    """
    return each_scalar(_as_draws(draws), statistic=_rhat)


def nested_rhat(draws: Tree, superchains: int) -> Tree:
    """R-hat for many short chains, in `superchains` consecutive groups of equal size.

    Start the chains of a group from one point. Ranks are normalised, and chains of four draws
    or more are split. See Margossian et al., "Nested R-hat" (2024).

    Args:
        draws: an array or a pytree shaped [chain, draw, ...]. One draw of each chain will do.
        superchains: the number of groups, which must divide the number of chains.

    Returns:
        The nested R-hat of each scalar, shaped like one draw.

    >>> print(f"{mc.mcmc.nested_rhat(jax.random.normal(key, (1024, 1)), 8):.1f}")
    1.0
    """
    draws = _as_draws(draws, least=1)
    groups = as_count("superchains", superchains, least=2)
    for x in jax.tree.leaves(draws):
        if len(x) % groups or len(x) * x.shape[1] < 2 * groups:
            raise ValueError(
                f"`superchains` must divide the {len(x)} chains into equal groups that each hold "
                f"several draws; got {groups}."
            )
    return each_scalar(draws, statistic=_nested_rhat, groups=groups)


def ess(draws: Tree, *, kind: str = "bulk") -> Tree:
    """The effective sample size of all the chains together, by Geyer's initial monotone sequence.

    It is NaN for a stuck chain or a non-finite draw.

    Args:
        draws: an array or a pytree shaped [chain, draw, ...], with at least four draws.
        kind: "bulk" for that of the normalised ranks, "tail" for the smaller of those of the 5%
            and the 95% quantile, or "mean" for that of the values.

    Returns:
        The effective sample size of each scalar, shaped like one draw.

    >>> repeated = jnp.repeat(jax.random.normal(key, (4, 2500)), 10, axis=1)
    >>> print(f"{mc.mcmc.ess(repeated) / repeated.size:.1f}")
    0.1
    """
    check_option("kind", kind, tuple(_ESS))
    return each_scalar(_as_draws(draws), statistic=_ESS[kind])


def mcse(draws: Tree) -> Tree:
    """The Monte Carlo standard error of the mean: sd / √ess(draws, kind="mean").

    Args:
        draws: an array or a pytree shaped [chain, draw, ...], with at least four draws.

    Returns:
        The standard error of each scalar's mean, shaped like one draw.

    >>> print(f"{mc.mcmc.mcse(jax.random.normal(key, (4, 2500))):.2f}")
    0.01
    """
    return each_scalar(_as_draws(draws), statistic=standard_error)


def autocorrelation(draws: Tree) -> Tree:
    """Each chain's autocorrelation at every lag, by the fast Fourier transform.

    Args:
        draws: an array or a pytree shaped [chain, draw, ...], with at least four draws.

    Returns:
        The autocorrelations, shaped [chain, lag, ...]. Those of a constant chain are NaN.

    >>> repeated = jnp.repeat(jax.random.normal(key, (4, 5000)), 2, axis=1)
    >>> print(f"{mc.mcmc.autocorrelation(repeated)[:, 1].mean():.1f}")
    0.5
    """
    return each_scalar(_as_draws(draws), statistic=_autocorrelation, despite_stuck=True)


def _as_draws(draws: Any, least: int = LEAST_DRAWS) -> Tree:
    if isinstance(draws, list):
        draws = jnp.asarray(draws)
    draws = as_position("draws", draws)
    for x in jax.tree.leaves(draws):
        if x.ndim < 2 or x.shape[1] < least:
            raise ValueError(
                f"`draws` must be shaped [chain, draw, ...], with at least {least} draws; got "
                f"{x.shape}. For a single chain, pass `draws[None]`."
            )
    if len(sizes := {x.shape[:2] for x in jax.tree.leaves(draws)}) > 1:
        raise ValueError(
            "Every entry of `draws` must have the same numbers of chains and of draws on its first "
            f"two axes; got {sorted(sizes)}."
        )
    return draws


@compiled
def each_scalar(
    draws: Tree, *, statistic: Callable[..., Array], despite_stuck: bool = False, **options: Any
) -> Tree:
    """`statistic` of every scalar's [chain, draw] table; NaN if that is stuck or not finite."""

    def checked(x: Array) -> Array:
        sound = jnp.isfinite(x).all() & (x != x[0, 0]).any() & (despite_stuck or ~_has_stuck(x))
        return jnp.where(sound, statistic(x, **options), jnp.nan)

    table = ravel(jax.tree.map(lambda x: from_first(x, x[0, 0]), draws), before=2)
    tables = jnp.moveaxis(lax.stop_gradient(table), -1, 0)
    results = lax.map(checked, tables)  # one at a time, since each needs several copies
    return Elements.of(draws, before=2).unravel(jnp.moveaxis(results, 0, -1))


def _has_stuck(x: Array) -> Array:
    """Whether a chain is constant while the others move. It may miss a rare event by chance."""
    moves, most = jnp.sum(x[:, 1:] != x[:, :-1], 1), x.shape[1] - 1
    usual = jnp.mean(moves, where=moves > 0)
    always = jnp.all((moves == 0) | (moves == most)) & (x.shape[1] >= LEAST_DRAWS)
    return jnp.any(moves == 0) & ((usual > _MANY_MOVES) | always)


def _split(x: Array) -> Array:
    """Each chain's two halves, as neighbouring rows."""
    half = x.shape[1] // 2
    return jnp.stack([x[:, :half], x[:, -half:]], axis=1).reshape(-1, half)


def _normal_scores(x: Array) -> Array:
    """The normal quantile of each value's rank. Ties share their mean rank."""
    size = x.size
    places = jnp.arange(size, dtype=np.int32)
    ordered, origins = lax.sort((x.ravel(), places), num_keys=1, is_stable=False)
    first = lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), places, 0))
    from_end = places[::-1]
    last = lax.cummax(jnp.where(ordered != jnp.roll(ordered, -1), from_end, 0), reverse=True)
    # Counted from the nearer end, so that float32 resolves both tails.
    lead = (first - last).astype(x.dtype)
    nearer = jnp.minimum(first, last) + (size - 1 - first - last) / 2
    scores = -jnp.sign(lead) * ndtri(((nearer + 5 / 8) / (size + 1 / 4)).astype(x.dtype))
    return jnp.zeros_like(scores).at[origins].set(scores, unique_indices=True).reshape(x.shape)


def _bulk_and_spread(x: Array) -> Array:
    """The normal scores of the draws, and of their distances from the median."""
    return jax.vmap(_normal_scores)(jnp.stack([x, jnp.abs(x - jnp.median(x))]))


def _greater_root(ratio: Callable[[Array], Array], scores: Array) -> Array:
    bulk, spread = jax.vmap(ratio)(scores)
    return jnp.sqrt(jnp.fmax(bulk, spread))  # two equally likely values have no spread of spread


def _variance_ratio(z: Array) -> Array:
    draws = z.shape[1]
    return (draws - 1) / draws + z.mean(1).var(ddof=1) / z.var(1, ddof=1).mean()


def _rhat(x: Array) -> Array:
    return _greater_root(_variance_ratio, _bulk_and_spread(_split(x)))


def _nested_rhat(x: Array, groups: int) -> Array:
    def spread(z: Array) -> Array:
        return z.var(-1, ddof=min(z.shape[-1] - 1, 1))

    def ratio(z: Array) -> Array:
        z = z.reshape(groups, -1, z.shape[1])
        within = spread(z.mean(2)) + spread(z).mean(1)
        return 1 + spread(z.mean((1, 2))) / within.mean()

    return _greater_root(ratio, _bulk_and_spread(_split(x) if x.shape[1] >= LEAST_DRAWS else x))


def _standardised(x: Array) -> tuple[Array, Array]:
    """`x` centred and within [-1, 1], so that its squares are safe; and the scale."""
    x = x - x[0, 0]
    x -= x.mean()
    scale = jnp.max(jnp.abs(x))
    return x / scale, scale


@jax.custom_batching.custom_vmap
def _autocovariance(x: Array) -> Array:
    draws = x.shape[1]
    length = 2 ** math.ceil(math.log2(2 * draws))
    spectrum = jnp.fft.rfft(x - x.mean(1, keepdims=True), length)
    return jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[:, :draws] / draws


@_autocovariance.def_vmap
def _batched_autocovariance(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
    """Chains stay first: XLA's FFT fails on a CPU if they are sharded along a later axis."""
    rows = _autocovariance(lax.collapse(x.swapaxes(0, 1), 0, 2))
    return rows.reshape(x.shape[1], size, -1).swapaxes(0, 1), True


def _autocorrelation(x: Array) -> Array:
    covariance = _autocovariance(_standardised(x)[0])
    return jnp.where((x != x[:, :1]).any(1, keepdims=True), covariance / covariance[:, :1], jnp.nan)


def _effective_size(x: Array) -> Array:
    """The ESS of the mean of chains that are already split."""
    draws = x.shape[1]
    covariance = _autocovariance(x).mean(0)
    within = covariance[0] * draws / (draws - 1)
    rho = 1 - (within - covariance) / (covariance[0] + x.mean(1).var(ddof=1))
    most = max(draws - 3, 0) // 2
    even, odd = rho.at[0].set(1)[: 2 * most + 2].reshape(-1, 2).T
    pairs, places = even + odd, jnp.arange(most + 1)
    end = jnp.min(jnp.where(pairs > 0, most, places))
    time = 2 * jnp.sum(jnp.where(places < end, lax.cummin(pairs), 0)) - 1
    time += jnp.where(pairs[end] >= 0, even[end], jnp.maximum(even[end], 0))
    return x.size / jnp.maximum(time, 1 / math.log10(x.size))


def _tail_size_beside(x: Array, *others: Array) -> tuple[Array, Array]:
    """The tail ESS, and the ESS of `others` that are split. One loop compiles once for all."""
    quantiles = jnp.quantile(x, jnp.array([0.05, 0.95], x.dtype))
    below = [_split(x <= q).astype(x.dtype) for q in quantiles]
    sizes = lax.map(_effective_size, jnp.stack([*below, *others]))
    # A discrete quantile may be the greatest value, and is then known exactly.
    return jnp.min(jnp.where(quantiles < x.max(), sizes[:2], below[0].size)), sizes[2:]


def _tail_size(x: Array) -> Array:
    return _tail_size_beside(x)[0]


def _mean_size(x: Array) -> Array:
    return _effective_size(_split(_standardised(x)[0]))


def standard_error(x: Array) -> Array:
    y, scale = _standardised(x)
    return scale * jnp.sqrt(y.var(ddof=1) / _mean_size(x))


def overview(x: Array) -> Array:
    """The standard error, bulk ESS, tail ESS and R-hat."""
    (y, scale), scores = _standardised(x), _bulk_and_spread(_split(x))
    tail, (mean, bulk) = _tail_size_beside(x, _split(y), scores[0])
    error = scale * jnp.sqrt(y.var(ddof=1) / mean)
    return jnp.stack([error, bulk, tail, _greater_root(_variance_ratio, scores)])


def convergence(x: Array) -> Array:
    """R-hat and the lesser of the bulk and the tail ESS, which are NaN if a chain is stuck."""
    figures = jnp.stack([_rhat(x), jnp.minimum(_ESS["bulk"](x), _tail_size(x))])
    return jnp.where(_has_stuck(x), jnp.nan, figures)


_ESS: dict[str, Callable[[Array], Array]] = {
    "bulk": lambda x: _effective_size(_normal_scores(_split(x))),
    "tail": _tail_size,
    "mean": _mean_size,
}
