"""R-hat of one scalar's draws, shaped [chain, draw].

R-hat compares the variance between chains with that within them. Each chain is split in two, so
that a trend shows. The draws are replaced by the normal scores of their ranks, so that heavy tails
do no harm, and the same is done for their distances from the median, so that unequal spreads show
(Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

LEAST_DRAWS = 4  # so that each half of a chain has a variance


def split_chains(x: Array) -> Array:
    """Each chain's two halves, as neighbouring rows."""
    half = x.shape[1] // 2
    return jnp.stack([x[:, :half], x[:, -half:]], axis=1).reshape(-1, half)


def normal_scores(x: Array) -> Array:
    """The normal quantile of each value's rank. Ties share their mean rank."""
    size = x.size
    places = jnp.arange(size, dtype=np.int32)
    ordered, origins = lax.sort((x.ravel(), places), num_keys=1, is_stable=False)

    # How many values are below each one, and how many above. Ties are neither.
    starts_tie = ordered != jnp.roll(ordered, 1)
    ends_tie = ordered != jnp.roll(ordered, -1)
    below = lax.cummax(jnp.where(starts_tie, places, 0))
    above = lax.cummax(jnp.where(ends_tie, places[::-1], 0), reverse=True)

    # The rank is counted from 0 at the nearer end, so that float32 resolves both tails.
    other_ties = size - 1 - below - above
    rank = jnp.minimum(below, above) + other_ties / 2
    tail = (rank + 5 / 8) / (size + 1 / 4)  # the offsets of Blom (1958)
    scores = -jnp.sign((below - above).astype(x.dtype)) * ndtri(tail.astype(x.dtype))
    return jnp.zeros_like(scores).at[origins].set(scores, unique_indices=True).reshape(x.shape)


def bulk_and_folded_scores(x: Array) -> Array:
    """The normal scores of the draws, and of their distances from the median, stacked."""
    return jax.vmap(normal_scores)(jnp.stack([x, jnp.abs(x - jnp.median(x))]))


def split_rhat(x: Array) -> Array:
    return rhat_of_scores(bulk_and_folded_scores(split_chains(x)))


def rhat_of_scores(scores: Array) -> Array:
    """R-hat from the `bulk_and_folded_scores` of split chains."""

    def variance_ratio(z: Array) -> Array:
        draws = z.shape[1]
        between = z.mean(1).var(ddof=1)
        within = z.var(1, ddof=1).mean()
        return (draws - 1) / draws + between / within

    return _root_of_greater(variance_ratio, scores)


def superchain_rhat(x: Array, superchains: int) -> Array:
    """Nested R-hat, which compares groups of chains (Margossian et al., 2024)."""

    def variance(z: Array) -> Array:
        # A group of one chain, or a chain of one draw, has the variance 0.
        return z.var(-1, ddof=min(z.shape[-1] - 1, 1))

    def variance_ratio(z: Array) -> Array:
        z = z.reshape(superchains, -1, z.shape[1])  # [superchain, chain, draw]
        between = variance(z.mean((1, 2)))
        within = variance(z.mean(2)) + variance(z).mean(1)
        return 1 + between / within.mean()

    if x.shape[1] >= LEAST_DRAWS:
        x = split_chains(x)
    return _root_of_greater(variance_ratio, bulk_and_folded_scores(x))


def _root_of_greater(variance_ratio: Callable[[Array], Array], scores: Array) -> Array:
    bulk, folded = jax.vmap(variance_ratio)(scores)
    # `fmax` passes over the NaN of two equally likely values, whose folded draws are constant.
    return jnp.sqrt(jnp.fmax(bulk, folded))
