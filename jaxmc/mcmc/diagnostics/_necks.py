"""Tails in which trajectories fail, as they do in the neck of a funnel.

Chains enter a region as seldom as they leave it. So if most trajectories from the edge of the
draws are rejected, that edge was set by the step size and not by the density, and the mass beyond
it is missing. The count of divergences does not show this, since warm-up keeps it low.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc.mcmc.diagnostics._batches import scattered, thinned

_BLOCKS = 63
_LONGEST_BLOCK = 64  # the median of the least of so many draws cuts off 1.1%
_TAIL_DRAWS = 100  # a short run has a wider tail, so that it holds about this many
_FEWEST_STEPS = 30


def tail_acceptance(table: Array, acceptance: Array, counts: Array) -> Array:
    """The mean acceptance in each scalar's lower and upper tail, as a share of that of all steps.

    `table` is shaped [draw, scalar, chain], and the rest [draw, chain]. Only the steps that
    `counts` marks are used, and a tail with too few of them gives 1.
    """
    table, acceptance, counts = map(thinned, (table, acceptance, counts))
    length = min(max(int(0.7 * counts.size / _TAIL_DRAWS), 1), _LONGEST_BLOCK)
    blocks = scattered(table, length * _BLOCKS).reshape(length, _BLOCKS, -1)
    ends = jnp.stack([blocks.min(0), blocks.max(0)])
    low, high = jnp.sort(ends, axis=1, stable=False)[:, _BLOCKS // 2, :, None]

    def mean_where(in_tail: Array) -> Array:
        in_tail &= counts[:, None]
        count = in_tail.sum(0, dtype=acceptance.dtype).sum(-1)
        mean = jnp.where(in_tail, acceptance[:, None], 0).sum(0).sum(-1) / count
        return jnp.where(count >= _FEWEST_STEPS, mean / acceptance.mean(where=counts), 1)

    return jnp.stack([mean_where(table <= low), mean_where(table >= high)])
