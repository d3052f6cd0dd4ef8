"""Retrying the rejected draws of an array, until each slot has one that was accepted."""

import functools
import math
from collections.abc import Callable
from typing import Any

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
_LONG_LANES_FROM = 2**16  # lanes of several words share the work more evenly
_BUFFER_FROM = 2**16  # the same on an accelerator
_BUFFERED_SHARE = 1 / 8


def retry_rejected(
    attempt: Callable[..., tuple[Array, Array]], bits: Bits, *parameters: Array, rejected: float
) -> Array:
    """For each address, the first value that `attempt(bits, *parameters)` accepts.

    `attempt` is elementwise and returns `(value, accepted)`. Each round reads its own fork of
    `bits`, so the draws are those of whole-array rounds, whatever the array's size. Its chance to
    reject must never be above `rejected`, which is at most 1/2, and must be 0 for invalid
    parameters. A slot that outlasts the rounds is NaN or -1. There is no derivative: give the
    caller a `custom_jvp`.
    """
    shape = bits.shape
    inputs: tuple[Any, ...] = (bits, *lax.stop_gradient(parameters))

    # XLA would run the cipher twice for two outputs, so a rejection is stored as a value.
    @jax.jit
    def try_round(index: Array, bits: Bits, *parameters: Array) -> Array:
        value, accepted = attempt(bits.fork(index + _RETRY), *parameters)
        instead = jnp.where(index < _MOST_ROUNDS - 1, _marker(value.dtype), _failure(value.dtype))
        return jnp.where(accepted, value, instead)

    def inputs_at(slots: Array) -> Any:
        return jax.tree.map(lambda x: at_slots(x, shape, slots), inputs)

    zero = jnp.int32(0)
    if not worth_compacting(shape, COMPACT_FROM if not hardware().waits_for_host else _BUFFER_FROM):
        values = jnp.full(shape, _marker(try_round.eval_shape(zero, *inputs).dtype))
        return _retry_whole(values, try_round, inputs, first=0)
    values = try_round(zero, *inputs)
    if not hardware().waits_for_host:
        return _retry_in_lanes(values.ravel(), try_round, inputs_at).reshape(shape)
    rounds = math.ceil(math.log(_BUFFERED_SHARE, rejected))
    for index in np.arange(1, rounds, dtype=np.int32):
        values = jnp.where(_pending(values), try_round(index, *inputs), values)
    return _retry_in_buffer(values.ravel(), try_round, inputs_at, rounds, rejected**rounds).reshape(
        shape
    )


def _retry_whole(values: Array, try_round: Callable[..., Array], inputs: Any, first: int) -> Array:
    """Rounds over all the slots, until none is pending."""

    def whole_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, values = state
        return index + 1, jnp.where(_pending(values), try_round(index, *inputs), values)

    start = jnp.int32(first), values
    return loops.while_loop(lambda state: _pending(state[1]).any(), whole_round, start)[1]


def _retry_in_buffer(
    values: Array,
    try_round: Callable[..., Array],
    inputs_at: Callable[[Array], Any],
    first: int,
    share: float,
) -> Array:
    """Move the pending slots to a buffer. It takes few turns, and each makes an accelerator wait.

    Each slot is pending with a chance of at most `share`. By Hoeffding's inequality the buffer then
    overflows less than once in e^98 calls, and the slots that it leaves out are NaN or -1.
    """
    size = values.size
    room = math.ceil(share * size + 7 * math.sqrt(size))
    # The barriers keep XLA from storing flags, which cost less to compute again.
    values, marks = lax.optimization_barrier((values, Marks.from_mask(_pending(values))))
    ranks = lax.optimization_barrier(marks).ranks(jnp.int32(0), room)[:size]
    slots = (
        jnp.zeros(room, np.int32)
        .at[ranks]
        .set(lax.iota(np.int32, size), mode="drop", wrap_negative_indices=False)
    )
    buffer = jnp.where(lax.iota(np.int32, room) < marks.total, _marker(values.dtype), 0)
    buffer = _retry_whole(buffer, try_round, inputs_at(slots), first)
    ranks = marks.ranks(jnp.int32(0), room)[:size]
    found = (
        jnp.append(buffer, _failure(values.dtype))
        .at[ranks]
        .get(mode="clip", wrap_negative_indices=False)
    )
    return jnp.where(_pending(values), found, values)


def _retry_in_lanes(
    values: Array, try_round: Callable[..., Array], inputs_at: Callable[[Array], Any]
) -> Array:
    """Deal the slots to lanes. In each turn, each lane retries its first pending slot.

    No lane looks at another, so there is no running sum, no search and no buffer to overflow.
    Slot `place * lanes + lane` is marked by bit `place // depth` of its lane's word number
    `place % depth`.
    """
    depth = 2 ** min((values.size // _LONG_LANES_FROM).bit_length(), 3)
    lanes = -(-values.size // (WORD * depth))
    rows = jnp.pad(values, (0, WORD * depth * lanes - values.size)).reshape(WORD, depth, lanes)
    marks = pack_flags(_pending(rows), axis=0)
    word_numbers = np.arange(depth, dtype=np.int32)[:, None]

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, marks, places, rounds = state
        slots = places * lanes + lax.iota(np.int32, lanes)  # past the end if the lane is done
        inputs, idle = inputs_at(slots), jnp.zeros_like(values[:lanes])
        # Only the first turn has no places. The branch also keeps XLA from fusing the lookups
        # with the attempt, which would then not be vectorised.
        tried = lax.cond(places[0] < 0, lambda: idle, lambda: try_round(rounds, *inputs))
        values = values.at[slots].set(tried, mode="drop", wrap_negative_indices=False)
        settled = (places & (depth - 1) == word_numbers) & ~_pending(tried) & (places >= 0)
        marks = jnp.where(settled, marks & (marks - 1), marks)
        firsts = [
            lax.population_count((word - 1) & ~word).astype(np.int32) * depth + number
            for number, word in enumerate(marks)
        ]
        return (
            values,
            marks,
            functools.reduce(jnp.minimum, firsts),
            jnp.where(_pending(tried), rounds + 1, 1),
        )

    places, rounds = jnp.full(lanes, -1, np.int32), jnp.ones(lanes, np.int32)
    state: tuple[Array, ...] = values, marks, places, rounds
    return loops.while_loop(lambda state: state[2].min() < WORD * depth, turn, state)[0]


def _marker(dtype: np.dtype) -> np.ndarray:
    return np.array(np.iinfo(dtype).min if dtype.kind == "i" else -np.inf, dtype)


def _failure(dtype: np.dtype) -> np.ndarray:
    return np.array(-1 if dtype.kind == "i" else np.nan, dtype)


def _pending(values: Array) -> Array:
    return values == _marker(values.dtype)
