"""Masked accept and compact: find the marked slots of an array, and work on those alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import poison

_WORD = 32
_MOST_ROUNDS = 128  # at an acceptance rate of 1/2, a slot outlasts them once in 2^128
_COMPACT_FROM = 1024  # below this many slots, whole-array rounds cost less


class Marks(NamedTuple):
    """The true slots of a flat mask, packed 32 to a word, with a running count by word."""

    words: Array
    ends: Array

    @classmethod
    def from_mask(cls, mask: Array) -> Self:
        rows = jnp.pad(mask, (0, -mask.size % _WORD)).reshape(-1, _WORD).astype(np.uint32)
        return cls.from_words((rows << jnp.arange(_WORD, dtype=np.uint32)).sum(1, dtype=np.uint32))

    @classmethod
    def from_words(cls, words: Array) -> Self:
        return cls(words, jnp.cumsum(lax.population_count(words).astype(np.int32), dtype=np.int32))

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def ranks(self, first: Array, unmarked: int) -> Array:
        """The inverse of `slots`: for each slot, its rank counted from `first`, or `unmarked`."""
        rest = self.words[:, None] >> jnp.arange(_WORD, dtype=np.uint32)
        ranks = first + self.ends[:, None] - lax.population_count(rest).astype(np.int32)
        return jnp.where(rest & 1 == 1, ranks, unmarked).ravel()

    def slots(self, ranks: Array) -> Array:
        """The position of each `rank`-th marked slot; past the end if there are too few."""
        row = jnp.searchsorted(self.ends, ranks, side="right").astype(np.int32)
        word = self.words.at[row].get(mode="clip")
        marks_above = (self.ends.at[row].get(mode="clip") - ranks).astype(np.uint32)
        bit = jnp.zeros_like(word)
        for width in np.array([16, 8, 4, 2, 1], np.uint32):
            bit = jnp.where(
                lax.population_count(word >> (bit + width)) >= marks_above, bit + width, bit
            )
        return row * _WORD + bit.astype(np.int32)


def overwrite(values: Array, mask: Array, compute: Callable[[], Array]) -> Array:
    """`where(mask, compute(), values)`, at no cost if nothing is marked. It has no derivative.

    A loop of at most one turn is skipped under `vmap` too, where `lax.cond` runs both branches.
    """
    return loops.while_loop(
        lambda state: state[0],
        lambda state: (jnp.array(False), jnp.where(mask, compute(), state[1])),
        (mask.any(), values),
    )[1]


def retry_rejected(
    attempt: Callable[..., tuple[Array, Array]], bits: Bits, *parameters: Array
) -> Array:
    """For each address, the first value that `attempt(bits, *parameters)` accepts.

    `attempt` is elementwise and returns `(value, accepted)`. Round r reads `bits.fork(r)`, so
    the draws are those of whole-array rounds, whatever the array's size. It must accept at
    least half the time, and at once for invalid parameters. There is no derivative: give the
    caller a `custom_jvp`.
    """
    shape = bits.shape
    size = math.prod(shape)
    inputs: tuple[Any, ...] = (bits, *lax.stop_gradient(parameters))

    # XLA would run the cipher twice for two outputs, so a rejection is stored as a value.
    def try_round(index: Array, bits: Bits, *parameters: Array) -> Array:
        value, accepted = attempt(bits.fork(index), *parameters)
        return jnp.where(accepted, value, _rejected(value.dtype))

    def pending(values: Array) -> Array:
        return values == _rejected(values.dtype)

    def whole_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, values = state
        return index + 1, jnp.where(pending(values), try_round(index, *inputs), values)

    def compact_round(state: tuple[Array, Array, Marks]) -> tuple[Array, Array, Marks]:
        index, values, marks = state
        capacity = min(size // 16, 2**13)

        def retry_batch(batch: Array, values: Array) -> Array:
            slots = marks.slots(batch * capacity + jnp.arange(capacity, dtype=np.int32))
            taken = jax.tree.map(lambda x: _take(x, shape, slots), inputs)
            return values.at[slots].set(try_round(index, *taken), mode="drop")

        values = loops.fori_loop(np.int32(0), -(-marks.total // capacity), retry_batch, values)
        return index + 1, values, Marks.from_mask(pending(values))

    if _COMPACT_FROM <= size < 2**31 - _WORD:
        values = try_round(jnp.int32(0), *inputs).ravel()
        _, values, _ = loops.while_loop(
            lambda state: (state[0] < _MOST_ROUNDS) & (state[2].total > 0),
            compact_round,
            (jnp.int32(1), values, Marks.from_mask(pending(values))),
        )
    else:
        dtype = jax.eval_shape(attempt, *inputs)[0].dtype
        _, values = loops.while_loop(
            lambda state: (state[0] < _MOST_ROUNDS) & pending(state[1]).any(),
            whole_round,
            (jnp.int32(0), jnp.full(shape, _rejected(dtype))),
        )
    return poison(values, ~pending(values)).reshape(shape)


def _rejected(dtype: np.dtype) -> np.ndarray:
    return np.array(np.iinfo(dtype).min if dtype.kind == "i" else -np.inf, dtype)


def _take(x: Array, shape: tuple[int, ...], slots: Array) -> Array:
    """`x`, broadcast to `shape`, at flat positions. One shared value stays a scalar."""
    if x.size == 1:
        return x.reshape(())
    return jnp.broadcast_to(x, shape).ravel().at[slots].get(mode="clip")
