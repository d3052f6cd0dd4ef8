"""Stream compaction: finding the marked slots of an array, so as to work on those alone.

XLA has no arrays of varying length, and `jnp.nonzero` takes a running sum over every slot. Here the
mask is packed 32 flags to a word, so the running sum is over words, and a slot's rank within its
word is a population count. This is the rank and select of a succinct bit vector (Jacobson,
"Space-efficient static trees and graphs", 1989).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import may_be_split
from jaxmc._core.types import Shape, Tree, known_size

WORD = 32  # flags
COMPACT_FROM = 1024  # slots; for fewer, a pass over the whole array costs less than the search
_MOST_SLOTS = 2**30  # so that a slot past the end is still an int32
# `repair` is for rare slots. Its batch is this share of the array, and stays in a CPU's cache.
_REPAIR_SHARE = 64
_LARGEST_REPAIR_BATCH = 2**12


def pack_flags(flags: Array, axis: int) -> Array:
    """The 32 flags along an axis, as the bits of one word."""
    places = lax.broadcasted_iota(np.uint32, flags.shape, axis)
    return (flags.astype(np.uint32) << places).sum(axis, dtype=np.uint32)


class Marks(NamedTuple):
    """The true slots of a flat mask. The rank of one is the number of marks before it."""

    words: Array
    ends: Array  # the number of marks up to the end of each word

    @classmethod
    def from_mask(cls, mask: Array) -> Self:
        rows = jnp.pad(mask, (0, -mask.size % WORD)).reshape(-1, WORD)
        words = pack_flags(rows, axis=1)
        counts = lax.population_count(words).astype(np.int32)
        return cls(words=words, ends=jnp.cumsum(counts, dtype=np.int32))

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def ranks(self, first: Array, unmarked: int) -> Array:
        """The inverse of `slots`: for each slot, its rank counted from `first`, or `unmarked`."""
        from_slot_on = self.words[:, None] >> jnp.arange(WORD, dtype=np.uint32)
        ranks = first + self.ends[:, None] - lax.population_count(from_slot_on).astype(np.int32)
        is_marked = from_slot_on & 1 == 1
        return jnp.where(is_marked, ranks, unmarked).ravel()

    def slots(self, ranks: Array) -> Array:
        """The position of the marked slot of each rank; past the end if there are too few."""
        row = self._word_holding(ranks)
        word = self.words.at[row].get(mode="clip")
        marks_from_slot_on = (self.ends.at[row].get(mode="clip") - ranks).astype(np.uint32)
        # Bisect for the highest bit that still has that many marks at or above it.
        bit = jnp.zeros_like(word)
        for width in np.array([16, 8, 4, 2, 1], np.uint32):
            is_reached = lax.population_count(word >> (bit + width)) >= marks_from_slot_on
            bit = jnp.where(is_reached, bit + width, bit)
        return row * WORD + bit.astype(np.int32)

    def _word_holding(self, ranks: Array) -> Array:
        method = "scan"
        if hardware().waits_for_host and jnp.ndim(ranks) == 0:
            method = "compare_all"  # one kernel, where a bisection takes one for each step
        return jnp.searchsorted(self.ends, ranks, side="right", method=method).astype(np.int32)


def worth_compacting(shape: Shape, least: int) -> bool:
    """Whether an array has at least so many slots, and they are not spread over devices."""
    return least <= known_size(shape) <= _MOST_SLOTS and not may_be_split()


def at_slots(x: Array, shape: Shape, slots: Array) -> Array:
    """`x`, broadcast to `shape`, at flat positions. One shared value stays a scalar."""
    if x.size == 1:
        return x.reshape(())
    flat = jnp.broadcast_to(x, shape).ravel()
    return flat.at[slots].get(mode="clip", wrap_negative_indices=False)


def update_marked(
    tree: Tree, mask: Array, update: Callable[[Array, Tree], Tree], capacity: int
) -> Tree:
    """`tree`, with `update` applied to the positions of each leaf's last axis that `mask` marks.

    `update(slots, part)` gets `capacity` positions at a time, and the tree's values there. It must
    treat each position on its own: the last batch is filled out with positions past the end, whose
    results are dropped. There is no derivative.
    """
    marks = Marks.from_mask(mask)

    def update_batch(batch: Array, tree: Tree) -> Tree:
        slots = marks.slots(batch * capacity + lax.iota(np.int32, capacity))
        part = jax.tree.map(lambda x: x.at[..., slots].get(mode="clip"), tree)
        part = update(slots, part)
        return jax.tree.map(lambda x, new: x.at[..., slots].set(new, mode="drop"), tree, part)

    batches = -(-marks.total // capacity)
    return loops.fori_loop(np.int32(0), batches, update_batch, tree)


def repair(values: Array, mask: Array, compute: Callable[[Any], Array], inputs: Any) -> Array:
    """`where(mask, compute(inputs), values)`, computed at the marked slots alone.

    `compute` is elementwise in `inputs`, a pytree that broadcasts against `values`. There is no
    derivative.
    """
    if not worth_compacting(values.shape, COMPACT_FROM):
        return overwrite(values, mask, lambda: compute(inputs))

    def compute_at(slots: Array, _: Array) -> Array:
        return compute(jax.tree.map(lambda x: at_slots(x, values.shape, slots), inputs))

    capacity = min(values.size // _REPAIR_SHARE, _LARGEST_REPAIR_BATCH)
    repaired = update_marked(values.ravel(), mask.ravel(), compute_at, capacity)
    return repaired.reshape(values.shape)


def overwrite(values: Array, mask: Array, compute: Callable[[], Array]) -> Array:
    """`where(mask, compute(), values)`, at no cost if nothing is marked. It has no derivative.

    A loop of at most one turn is skipped under `vmap` too, where `lax.cond` runs both branches.
    """

    def is_due(state: tuple[Array, Array]) -> Array:
        due, _ = state
        return due

    def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, old = state
        return jnp.array(False), jnp.where(mask, compute(), old)

    _, values = loops.while_loop(is_due, write, (mask.any(), values))
    return values
