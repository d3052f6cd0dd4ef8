"""A run's records as the rows of `draws.bin`. A row holds each leaf of one record in turn.

Chains are padded to a multiple of the device count, so a run that is resumed on other devices may
hold more or fewer than its file does. The file keeps the number that it began with.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._run.hosts import Hosts
from jaxmc._tracing.programs.compiling import compiled

_BLOCK_BYTES = 2**23  # leave the device at a time, so that a save needs little host memory


def encode_rows(records: Tree, rows: range, chains: int, hosts: Hosts) -> Iterator[bytes]:
    """These `rows` of the records, in blocks."""
    leaves = jax.tree.leaves(records)
    total_bytes = sum(leaf.nbytes for leaf in leaves)
    if total_bytes == 0:
        return
    all_rows = len(leaves[0])
    block_rows = int(np.clip(_BLOCK_BYTES * all_rows // total_bytes, 1, all_rows))
    for first in rows[::block_rows]:
        # Every block has one size, so that one program serves. The last then starts early.
        start = min(first, all_rows - block_rows)
        block = hosts.fetch(_slice_rows(leaves, start, count=block_rows))
        parts = [_with_chains(x[first - start : rows.stop - start], chains) for x in block]
        yield np.hstack([x.reshape(len(x), -1).view(np.uint8) for x in parts]).tobytes()


def leaf_bytes(records: Tree, chains: int) -> list[int]:
    """The bytes that each leaf takes in a row."""
    return [math.prod(x.shape[1:-1]) * chains * x.dtype.itemsize for x in jax.tree.leaves(records)]


def decode_rows(draws: bytes, rows: int, chains: int, like: Tree) -> Tree:
    """Records `like` these, whose first `rows` are those of `draws` and whose others are zero."""
    sizes = leaf_bytes(like, chains)
    table = np.frombuffer(draws, np.uint8).reshape(rows, sum(sizes))
    columns = np.hsplit(table, np.cumsum(sizes, dtype=int))
    leaves, structure = jax.tree.flatten(like)
    records = []
    for leaf, part in zip(leaves, columns, strict=False):
        saved = part.copy().view(leaf.dtype).reshape(rows, *leaf.shape[1:-1], chains)
        record = np.zeros(leaf.shape, leaf.dtype)
        record[:rows] = _with_chains(saved, leaf.shape[-1])
        records.append(record)
    return jax.tree.unflatten(structure, records)


@compiled
def _slice_rows(records: list[Array], start: int, *, count: int) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, start, count) for x in records]


def _with_chains(x: np.ndarray, chains: int) -> np.ndarray:
    """`x` with its last axis cut, or padded with zeros, to this length."""
    padding = [(0, 0)] * (x.ndim - 1) + [(0, max(chains - x.shape[-1], 0))]
    return np.ascontiguousarray(np.pad(x[..., :chains], padding))
