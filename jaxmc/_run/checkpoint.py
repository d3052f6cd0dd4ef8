"""Saving a run between segments, and resuming it on any number of devices."""

import time
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compat.checkpoints import CHAINS, upgraded_draws, upgraded_manifest, upgraded_state
from jaxmc._core.types import Tree
from jaxmc._run.hosts import Hosts
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._run.naming import named_arrays, unnamed_arrays
from jaxmc._run.rows import decode_rows, encode_rows, leaf_bytes
from jaxmc._run.storage import Saved, Storage

_SAVE_SECONDS = 5.0  # between saves, at least
_COST_SHARE = 0.02  # of the run's time, at most, goes to saving


class Checkpoint:
    """A user's `checkpoint=` for one call. Use it as a context, which frees the folder's lock."""

    def __init__(self, path: Any, identity: Identity) -> None:
        self._storage = Storage(path)
        self._identity = identity
        self._manifest: dict[str, Any] = {}
        self._probes: dict[str, np.ndarray] = {}  # the points and values of the identity
        self._rows_saved = 0
        self._due_at = time.monotonic() + _SAVE_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._storage.release()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def resume(self, initial: Outcome, schedule: Schedule, hosts: Hosts) -> Outcome:
        """The saved outcome, on the devices of `initial`. A first call saves `initial` instead."""
        saved = hosts.together(lambda: self._open(for_writing=hosts.leads))
        self._check_that_hosts_agree(saved, hosts)
        if saved is None:
            self._manifest, self._probes = self._identity.record()
            chain_counts = [x.shape[-1] for x in jax.tree.leaves(initial.records)]
            self._manifest[CHAINS] = max(chain_counts, default=0)
            self.save(initial, schedule, hosts)
            return initial

        steps = saved.manifest["steps"]
        self._rows_saved = schedule.rows_done(steps)
        self._manifest = upgraded_manifest(saved.manifest, self._rows_saved, len(saved.draws))
        self._probes = {
            name: x for name, x in saved.arrays.items() if name.startswith(("points", "values"))
        }
        restored = Outcome(
            carry=self._restore_carry(saved, hosts.fetch(initial.carry)),
            records=self._restore_records(saved, initial.records),
            steps=np.array(steps, np.int32),  # type: ignore[arg-type]
        )
        return jax.tree.map(_on_devices_of, initial, restored)

    def save(self, outcome: Outcome, schedule: Schedule, hosts: Hosts) -> None:
        began = time.monotonic()
        steps = int(outcome.steps)
        manifest = self._manifest | {"steps": steps}
        arrays = self._probes | _named_carry(hosts.fetch(outcome.carry))
        new_rows = range(self._rows_saved, schedule.rows_done(steps))
        draws: Iterable[bytes] = encode_rows(outcome.records, new_rows, manifest[CHAINS], hosts)
        if hosts.several:
            # Fetching takes every host, so it must not wait on a write that may fail on one.
            draws = list(draws)

        def write() -> None:
            if hosts.leads:
                self._storage.write(manifest, arrays, draws)

        hosts.together(write)
        self._rows_saved = new_rows.stop
        now = time.monotonic()
        self._due_at = now + max(_SAVE_SECONDS, (now - began) / _COST_SHARE)

    def _open(self, *, for_writing: bool) -> Saved | None:
        self._storage.check_folder()
        if for_writing:
            self._storage.claim()
        saved = self._storage.read()
        if saved is not None and (differences := self._identity.differences(saved)):
            raise self._another_run("; ".join(differences))
        return saved

    def _check_that_hosts_agree(self, saved: Saved | None, hosts: Hosts) -> None:
        steps = -1 if saved is None else saved.manifest["steps"]
        most, negated_least = hosts.greatest(steps, -steps)
        if most != -negated_least:
            raise ValueError(
                f"`checkpoint` {self._storage.path} differs between hosts. Put it on a file "
                "system that they all share."
            )

    def _restore_carry(self, saved: Saved, initial: Carry) -> Carry:
        arrays = dict(upgraded_state(saved.manifest, saved.arrays, _named_carry(initial)))
        for name, fresh in named_arrays(CHAINS, initial.chains).items():
            if name in arrays:
                arrays[name] = _padded_like(fresh, arrays[name])
        carry = Carry(
            shared=unnamed_arrays("shared", arrays, like=initial.shared),
            chains=unnamed_arrays(CHAINS, arrays, like=initial.chains),
        )
        if len(jax.tree.leaves(carry)) != len(jax.tree.leaves(initial)):
            raise self._another_run("its state has another shape or type")
        return carry

    def _restore_records(self, saved: Saved, like: Tree) -> Tree:
        chains = self._manifest[CHAINS]
        sizes = leaf_bytes(like, chains)
        draws = upgraded_draws(self._manifest, saved.draws, sizes)
        if draws is None or len(draws) != self._rows_saved * sum(sizes):
            raise self._another_run("the stored draws have another shape or type")
        return decode_rows(draws, self._rows_saved, chains, like)

    def _another_run(self, differences: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._storage.path} belongs to another run: {differences}. It was "
            "left as it is. Repeat the original call to resume it, or name a new folder."
        )


def saved_setting(path: Any, name: str) -> Any:
    """A setting of the run saved at `path`, or None if there is none."""
    if path is None:
        return None
    storage = Storage(path)
    storage.check_folder()
    saved = storage.read()
    return None if saved is None else saved.manifest["settings"].get(name)


def _named_carry(carry: Carry) -> dict[str, np.ndarray]:
    return named_arrays("shared", carry.shared) | named_arrays(CHAINS, carry.chains)


def _padded_like(fresh: np.ndarray, saved: np.ndarray) -> np.ndarray:
    """The saved chains, with the padding that these devices need in place of their own."""
    if saved.shape[:-1] != fresh.shape[:-1]:
        return saved  # which is then refused
    kept = saved[..., : fresh.shape[-1]]
    padding = fresh[..., saved.shape[-1] :]
    return np.concatenate([kept, padding], axis=-1)


def _on_devices_of(like: Array, value: np.ndarray) -> Array:
    if not like.committed:
        return jnp.array(value)
    return jax.make_array_from_callback(like.shape, like.sharding, lambda part: value[part])
