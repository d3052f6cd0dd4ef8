"""What each chain carries through a run: its state, and the sums from which the run is judged."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._numerics.exact import KahanSum
from jaxmc.mcmc._positions import count_chains
from jaxmc.mcmc._state import Info, State, gradient_count, is_reported


class PerChain(NamedTuple):
    """Every array has the chains on its last axis. All sums but `gradients` leave out warm-up.

    Attributes:
        state: the kernel's.
        accepted: the number of accepted steps.
        events: the numbers of steps that were invalid, divergent and failed, stacked.
        running: a `RunningBatches` for each entry of a draw, if the draws are not stored.
        gradients: the number of gradients taken, which may be `unreported`.
        spike_scores: the summed `spike_score` of each bounded entry.
    """

    state: State
    accepted: KahanSum
    events: Array
    running: Tree
    gradients: KahanSum
    spike_scores: dict[str, Array]

    @classmethod
    def init(cls, state: State, *, running: Tree, spike_score_types: Tree) -> Self:
        chains = count_chains(state.position)
        zero = KahanSum.zeros((chains,), jnp.float32)
        return cls(
            state=state,
            accepted=zero,
            events=jnp.zeros((3, chains), np.int32),
            running=running,
            gradients=zero,
            spike_scores=jax.tree.map(jnp.zeros_like, spike_score_types),
        )

    def update(
        self,
        state: State,
        info: Info,
        *,
        running: Tree,
        spike_scores: dict[str, Array],
        is_counted: Array,
    ) -> Self:
        """After a step to `state`, which `is_counted` unless it belongs to warm-up."""

        def per_chain(x: Array) -> Array:
            return jnp.broadcast_to(x, self.accepted.total.shape)

        def add_if_counted(total: Array, term: Array) -> Array:
            return total + is_counted.astype(total.dtype) * term

        accepted = jnp.where(is_counted, jnp.float32(per_chain(info.accepted)), 0)
        flags = jnp.stack([per_chain(x) for x in (info.invalid, info.divergent, info.failed)])
        return self._replace(
            state=state,
            accepted=self.accepted.plus(accepted),
            events=self.events + (is_counted & flags).astype(np.int32),
            running=running,
            gradients=_add_gradients(self.gradients, info),
            spike_scores=jax.tree.map(add_if_counted, self.spike_scores, spike_scores),
        )


def _add_gradients(total: KahanSum, info: Info) -> KahanSum:
    if isinstance(info.gradients, int) and info.gradients == 0:
        return total  # a kernel that takes no gradient pays nothing for the count
    count = gradient_count(info)
    # A total of counts that are not reported is not reported either.
    return select(is_reported(count), total.plus(count), KahanSum(total=count, lost=jnp.float32(0)))
