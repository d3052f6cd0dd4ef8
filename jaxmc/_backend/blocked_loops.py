"""Loops that are cut into blocks to suit the device. No function here changes a value."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion, loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.types import Tree

Carry = TypeVar("Carry")

# A choice: a block should be shorter than most loops, whose remainder is taken a turn at a time.
_TURNS_IN_BLOCK = 4


def repeat(update: Callable[[Carry], Carry], count: Array, initial: Carry) -> Carry:
    """`update` applied `count` times, where `count` is traced."""
    if not hardware().waits_for_host:
        return _repeat(update, count, initial)

    # An accelerator waits for the host at each turn of a loop whose length is not known. So most
    # turns are taken in inner loops of a fixed length.
    def update_block(carry: Carry) -> Carry:
        return _repeat(update, _TURNS_IN_BLOCK, carry)

    carry = _repeat(update_block, count // _TURNS_IN_BLOCK, initial)
    return _repeat(update, count % _TURNS_IN_BLOCK, carry)


def _repeat(update: Callable[[Carry], Carry], count: Array | int, initial: Carry) -> Carry:
    return loops.fori_loop(0, count, lambda _, carry: update(carry), initial)


def map_in_blocks(work: Callable[[Array], Tree], count: int, largest_block: int) -> Tree:
    """`work(arange(count))`, with the scratch memory of one block of those slots.

    `work` treats each slot on its own, and returns the slots along the last axis of each leaf.
    """
    blocks = -(-count // largest_block)
    if blocks == 1:
        return work(jnp.arange(count, dtype=np.int32))
    (width,) = fusion.padded_shape((-(-count // blocks),))

    def work_on_block(_: None, start: Array) -> tuple[None, Tree]:
        # The last block is filled out with copies of the last slot.
        slots = jnp.minimum(start + jnp.arange(width, dtype=np.int32), count - 1)
        return None, work(slots)

    def join(stacked: Array) -> Array:
        joined = jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], blocks * width)
        return joined[..., :count]

    starts = width * np.arange(blocks, dtype=np.int32)
    _, results = loops.scan(work_on_block, None, starts)
    return jax.tree.map(join, results)
