"""The compiled loop over a job's steps, on one device or on a mesh.

It runs from one step number to another, and those numbers are data. So a traced call, which takes
all its steps at once, and an eager one, which takes them in segments, share this one loop.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._backend import loops
from jaxmc._core.pytree import Pytree
from jaxmc._core.settings import standard_promotion
from jaxmc._run.devices import REPLICATED, Devices, on_each_device
from jaxmc._run.job import Carry, Job, Outcome, Schedule
from jaxmc._tracing.programs.compiling import compiled


class Limits(NamedTuple):
    """Where a segment stops, and the numbers of the `Schedule` that its steps read."""

    stop: Any
    total: Any
    first_kept: Any
    thin: Any

    @classmethod
    def until(cls, stop: int, schedule: Schedule) -> Self:
        return cls(
            stop=np.int32(stop),
            total=np.int32(schedule.steps),
            first_kept=np.int32(schedule.first_kept),
            thin=np.int32(schedule.thin),
        )


class Loop(Pytree):
    """A function that advances an `Outcome` to the stop that its `Limits` give."""

    job: Job
    mesh: Mesh | None
    _static = ("mesh",)

    def __call__(self, outcome: Outcome, limits: Limits) -> Outcome:
        with standard_promotion():
            if self.mesh is None:
                return _advance(Devices(), (self.job, limits), outcome)
            specs = _specs(outcome, self.mesh)
            return on_each_device(
                _advance, self.mesh, (self.job, limits), outcome, split_specs=specs, out_specs=specs
            )


@compiled
def initial_outcome(job: Job, *, rows: int, mesh: Mesh | None) -> Outcome:
    """The outcome before step 0, with room for so many `rows` of records."""

    def init(devices: Devices, job: Job, _: None = None) -> Outcome:
        # A weak type would differ from what a step returns, and compile the loop twice.
        carry = jax.tree.map(lambda x: jnp.array(x, x.dtype), job.init(devices))
        record = job.record_type(carry) if rows else None
        records = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), record)
        return Outcome(carry, records, steps=jnp.int32(0))

    if mesh is None:
        return init(Devices(), job)
    shapes = jax.eval_shape(lambda: init(Devices(), job))
    return on_each_device(init, mesh, job, out_specs=_specs(shapes, mesh))


def run_to_end(job: Job, schedule: Schedule, mesh: Mesh | None) -> Outcome:
    """All the steps, as one loop for each phase, inside a program that is being traced."""
    outcome = initial_outcome(job, rows=schedule.rows, mesh=mesh)
    for phase, end in enumerate(schedule.phase_ends):
        if phase > 0:
            # A loop that starts from a constant has a known length, and a GPU need not wait on it.
            outcome = outcome._replace(steps=jnp.int32(schedule.phase_starts[phase - 1]))
        loop = Loop(job=job.in_phase(phase), mesh=mesh)
        outcome = loop(outcome, Limits.until(end, schedule))
    return outcome


def _advance(devices: Devices, inputs: tuple[Job, Limits], outcome: Outcome) -> Outcome:
    job, limits = inputs

    def unfinished(outcome: Outcome) -> Array:
        return (outcome.steps < limits.stop) & jnp.logical_not(job.is_finished(outcome.carry))

    def step(outcome: Outcome) -> Outcome:
        index = outcome.steps
        carry, record = job.step(outcome.carry, index, devices)
        records = outcome.records
        if records is not None:
            # Each step overwrites its row, so the row's last step is the one kept.
            row = lax.div(jnp.maximum(index - limits.first_kept, 0), limits.thin)
            records = jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0), records, record
            )
        return Outcome(carry, records, steps=index + job.stride(index, devices))

    outcome = loops.while_loop(unfinished, step, outcome)
    return outcome._replace(steps=jnp.minimum(outcome.steps, limits.total))


def _specs(outcome: Outcome, mesh: Mesh) -> Any:
    """How an outcome lies on a mesh: chains and records are split along their last axes."""

    def split_last_axis(x: Array) -> PartitionSpec:
        return PartitionSpec(*[None] * (x.ndim - 1), mesh.axis_names)

    replicated: Any = REPLICATED
    return Outcome(
        carry=Carry(shared=replicated, chains=jax.tree.map(split_last_axis, outcome.carry.chains)),
        records=jax.tree.map(split_last_axis, outcome.records),
        steps=replicated,
    )
