"""The run loop behind estimates and chains: steps of a job, on one device or a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core import loops
from jaxmc._core.compiling import combine, compiled, partition
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree


class Devices(NamedTuple):
    """The devices that share a step. With no mesh there is one, and nothing is exchanged."""

    axes: tuple[str, ...] = ()
    size: int = 1

    @property
    def rank(self) -> Array:
        """This device's position, from 0."""
        return lax.axis_index(self.axes) if self.axes else jnp.int32(0)

    def sum(self, tree: Tree) -> Tree:
        return lax.psum(tree, self.axes) if self.axes else tree

    def gather(self, tree: Tree) -> Tree:
        """Every device's `tree`, stacked on a new leading axis in order of rank."""
        if self.axes:
            return lax.all_gather(tree, self.axes)
        return jax.tree.map(lambda x: x[None], tree)


class State(NamedTuple):
    """What a job carries from step to step, as arrays (no typed keys).

    `shared` is the same on every device. The leaves of `lanes` hold one independent lane
    (a chain) for each position of their last axis, which is split across the devices.
    """

    shared: Tree
    lanes: Tree = None


class Job(Pytree):
    """Work in numbered steps. What a step draws depends on its number, never on the devices."""

    def start(self, devices: Devices) -> State:
        """This device's state before step 0."""
        raise NotImplementedError

    def step(self, state: State, index: Array, devices: Devices) -> tuple[State, Tree]:
        """The state after step `index`, and a record with lanes on its last axis, or None."""
        raise NotImplementedError

    def finished(self, state: State) -> Any:
        """Whether to stop early, judged from `state.shared` alone."""
        return False


class Outcome(NamedTuple):
    """The last state, the records stacked on a leading axis, and the number of steps taken."""

    state: State
    records: Tree
    steps: Array


_LAYOUT = Outcome(State(False, True), True, False)  # type: ignore[arg-type]


def run(job: Job, steps: int, *, rows: int = 0, thin: int = 1, mesh: Mesh | None = None) -> Outcome:
    """Take up to `steps` steps, and keep every `thin`-th record of the last `rows * thin`."""
    return _run_whole(job, steps=steps, rows=rows, thin=thin, mesh=mesh)


@compiled
def _run_whole(job: Job, *, steps: int, rows: int, thin: int, mesh: Mesh | None) -> Outcome:
    def whole(job: Job, devices: Devices) -> Outcome:
        outcome = _start(job, devices, rows)
        return _advance(job, devices, outcome, steps, steps - rows * thin, thin)

    return _spread(whole, mesh, job)


def _start(job: Job, devices: Devices, rows: int) -> Outcome:
    state, zero = job.start(devices), jnp.int32(0)
    record = jax.eval_shape(lambda s: job.step(s, zero, devices)[1], state) if rows else None
    return Outcome(
        state, jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), record), zero
    )


def _advance(
    job: Job, devices: Devices, outcome: Outcome, stop: Any, first_kept: Any, thin: Any
) -> Outcome:
    def step(outcome: Outcome) -> Outcome:
        state, record = job.step(outcome.state, outcome.steps, devices)
        records = outcome.records
        if records is not None:
            # Each step overwrites its row, so the row's last step is the one kept.
            row = jnp.maximum(outcome.steps - first_kept, 0) // thin
            records = jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0), records, record
            )
        return Outcome(state, records, outcome.steps + 1)

    def unfinished(outcome: Outcome) -> Array:
        return (outcome.steps < stop) & jnp.logical_not(job.finished(outcome.state))

    return loops.while_loop(unfinished, step, outcome)


def _spread(work: Callable[[Job, Devices], Outcome], mesh: Mesh | None, job: Job) -> Outcome:
    if mesh is None:
        return work(job, Devices())
    devices = Devices(mesh.axis_names, mesh.size)
    arrays, skeleton = partition(job)

    def local(arrays: list[Array]) -> Outcome:
        return _move_lanes(work(combine(arrays, skeleton), devices), -1, 0)

    specs = jax.tree.map(lambda split: PartitionSpec(devices.axes if split else None), _LAYOUT)
    specs = jax.tree.map(lambda s: s if s[0] else PartitionSpec(), specs)
    mesh = Mesh(np.asarray(mesh.devices), mesh.axis_names)
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=PartitionSpec(), out_specs=specs, check_vma=False
    )
    return _move_lanes(spread(arrays), 0, -1)


def _move_lanes(outcome: Outcome, source: int, destination: int) -> Outcome:
    lanes, records = jax.tree.map(
        lambda x: jnp.moveaxis(x, source, destination), (outcome.state.lanes, outcome.records)
    )
    return Outcome(State(outcome.state.shared, lanes), records, outcome.steps)
