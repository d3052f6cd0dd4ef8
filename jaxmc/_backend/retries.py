"""Retrying the rejected draws of an array, until every slot has one that was accepted.

The method is `_retry_whole`: each round proposes again for all slots, and keeps the proposals of
those that are still pending. Round r of a slot reads the stream's fork r at that slot's address, so
any way of scheduling the rounds gives the same draws. For a large array there are two such ways,
which skip the slots that are done: one for a CPU and one for an accelerator.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.compaction import (
    COMPACT_FROM,
    WORD,
    Marks,
    at_slots,
    pack_flags,
    worth_compacting,
)
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits

_MOST_ROUNDS = 128  # at an acceptance rate of 1/2, a slot outlasts them once in 2^128
_RETRY = 0x5EED0000  # keeps the rounds' streams apart from a caller's numbered forks

_BUFFER_FROM = 2**16  # slots; fewer do not fill an accelerator, so whole rounds cost no more
_BUFFERED_SHARE = 1 / 8  # of the slots, at most, are pending when they move to the buffer
_BUFFER_MARGIN = 7  # times √size. By Hoeffding's inequality it overflows once in exp(2 × 7²) calls.

_LONG_LANES_FROM = 2**16  # slots; lanes of several words then share the work more evenly
_MOST_LANE_DOUBLINGS = 3

TryRound = Callable[..., Array]
"""From a round's number, the bits and the parameters, to values that are accepted or pending."""


def retry_rejected(
    attempt: Callable[..., tuple[Array, Array]], bits: Bits, *parameters: Array, rejected: float
) -> Array:
    """For each address, the first value that `attempt(bits, *parameters)` accepts.

    `attempt` is elementwise and returns `(value, accepted)`. Its chance to reject must never be
    above `rejected`, which is at most 1/2, and must be 0 for invalid parameters. A slot that
    outlasts the rounds is NaN or -1. There is no derivative: give the caller a `custom_jvp`.
    """
    shape = bits.shape
    inputs: tuple[Any, ...] = (bits, *lax.stop_gradient(parameters))

    # XLA would run the cipher twice for two outputs, so a rejection is stored as a value.
    @jax.jit
    def try_round(index: Array, bits: Bits, *parameters: Array) -> Array:
        value, accepted = attempt(bits.fork(index + _RETRY), *parameters)
        has_more_rounds = index < _MOST_ROUNDS - 1
        instead = jnp.where(has_more_rounds, _pending_value(value.dtype), _failure(value.dtype))
        return jnp.where(accepted, value, instead)

    def inputs_at(slots: Array) -> Any:
        return jax.tree.map(lambda x: at_slots(x, shape, slots), inputs)

    uses_buffer = hardware().waits_for_host
    least = _BUFFER_FROM if uses_buffer else COMPACT_FROM
    if not worth_compacting(shape, least):
        dtype = try_round.eval_shape(jnp.int32(0), *inputs).dtype
        values = jnp.full(shape, _pending_value(dtype))
        return _retry_whole(values, try_round, inputs, first_round=0)

    values = try_round(jnp.int32(0), *inputs)
    if not uses_buffer:
        return _retry_in_lanes(values.ravel(), try_round, inputs_at).reshape(shape)

    # These rounds fuse into one kernel, and leave few enough slots for the buffer.
    rounds = math.ceil(math.log(_BUFFERED_SHARE, rejected))
    for index in np.arange(1, rounds, dtype=np.int32):
        values = jnp.where(_is_pending(values), try_round(index, *inputs), values)
    values = _retry_in_buffer(
        values.ravel(), try_round, inputs_at, first_round=rounds, pending_share=rejected**rounds
    )
    return values.reshape(shape)


def _retry_whole(values: Array, try_round: TryRound, inputs: Any, *, first_round: int) -> Array:
    """Rounds over all the slots, until none is pending."""

    def any_pending(state: tuple[Array, Array]) -> Array:
        _, values = state
        return _is_pending(values).any()

    def whole_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, values = state
        return index + 1, jnp.where(_is_pending(values), try_round(index, *inputs), values)

    _, values = loops.while_loop(any_pending, whole_round, (jnp.int32(first_round), values))
    return values


def _retry_in_buffer(
    values: Array,
    try_round: TryRound,
    inputs_at: Callable[[Array], Any],
    *,
    first_round: int,
    pending_share: float,
) -> Array:
    """Gather the pending slots in a small buffer, retry that whole, and scatter it back.

    Each slot is pending with a chance of at most `pending_share`. Slots that overflow the buffer
    are NaN or -1. By the counts of XLA's GPU compiler, gamma draws move at least 2.0 times the
    bytes with whole rounds alone, and 2.6 times in lanes.
    """
    size = values.size
    room = math.ceil(pending_share * size + _BUFFER_MARGIN * math.sqrt(size))

    # The barriers keep XLA from storing the ranks, which cost less to compute twice.
    values, marks = lax.optimization_barrier((values, Marks.from_mask(_is_pending(values))))
    ranks = lax.optimization_barrier(marks).ranks(jnp.int32(0), unmarked=room)[:size]
    slots = jnp.zeros(room, np.int32)
    slots = slots.at[ranks].set(lax.iota(np.int32, size), mode="drop", wrap_negative_indices=False)

    is_used = lax.iota(np.int32, room) < marks.total
    buffer = jnp.where(is_used, _pending_value(values.dtype), 0)
    buffer = _retry_whole(buffer, try_round, inputs_at(slots), first_round=first_round)

    ranks = marks.ranks(jnp.int32(0), unmarked=room)[:size]
    buffer = jnp.append(buffer, _failure(values.dtype))  # for the ranks past its end
    retried = buffer.at[ranks].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(_is_pending(values), retried, values)


class _Lanes(NamedTuple):
    """Slots dealt to lanes: the one at `place` in a lane is number `place * lanes + lane`."""

    values: Array
    # [depth, lane]. A pending place sets bit `place // depth` of word `place % depth`.
    marks: Array
    places: Array  # each lane's first pending place, or -1 before the first turn
    rounds: Array  # the round that this place has reached


def _retry_in_lanes(values: Array, try_round: TryRound, inputs_at: Callable[[Array], Any]) -> Array:
    """Deal the slots to lanes. In each turn, each lane retries its first pending slot.

    No lane looks at another, so there is no running sum, no search and no buffer to overflow. On a
    CPU, a mean of gamma or Poisson draws takes 2.4 to 5.7 times as long with whole rounds alone,
    and 1.3 to 1.8 times with a buffer or with `update_marked`.
    """
    depth = 2 ** min((values.size // _LONG_LANES_FROM).bit_length(), _MOST_LANE_DOUBLINGS)
    lane_length = WORD * depth
    lanes = -(-values.size // lane_length)
    word_numbers = np.arange(depth, dtype=np.int32)[:, None]

    def any_pending(state: _Lanes) -> Array:
        return state.places.min() < lane_length

    def turn(state: _Lanes) -> _Lanes:
        slots = state.places * lanes + lax.iota(np.int32, lanes)  # past the end if a lane is done
        inputs = inputs_at(slots)
        idle = jnp.zeros_like(state.values[:lanes])
        # The first turn only finds the places. The branch also keeps XLA from fusing the lookups
        # with the attempt, which would then not be vectorised.
        is_first_turn = state.places[0] < 0
        tried = lax.cond(is_first_turn, lambda: idle, lambda: try_round(state.rounds, *inputs))
        values = state.values.at[slots].set(tried, mode="drop", wrap_negative_indices=False)

        # The place that was tried is the lowest bit of its word.
        in_word = state.places & (depth - 1) == word_numbers
        is_settled = in_word & ~_is_pending(tried) & (state.places >= 0)
        marks = jnp.where(is_settled, state.marks & (state.marks - 1), state.marks)
        return _Lanes(
            values=values,
            marks=marks,
            places=_first_marked_place(marks),
            rounds=jnp.where(_is_pending(tried), state.rounds + 1, 1),
        )

    rows = jnp.pad(values, (0, lane_length * lanes - values.size)).reshape(WORD, depth, lanes)
    initial = _Lanes(
        values=values,
        marks=pack_flags(_is_pending(rows), axis=0),
        places=jnp.full(lanes, -1, np.int32),
        rounds=jnp.ones(lanes, np.int32),
    )
    return loops.while_loop(any_pending, turn, initial).values


def _first_marked_place(marks: Array) -> Array:
    """For each lane. With no mark left, it is past the lane's end."""
    depth = len(marks)
    places = []
    for number, word in enumerate(marks):
        trailing_zeros = lax.population_count((word - 1) & ~word).astype(np.int32)
        places.append(trailing_zeros * depth + number)
    return functools.reduce(jnp.minimum, places)


def _pending_value(dtype: np.dtype) -> np.ndarray:
    """What a slot holds until a draw is accepted: a value that no sampler gives."""
    if dtype.kind == "i":
        return np.array(np.iinfo(dtype).min, dtype)
    return np.array(-np.inf, dtype)


def _failure(dtype: np.dtype) -> np.ndarray:
    return np.array(-1 if dtype.kind == "i" else np.nan, dtype)


def _is_pending(values: Array) -> Array:
    return values == _pending_value(values.dtype)
