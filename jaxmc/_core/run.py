"""The run loop behind estimates and chains: steps of a job, on one device or a mesh.

A traced call is one compiled loop. An eager call runs that same loop in short segments, and
between them shows progress, saves checkpoints and lets Ctrl-C through.
"""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core import loops
from jaxmc._core.checkpoint import Checkpoint
from jaxmc._core.compiling import combine, compiled, is_traced, partition
from jaxmc._core.hosts import Hosts
from jaxmc._core.job import Devices, Job, Outcome, Schedule, State
from jaxmc._core.progress import Progress

__all__ = ["Devices", "Job", "Outcome", "State", "run"]

_SEGMENT_SECONDS = 0.25
_MOST_GROWTH = 8  # from one segment to the next, since steps may grow costlier


def run(
    job: Job,
    steps: int,
    *,
    rows: int = 0,
    thin: int = 1,
    mesh: Mesh | None = None,
    progress: bool | None = False,
    checkpoint: Checkpoint | None = None,
) -> Outcome:
    """Take up to `steps` steps, and keep every `thin`-th record of the last `rows * thin`."""
    schedule, mesh = Schedule(steps, rows, thin), as_mesh(mesh)
    if steps >= 2**31:
        raise ValueError(f"A run takes fewer than 2^31 steps; got {steps}. Split it into several.")
    bar = Progress(progress, steps)
    traced = is_traced(job)
    check_eager(checkpoint, traced)
    if not traced and (steps > 1 or checkpoint is not None):
        with contextlib.closing(bar), checkpoint or contextlib.nullcontext():
            return _untyped(_run_in_segments(job, schedule, mesh, bar, checkpoint), mesh)
    return _untyped(_run_whole(job, schedule=schedule, mesh=mesh), mesh)


def check_eager(checkpoint: Any, traced: bool) -> None:
    if traced and checkpoint is not None:
        raise ValueError(
            "`checkpoint` needs an eager call, since a traced one cannot write files. Call it "
            "outside `jit`, `vmap` and `grad`: it is compiled inside already."
        )


def _untyped(outcome: Outcome, mesh: Mesh | None) -> Outcome:
    """Under explicit axes, whole on each device: each use of a split array needs annotations."""
    if mesh is None or not mesh.explicit_axes:
        return outcome
    return jax.sharding.reshard(outcome, PartitionSpec())


def as_mesh(mesh: Any) -> Mesh | None:
    """The mesh to run on: with automatic axes, unless the user has set it as the current one."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`; got {mesh!r}. For all devices, pass "
            '`jax.make_mesh((jax.device_count(),), ("devices",))`.'
        )
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return Mesh(mesh.devices, mesh.axis_names)
    if current != mesh.abstract_mesh:
        raise ValueError(
            f"`mesh` must be the one that `jax.set_mesh` has set, {current}; got {mesh}. Inside "
            "`shard_map`, leave `mesh` out."
        )
    return mesh


def _run_in_segments(
    job: Job, schedule: Schedule, mesh: Mesh | None, bar: Progress, checkpoint: Checkpoint | None
) -> Outcome:
    hosts = Hosts(mesh)
    outcome = _begin(job, rows=schedule.rows, mesh=mesh)
    if checkpoint is not None:
        outcome = checkpoint.resume(outcome, schedule, hosts)
    done, length = int(outcome.steps), 1
    with _deferred_interrupt(checkpoint is not None or hosts.several) as interrupt:
        while True:
            stop, began = min(done + length, schedule.steps), time.perf_counter()
            limits = np.array([stop, schedule.first_kept, schedule.thin], np.int32)
            outcome = _continue(outcome, job, limits, mesh=mesh)
            if is_traced(outcome):  # a function hid a tracer, as in a list that it reads
                return _run_whole(job, schedule=schedule, mesh=mesh)
            done = int(outcome.steps)
            over = done < stop or done == schedule.steps
            seconds, interrupted, due = hosts.greatest(
                time.perf_counter() - began, interrupt.is_set(), checkpoint and checkpoint.is_due
            )
            if checkpoint is not None and (over or interrupted or due):
                checkpoint.save(outcome, schedule, hosts)
            if interrupted:
                raise KeyboardInterrupt
            if hosts.leads:
                bar.show(done, functools.partial(job.describe, outcome.state))
            if over:
                return outcome
            length = max(1, int(length * min(_MOST_GROWTH, _SEGMENT_SECONDS / seconds)))


@contextlib.contextmanager
def _deferred_interrupt(wanted: bool) -> Iterator[threading.Event]:
    """Note a first Ctrl-C, so that the segment can end and be saved. A second one goes through."""
    pressed = threading.Event()
    if not (
        wanted
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    ):
        yield pressed
        return

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():  # during the last save
        raise KeyboardInterrupt


@compiled
def _run_whole(job: Job, *, schedule: Schedule, mesh: Mesh | None) -> Outcome:
    limits = np.array([schedule.steps, schedule.first_kept, schedule.thin], np.int32)
    outcome = _begin.__wrapped__(job, rows=schedule.rows, mesh=mesh)  # type: ignore[attr-defined]
    return _continue.__wrapped__(outcome, job, limits, mesh=mesh)  # type: ignore[attr-defined]


@compiled
def _begin(job: Job, *, rows: int, mesh: Mesh | None) -> Outcome:
    def start(devices: Devices, job: Job, _: None) -> Outcome:
        state, zero = job.start(devices), jnp.int32(0)
        record = jax.eval_shape(lambda s: job.step(s, zero, devices)[1], state) if rows else None
        records = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), record)
        # A weak type would differ from what a step returns, and compile the loop twice.
        return Outcome(jax.tree.map(lambda x: jnp.array(x, x.dtype), state), records, zero)

    return _spread(start, mesh, job, None)


@functools.partial(compiled, donate=True)
def _continue(outcome: Outcome, job: Job, limits: Any, *, mesh: Mesh | None) -> Outcome:
    return _spread(_advance, mesh, (job, limits), outcome)


def _advance(devices: Devices, inputs: tuple[Job, Array], outcome: Outcome) -> Outcome:
    job, (stop, first_kept, thin) = inputs

    def step(outcome: Outcome) -> Outcome:
        state, record = job.step(outcome.state, outcome.steps, devices)
        records = outcome.records
        if records is not None:
            # Each step overwrites its row, so the row's last step is the one kept.
            row = lax.div(jnp.maximum(outcome.steps - first_kept, 0), thin)
            records = jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0), records, record
            )
        return Outcome(state, records, outcome.steps + job.stride(outcome.steps, devices))

    def unfinished(outcome: Outcome) -> Array:
        return (outcome.steps < stop) & jnp.logical_not(job.finished(outcome.state))

    return loops.while_loop(unfinished, step, outcome)


def _spread(
    work: Callable[[Devices, Any, Any], Outcome], mesh: Mesh | None, inputs: Any, outcome: Any
) -> Outcome:
    """Run `work` on each device, with all of `inputs` and its own lanes of `outcome`."""
    if mesh is None:
        return work(Devices(), inputs, outcome)
    devices = Devices(mesh.axis_names, mesh.size)
    arrays, skeleton = partition(inputs)
    like = outcome or jax.eval_shape(lambda: work(Devices(), inputs, None))
    whole = PartitionSpec()
    lanes, records = jax.tree.map(
        lambda x: PartitionSpec(*[None] * (x.ndim - 1), devices.axes),
        (like.state.lanes, like.records),
    )
    layout = (State(whole, lanes), records, whole)
    spread = jax.shard_map(
        lambda arrays, parts: tuple(
            work(devices, combine(arrays, skeleton), parts and Outcome(*parts))
        ),
        mesh=mesh,
        in_specs=(whole, outcome and layout),
        out_specs=layout,
        check_vma=False,
    )
    parts: Any = spread(arrays, outcome and tuple(outcome))
    return Outcome(*parts)
