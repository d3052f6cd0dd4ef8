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
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core import loops
from jaxmc._core.placement import placed
from jaxmc._core.pytree import Pytree
from jaxmc._core.status import reported
from jaxmc._core.types import on_purpose, usual_promotion
from jaxmc._run.checkpoint import Checkpoint
from jaxmc._run.hosts import Hosts
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Devices, Job, Outcome
from jaxmc._run.progress import Progress
from jaxmc._tracing.compiling import combine, compiled, holds_code, is_traced, partition
from jaxmc._tracing.functions import partial_program

_SEGMENT_SECONDS = 0.25
_MOST_GROWTH = 8  # from one segment to the next, since steps may grow costlier


@on_purpose()
@placed
def launch(
    job: Job,
    identity: Callable[[], Identity],
    *,
    mesh: Mesh | None,
    progress: bool | None,
    checkpoint: Any,
) -> Any:
    """The job's result, with a warning if it is not ok. `identity` is what a checkpoint knows."""
    mesh, steps = as_mesh(mesh), job.schedule.steps
    if steps >= 2**31:
        raise ValueError(f"A run takes fewer than 2^31 steps; got {steps}. Split it into several.")
    bar = Progress(progress, steps)
    if not is_traced(job) and (steps > 1 or checkpoint is not None):
        outcome = _begin(job, mesh=mesh)
        segments = [(_segment(stage, mesh, outcome), end) for stage, end in job.stages]
        if not is_traced((outcome, segments)):
            saves = None if checkpoint is None else Checkpoint(checkpoint, identity())
            with contextlib.closing(bar), saves or contextlib.nullcontext():
                outcome = _run_in_segments(job, segments, outcome, mesh, bar, saves)
            return reported(job.conclude(outcome))
    if checkpoint is not None:
        raise ValueError(
            "`checkpoint` needs an eager call, since a traced one cannot write files. Call it "
            "outside `jit`, `vmap` and `grad`: it is compiled inside already."
        )
    return reported(job.at_once(mesh))


def run_whole(job: Job, mesh: Mesh | None) -> Outcome:
    """All the steps as one loop for each stage, for a caller that is being traced."""
    *earlier, (last, steps) = job.stages
    outcome = _begin(job, mesh=mesh)
    for stage, end in earlier:
        # A loop that starts from a constant has a known length, and a GPU need not wait on it.
        outcome = _Segment(stage, mesh)(outcome, job.schedule.until(end))
        outcome = outcome._replace(steps=jnp.int32(end))
    return _Segment(last, mesh)(outcome, job.schedule.until(steps))


def sum_over_devices(
    work: Callable[[Devices, Any], Array], mesh: Mesh | None, inputs: Any
) -> Array:
    """The sum of what `work` gives on each device, from all of `inputs`. It has derivatives."""
    if mesh is None:
        return work(Devices(), inputs)
    devices, (arrays, skeleton) = Devices(mesh.axis_names, mesh.size), partition(inputs)
    return jax.shard_map(
        lambda arrays: devices.sum(work(devices, combine(arrays, skeleton))),
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(arrays)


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


def _segment(job: Job, mesh: Mesh | None, outcome: Outcome) -> Callable[..., Outcome]:
    """A user's code is traced once for all segments, which also shows any hidden tracer."""
    segment, inputs = _Segment(job, mesh), (outcome, job.schedule.until(0))
    if not holds_code(job):
        return segment
    return partial_program(lambda x, run: run(*x), inputs, segment, differentiable=False)


def _run_in_segments(
    job: Job,
    segments: list[tuple[Callable[..., Outcome], int]],
    outcome: Outcome,
    mesh: Mesh | None,
    bar: Progress,
    checkpoint: Checkpoint | None,
) -> Outcome:
    schedule, hosts = job.schedule, Hosts(mesh)

    def has_enough() -> bool:
        return done in job.looks and job.enough(outcome)

    if checkpoint is not None:
        outcome = checkpoint.resume(outcome, schedule, hosts)
    done, length = int(outcome.steps), 1
    if has_enough():
        return outcome
    with _deferred_interrupt(checkpoint is not None or hosts.several) as interrupt:
        while True:
            segment, end = next((x for x in segments if done < x[1]), segments[-1])
            stop = min(done + length, end, *(x for x in job.looks if x > done))
            taken, began = stop - done, time.perf_counter()
            outcome = _continue(outcome, segment, schedule.until(stop))
            done, seconds = int(outcome.steps), time.perf_counter() - began
            over = done < stop or done == schedule.steps or has_enough()
            seconds, interrupted, due = hosts.greatest(
                seconds, interrupt.is_set(), checkpoint and checkpoint.is_due
            )
            if checkpoint is not None and (over or interrupted or due):
                checkpoint.save(outcome, schedule, hosts)
            if interrupted:
                raise KeyboardInterrupt
            if hosts.leads:
                bar.show(done, functools.partial(job.describe, outcome.carry))
            if over:
                return outcome
            length = max(1, int(taken * min(_MOST_GROWTH, _SEGMENT_SECONDS / seconds)))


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
def _begin(job: Job, *, mesh: Mesh | None) -> Outcome:
    def start(devices: Devices, job: Job, _: None) -> Outcome:
        carry, zero, rows = job.start(devices), jnp.int32(0), job.schedule.rows
        record = jax.eval_shape(lambda x: job.step(x, zero, devices)[1], carry) if rows else None
        records = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), record)
        # A weak type would differ from what a step returns, and compile the loop twice.
        return Outcome(jax.tree.map(lambda x: jnp.array(x, x.dtype), carry), records, zero)

    return _spread(start, mesh, job, None)


class _Segment(Pytree):
    """The steps of a job, up to the limits that `Schedule.until` gives."""

    job: Job
    mesh: Mesh | None
    _static = ("mesh",)

    def __call__(self, outcome: Outcome, limits: Any) -> Outcome:
        with usual_promotion():
            return _spread(_advance, self.mesh, (self.job, limits), outcome)


@functools.partial(compiled, donate=True)
def _continue(outcome: Outcome, segment: Callable[..., Outcome], limits: Any) -> Outcome:
    return segment(outcome, limits)


def _advance(devices: Devices, inputs: tuple[Job, Array], outcome: Outcome) -> Outcome:
    job, (stop, first_kept, thin) = inputs

    def step(outcome: Outcome) -> Outcome:
        carry, record = job.step(outcome.carry, outcome.steps, devices)
        records = outcome.records
        if records is not None:
            # Each step overwrites its row, so the row's last step is the one kept.
            row = lax.div(jnp.maximum(outcome.steps - first_kept, 0), thin)
            records = jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, row, 0), records, record
            )
        return Outcome(carry, records, outcome.steps + job.stride(outcome.steps, devices))

    def unfinished(outcome: Outcome) -> Array:
        return (outcome.steps < stop) & jnp.logical_not(job.finished(outcome.carry))

    outcome = loops.while_loop(unfinished, step, outcome)
    return outcome._replace(steps=jnp.minimum(outcome.steps, job.schedule.steps))


def _spread(
    work: Callable[[Devices, Any, Any], Outcome], mesh: Mesh | None, inputs: Any, outcome: Any
) -> Outcome:
    """Run `work` on each device, with all of `inputs` and its own chains of `outcome`."""
    if mesh is None:
        return work(Devices(), inputs, outcome)
    devices = Devices(mesh.axis_names, mesh.size)
    arrays, skeleton = partition(inputs)
    like = outcome or jax.eval_shape(lambda: work(Devices(), inputs, None))
    whole = PartitionSpec()
    chains, records = jax.tree.map(
        lambda x: PartitionSpec(*[None] * (x.ndim - 1), devices.axes),
        (like.carry.chains, like.records),
    )
    layout = (Carry(whole, chains), records, whole)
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
