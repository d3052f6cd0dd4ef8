"""Saving a run between segments, and resuming it on any number of devices."""

import math
import time
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._run.hosts import Hosts
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._run.storage import Saved, Storage, named_arrays, unnamed_arrays
from jaxmc._tracing.compiling import compiled

_CHAINS = "lanes"  # as the files spell it
_SHORT_ROWS = "short_rows"  # the count and the size of those that format 1 wrote
# These end the spelling of a part that format 1 lacks, which then begins afresh or is unknown.
_AFRESH, _UNKNOWN = "@2", "@2?"
_SAVE_SECONDS = 5.0
_COST_SHARE = 0.02  # of the run's time, at most, goes to saving
_BLOCK_BYTES = 2**23  # of draws leave the device at a time


class Checkpoint:
    """A user's `checkpoint=` for one call. Use it as a context, which frees the folder's lock."""

    def __init__(self, path: Any, identity: Identity) -> None:
        self._storage, self._identity = Storage(path), identity
        self._manifest: dict[str, Any] = {}
        self._probes: dict[str, np.ndarray] = {}
        self._rows_saved = 0
        self._due_at = time.monotonic() + _SAVE_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._storage.release()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def resume(self, fresh: Outcome, schedule: Schedule, hosts: Hosts) -> Outcome:
        """The saved outcome on the devices of `fresh`; or `fresh`, saved, on a first call."""
        saved = hosts.together(lambda: self._open(hosts.leads))
        steps = -1 if saved is None else saved.manifest["steps"]
        most, least = hosts.greatest(steps, -steps)
        if most != -least:
            raise ValueError(
                f"`checkpoint` {self._storage.path} differs between hosts. Put it on a file "
                "system that they all share."
            )
        if saved is None:
            self._manifest, self._probes = self._identity.record()
            widths = [x.shape[-1] for x in jax.tree.leaves(fresh.records)]
            self._manifest[_CHAINS] = max(widths, default=0)
            self.save(fresh, schedule, hosts)
            return fresh
        self._manifest, self._rows_saved = saved.manifest, schedule.rows_done(steps)
        if saved.manifest["format"] == 1:
            self._manifest[_SHORT_ROWS] = [self._rows_saved, len(saved.draws)]
        self._probes = {k: v for k, v in saved.arrays.items() if k.startswith(("points", "values"))}
        return self._restore(saved, fresh, hosts)

    def save(self, outcome: Outcome, schedule: Schedule, hosts: Hosts) -> None:
        began, steps = time.monotonic(), int(outcome.steps)
        rows = schedule.rows_done(steps)
        carry = hosts.fetch(outcome.carry)
        arrays = named_arrays("shared", carry.shared) | named_arrays(_CHAINS, carry.chains)
        blocks = self._encode(outcome.records, rows, hosts)
        # Fetching takes every host, so it must not wait on a write that may fail on one.
        draws = list(blocks) if hosts.several else blocks

        def write() -> None:
            if hosts.leads:
                self._storage.write(self._manifest | {"steps": steps}, self._probes | arrays, draws)

        hosts.together(write)
        self._rows_saved, now = rows, time.monotonic()
        self._due_at = now + max(_SAVE_SECONDS, (now - began) / _COST_SHARE)

    def _open(self, writes: bool) -> Saved | None:
        self._storage.check_folder()
        if writes:
            self._storage.claim()
        saved = self._storage.read()
        if saved is not None and (differences := self._identity.differences(saved)):
            raise self._another_run("; ".join(differences))
        return saved

    def _another_run(self, differences: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._storage.path} belongs to another run: {differences}. It was "
            "left as it is. Repeat the original call to resume it, or name a new folder."
        )

    def _encode(self, records: Tree, rows: int, hosts: Hosts) -> Iterator[bytes]:
        """The rows not yet saved, each holding every leaf in turn."""
        leaves = jax.tree.leaves(records)
        total = sum(x.nbytes for x in leaves)
        if total == 0:
            return
        size = int(np.clip(_BLOCK_BYTES * len(leaves[0]) // total, 1, len(leaves[0])))
        for first in range(self._rows_saved, rows, size):
            start = min(first, len(leaves[0]) - size)
            block = hosts.fetch(_rows(leaves, start, size=size))
            parts = [
                _resized(x[first - start : rows - start], self._manifest[_CHAINS]) for x in block
            ]
            yield np.hstack([x.reshape(len(x), -1).view(np.uint8) for x in parts]).tobytes()

    def _decode(self, draws: bytes, like: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(like)
        shapes = [(*x.shape[1:-1], self._manifest[_CHAINS]) for x in leaves]
        sizes = [math.prod(s) * x.dtype.itemsize for s, x in zip(shapes, leaves, strict=True)]
        short, length = self._manifest.get(_SHORT_ROWS, (0, 0))
        width = length // max(short, 1)
        if len(draws) - length != (self._rows_saved - short) * sum(sizes) or (
            short and width not in np.cumsum([0, *sizes])
        ):
            raise self._another_run("the stored draws have another shape or type")
        # The leaves that a short row lacks are all ones, which as floats are NaN.
        table = np.full((self._rows_saved, sum(sizes)), 255, np.uint8)
        data = np.frombuffer(draws, np.uint8)
        table[:short, :width] = data[:length].reshape(short, width)
        table[short:] = data[length:].reshape(table[short:].shape)
        records = [np.zeros(x.shape, x.dtype) for x in leaves]
        parts = np.hsplit(table, np.cumsum(sizes, dtype=int))
        for record, shape, part in zip(records, shapes, parts, strict=False):
            rows = part.copy().view(record.dtype).reshape(self._rows_saved, *shape)
            record[: self._rows_saved] = _resized(rows, record.shape[-1])
        return jax.tree.unflatten(structure, records)

    def _restore(self, saved: Saved, fresh: Outcome, hosts: Hosts) -> Outcome:
        # Chains are padded to a multiple of the device count, so their number may have changed.
        arrays, first = dict(saved.arrays), hosts.fetch(fresh.carry)
        if saved.manifest["format"] == 1:
            arrays = _lacking_in_format_1(first) | arrays
        for name, chains in named_arrays(_CHAINS, first.chains).items():
            if name in arrays:
                width = chains.shape[-1]
                kept = (arrays[name][..., :width], chains[..., arrays[name].shape[-1] :])
                if kept[0].shape[:-1] == chains.shape[:-1]:
                    arrays[name] = np.concatenate(kept, axis=-1)
        carry = Carry(
            unnamed_arrays("shared", arrays, fresh.carry.shared),
            unnamed_arrays(_CHAINS, arrays, fresh.carry.chains),
        )
        if len(jax.tree.leaves(carry)) != len(jax.tree.leaves(fresh.carry)):
            raise self._another_run("its state has another shape or type")
        records = self._decode(saved.draws, fresh.records)
        outcome = Outcome(carry, records, np.array(saved.manifest["steps"], np.int32))  # type: ignore[arg-type]
        return jax.tree.map(_placed_like, outcome, fresh)


def _lacking_in_format_1(first: Carry) -> dict[str, np.ndarray]:
    parts = named_arrays("shared", first.shared) | named_arrays(_CHAINS, first.chains)
    return {
        name: np.full_like(x, np.nan) if _UNKNOWN in name else x
        for name, x in parts.items()
        if _AFRESH in name
    }


def saved_setting(path: Any, name: str) -> Any:
    """A setting of the run saved at `path`, or None if there is none."""
    if path is None:
        return None
    storage = Storage(path)
    storage.check_folder()
    saved = storage.read()
    return None if saved is None else saved.manifest["settings"].get(name)


@compiled
def _rows(records: list[Array], start: int, *, size: int) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, start, size) for x in records]


def _resized(x: np.ndarray, chains: int) -> np.ndarray:
    padding = [(0, 0)] * (x.ndim - 1) + [(0, max(chains - x.shape[-1], 0))]
    return np.ascontiguousarray(np.pad(x[..., :chains], padding))


def _placed_like(value: np.ndarray, like: Array) -> Array:
    if not like.committed:
        return jax.numpy.array(value)
    return jax.make_array_from_callback(like.shape, like.sharding, lambda part: value[part])
