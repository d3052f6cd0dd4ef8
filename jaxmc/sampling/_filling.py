"""The loop of accept-reject: batches of proposals, whose accepted draws fill `n` slots in order.

Proposal i is a function of the key and of i. The last batch counts only up to the proposal that
filled the last slot, so nothing in the result depends on the size of a batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.compaction import Marks, overwrite
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc.estimators import Count
from jaxmc.sampling._accept import AcceptTest, Proposals
from jaxmc.sampling._draws import nan_if_empty
from jaxmc.sampling._target import draw_type

_AUDITED = 32  # the first proposals, on which a squeeze is always checked. A choice.

# With no budget, a run gives up once its acceptance rate proves hopeless. These are choices: a run
# may need about 2^33 proposals, but a rate of 1e-3 is always enough and one of 1e-6 never is.
_MOST_PROPOSALS = 2**33
_PROPOSALS_PER_DRAW = (2**10, 2**20)
_CREDIT = 32  # draws that a run is granted at its start, so that bad luck does not end it


class Faults(NamedTuple):
    """How many proposals showed each fault, and the highest log ratio above the bound."""

    above_bound: Array
    under_squeeze: Array
    nan: Array
    highest_ratio: Array


class Filling(NamedTuple):
    """The state between batches."""

    next_index: Count  # in the stream of proposals
    samples: Tree
    filled: Array
    proposals: Count  # that counted
    evaluations: Count  # of the target, among those
    faults: Array  # the fields of `Faults` in one vector, which one kernel updates


def fill_slots(
    bits: Bits, test: AcceptTest, valid: Array, *, n: int, batch_size: int, budget: int | None
) -> Filling:
    """Propose until `n` draws are accepted or the budget is spent. If not `valid`, propose none."""
    position = jnp.arange(batch_size, dtype=np.int32)

    def unfinished(state: Filling) -> Array:
        return valid & (state.filled < n) & _may_go_on(state, n, budget)

    def advance(state: Filling) -> Filling:
        start = state.next_index
        addresses = bits.at(start.low + position.astype(np.uint32), start.high)
        is_first_batch = (start.high == 0) & (start.low == 0)
        batch = test.run(addresses, audited=(position < _AUDITED) & is_first_batch)

        affordable = _within_budget(start, batch_size, budget)
        accepted = Marks.from_mask(batch.accepted & (position < affordable))
        slots = accepted.ranks(state.filled, n)[:batch_size]  # a rejected draw gets n
        filled = jnp.minimum(state.filled + accepted.total, n)

        # The batch counts up to the draw that fills the last slot, if it holds that draw.
        used = jnp.minimum(accepted.slots(n - 1 - state.filled) + 1, affordable)
        is_used = position < used
        evaluations = used
        if batch.evaluated is not None:
            evaluations = jnp.sum(batch.evaluated & is_used)

        def store(samples: Array, draws: Array) -> Array:
            return _store(samples, draws, slots, last_used=used - 1, is_full=filled == n)

        return Filling(
            next_index=start.plus(Count.of(batch_size)),
            samples=jax.tree.map(store, state.samples, batch.draws),
            filled=filled,
            proposals=state.proposals.plus(Count.of(used)),
            evaluations=state.evaluations.plus(Count.of(evaluations)),
            faults=_add_faults(state.faults, batch, is_used),
        )

    return loops.while_loop(unfinished, advance, _empty(test, n))


def _empty(test: AcceptTest, n: int) -> Filling:
    one_draw = draw_type(test.envelope.proposal)
    zeros = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), one_draw)
    dtype = jax.eval_shape(test.envelope.log_ratio, zeros).value.dtype
    return Filling(
        next_index=Count.of(0),
        samples=nan_if_empty(zeros, filled=jnp.array(False)),
        filled=jnp.int32(0),
        proposals=Count.of(0),
        evaluations=Count.of(0),
        faults=jnp.array([0, 0, 0, -np.inf], dtype),
    )


def _may_go_on(state: Filling, n: int, budget: int | None) -> Array:
    if budget is not None:
        return state.next_index.below(Count.of(budget))
    proposals_per_draw = float(np.clip(_MOST_PROPOSALS / n, *_PROPOSALS_PER_DRAW))
    return state.next_index.to_float(np.float32) < (state.filled + _CREDIT) * proposals_per_draw


def _within_budget(start: Count, batch_size: int, budget: int | None) -> Array:
    """How many of the proposals from `start` on may count: all, but in a budget's last batch."""
    whole_batch = jnp.int32(batch_size)
    if budget is None:
        return whole_batch
    remainder = budget % batch_size
    is_last = ~start.below(Count.of(budget - remainder))
    return jnp.where(is_last, remainder, whole_batch)


def _store(
    samples: Array, draws: Array, slots: Array, *, last_used: Array, is_full: Array
) -> Array:
    """`samples` with each draw in its slot. A draw whose slot is past the end is dropped."""
    if not hardware().uses_simd_loops:
        return samples.at[slots].set(draws, mode="drop", wrap_negative_indices=False)
    # On a CPU, to drop a draw takes a branch that cannot be predicted. So all such draws are
    # written to the last slot, which is then set right. Without this and the shortcut in
    # `_add_faults`, a whole job takes 1.6 to 2.3 times as long.
    last_slot = len(samples) - 1
    samples = samples.at[jnp.minimum(slots, last_slot)].set(
        draws, mode="promise_in_bounds", wrap_negative_indices=False
    )
    return samples.at[-1].set(nan_if_empty(draws[last_used], filled=is_full))


def _add_faults(faults: Array, batch: Proposals, is_used: Array) -> Array:
    is_nan = jnp.isnan(batch.log_ratio)

    def add() -> Array:
        # A squeeze above the envelope is the squeeze's fault, and not the bound's.
        above_bound = batch.above_bound & ~batch.under_squeeze
        kinds = jnp.stack([above_bound, batch.under_squeeze, is_nan]) & is_used
        counts = faults[:-1] + kinds.sum(1, dtype=faults.dtype)
        highest = jnp.max(batch.log_ratio, where=kinds[0], initial=faults[-1])
        return jnp.append(counts, highest)

    if hardware().waits_for_host:
        return add()
    # A sound run has no faults, so where a branch is cheap it skips the counting.
    return overwrite(faults, jnp.any(batch.above_bound | batch.under_squeeze | is_nan), add)
