"""Convergence diagnostics of arrays shaped [chain, draw, ...].

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC" (2021), as ArviZ does. This file
checks the draws, and applies the formulas of `_rhat.py` and `_ess.py` to each scalar.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import as_count, check_option
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.mcmc._positions import as_position, shift_to_floats
from jaxmc.mcmc.diagnostics._ess import (
    bulk_ess,
    chain_autocorrelations,
    mean_ess,
    standard_error,
    tail_ess,
)
from jaxmc.mcmc.diagnostics._rhat import LEAST_DRAWS, split_rhat, superchain_rhat

_MANY_MOVES = 30  # a choice: if the others average so many, a chain with none is no accident
_KINDS_OF_ESS = {"bulk": bulk_ess, "tail": tail_ess, "mean": mean_ess}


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
    return each_scalar(_as_draws(draws), statistic=split_rhat)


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
    superchains = as_count("superchains", superchains, least=2)
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    if chains % superchains or chains * length < 2 * superchains:
        raise ValueError(
            f"`superchains` must divide the {chains} chains into equal groups that each hold "
            f"several draws; got {superchains}."
        )
    return each_scalar(draws, statistic=superchain_rhat, superchains=superchains)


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
    check_option("kind", kind, tuple(_KINDS_OF_ESS))
    return each_scalar(_as_draws(draws), statistic=_KINDS_OF_ESS[kind])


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
    return each_scalar(_as_draws(draws), statistic=chain_autocorrelations, allows_stuck=True)


def _as_draws(draws: Any, least: int = LEAST_DRAWS) -> Tree:
    if isinstance(draws, list):
        draws = jnp.asarray(draws)  # a list of chains, and not a pytree of entries
    draws = as_position("draws", draws)
    for x in jax.tree.leaves(draws):
        if x.ndim < 2 or x.shape[1] < least:
            raise ValueError(
                f"`draws` must be shaped [chain, draw, ...], with at least {least} draws; got "
                f"{x.shape}. For a single chain, pass `draws[None]`."
            )
    sizes = {x.shape[:2] for x in jax.tree.leaves(draws)}
    if len(sizes) > 1:
        raise ValueError(
            "Every entry of `draws` must have the same numbers of chains and of draws on its first "
            f"two axes; got {sorted(sizes)}."
        )
    return draws


@compiled
def each_scalar(
    draws: Tree, *, statistic: Callable[..., Array], allows_stuck: bool = False, **options: Any
) -> Tree:
    """`statistic` of every scalar's [chain, draw] table; NaN if that is stuck or not finite."""

    def checked_statistic(x: Array) -> Array:
        is_sound = jnp.isfinite(x).all() & (x != x[0, 0]).any()
        if not allows_stuck:
            is_sound &= ~_has_stuck_chain(x)
        return jnp.where(is_sound, statistic(x, **options), jnp.nan)

    table = ravel(jax.tree.map(lambda x: shift_to_floats(x, x[0, 0]), draws), before=2)
    by_scalar = jnp.moveaxis(lax.stop_gradient(table), -1, 0)
    # One scalar at a time, since each needs several copies of its draws.
    results = lax.map(checked_statistic, by_scalar)
    return Elements.of(draws, before=2).unravel(jnp.moveaxis(results, 0, -1))


def rhat_and_least_ess(x: Array) -> Array:
    """Of one scalar: R-hat and the lesser of the bulk and the tail ESS, or NaN if it is stuck."""
    figures = jnp.stack([split_rhat(x), jnp.minimum(bulk_ess(x), tail_ess(x))])
    return jnp.where(_has_stuck_chain(x), jnp.nan, figures)


def _has_stuck_chain(x: Array) -> Array:
    """Whether a chain is constant while the others move."""
    draws = x.shape[1]
    moves = jnp.sum(x[:, 1:] != x[:, :-1], 1)
    # A chain may miss a rare event by chance. So the others must move often, or at every step.
    others_move_often = jnp.mean(moves, where=moves > 0) > _MANY_MOVES
    others_always_move = jnp.all((moves == 0) | (moves == draws - 1)) & (draws >= LEAST_DRAWS)
    return jnp.any(moves == 0) & (others_move_often | others_always_move)
