"""Masked accept and compact: find the marked slots of an array, and work on those alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import may_be_split
from jaxmc._core.types import known_size

WORD = 32
COMPACT_FROM = 1024  # below this many slots, whole-array rounds cost less


def pack_flags(flags: Array, axis: int) -> Array:
    """The 32 flags along an axis, as the bits of one word."""
    places = lax.broadcasted_iota(np.uint32, flags.shape, axis)
    return (flags.astype(np.uint32) << places).sum(axis, dtype=np.uint32)


class Marks(NamedTuple):
    """The true slots of a flat mask, packed 32 to a word, with a running count by word."""

    words: Array
    ends: Array

    @classmethod
    def from_mask(cls, mask: Array) -> Self:
        words = pack_flags(jnp.pad(mask, (0, -mask.size % WORD)).reshape(-1, WORD), axis=1)
        return cls(words, jnp.cumsum(lax.population_count(words).astype(np.int32), dtype=np.int32))

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def ranks(self, first: Array, unmarked: int) -> Array:
        """The inverse of `slots`: for each slot, its rank counted from `first`, or `unmarked`."""
        rest = self.words[:, None] >> jnp.arange(WORD, dtype=np.uint32)
        ranks = first + self.ends[:, None] - lax.population_count(rest).astype(np.int32)
        return jnp.where(rest & 1 == 1, ranks, unmarked).ravel()

    def slots(self, ranks: Array) -> Array:
        """The position of each `rank`-th marked slot; past the end if there are too few."""
        method = "scan" if hardware().uses_simd_loops or jnp.ndim(ranks) else "compare_all"
        row = jnp.searchsorted(self.ends, ranks, side="right", method=method).astype(np.int32)
        word = self.words.at[row].get(mode="clip")
        marks_above = (self.ends.at[row].get(mode="clip") - ranks).astype(np.uint32)
        bit = jnp.zeros_like(word)
        for width in np.array([16, 8, 4, 2, 1], np.uint32):
            bit = jnp.where(
                lax.population_count(word >> (bit + width)) >= marks_above, bit + width, bit
            )
        return row * WORD + bit.astype(np.int32)


def overwrite(values: Array, mask: Array, compute: Callable[[], Array]) -> Array:
    """`where(mask, compute(), values)`, at no cost if nothing is marked. It has no derivative.

    A loop of at most one turn is skipped under `vmap` too, where `lax.cond` runs both branches.
    """
    return loops.while_loop(
        lambda state: state[0],
        lambda state: (jnp.array(False), jnp.where(mask, compute(), state[1])),
        (mask.any(), values),
    )[1]


def worth_compacting(shape: tuple[int, ...], least: int) -> bool:
    """Slots that are spread over devices stay where they are."""
    return least <= known_size(shape) <= 2**30 and not may_be_split()


def repair(values: Array, mask: Array, compute: Callable[[Any], Array], inputs: Any) -> Array:
    """`where(mask, compute(inputs), values)`, computed at the marked slots alone.

    `compute` is elementwise in `inputs`, a pytree that broadcasts against `values`. There is no
    derivative.
    """
    if not worth_compacting(values.shape, COMPACT_FROM):
        return overwrite(values, mask, lambda: compute(inputs))
    marks, capacity = Marks.from_mask(mask.ravel()), min(values.size // 64, 2**12)

    def repair_batch(batch: Array, flat: Array) -> Array:
        slots = marks.slots(batch * capacity + lax.iota(np.int32, capacity))
        taken = jax.tree.map(lambda x: at_slots(x, values.shape, slots), inputs)
        return flat.at[slots].set(compute(taken), mode="drop")

    batches = -(-marks.total // capacity)
    return loops.fori_loop(np.int32(0), batches, repair_batch, values.ravel()).reshape(values.shape)


def at_slots(x: Array, shape: tuple[int, ...], slots: Array) -> Array:
    """`x`, broadcast to `shape`, at flat positions. One shared value stays a scalar."""
    if x.size == 1:
        return x.reshape(())
    flat = jnp.broadcast_to(x, shape).ravel()
    return flat.at[slots].get(mode="clip", wrap_negative_indices=False)
