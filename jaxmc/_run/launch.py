"""From a job to its result.

An eager call runs in segments, between which the host can act. A traced call cannot stop, so it
is one program. JAX never differentiates the loop: the run sees its inputs as constants, and the
job then attaches the true derivatives to the result.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.status import reported
from jaxmc._run.checkpoint import Checkpoint
from jaxmc._run.devices import as_mesh
from jaxmc._run.identity import Identity
from jaxmc._run.job import Job, Outcome, Schedule
from jaxmc._run.loop import initial_outcome, run_to_end
from jaxmc._run.progress import Progress
from jaxmc._run.segments import phase_loops, run_in_segments
from jaxmc._tracing.derivatives import depending_on
from jaxmc._tracing.programs.compiling import compiled, is_traced
from jaxmc._tracing.programs.program import without_derivatives

_MOST_STEPS = 2**31 - 1  # they are counted in an int32


@allow_transfers_and_infs()
@auto_sharded
def launch(
    job: Job,
    identity: Callable[[], Identity],
    *,
    mesh: Mesh | None,
    progress: bool | None,
    checkpoint: Any,
) -> Any:
    """The job's result, with a warning if it is not ok.

    `identity` makes what a checkpoint knows the call by. The other arguments are the user's.
    """
    mesh = check_run_options(mesh, progress)
    schedule = job.schedule
    if schedule.steps > _MOST_STEPS:
        raise ValueError(
            f"A run takes fewer than 2^31 steps; got {schedule.steps}. Split it into several."
        )
    bar = Progress(progress, schedule.steps)

    if not is_traced(job):
        outcome = initial_outcome(job, rows=schedule.rows, mesh=mesh)
        loops = phase_loops(job, mesh, outcome)
        if not is_traced((outcome, loops)):  # a user's function may have closed over a tracer
            saves = None if checkpoint is None else Checkpoint(checkpoint, identity())
            with contextlib.closing(bar), saves or contextlib.nullcontext():
                outcome = run_in_segments(job, loops, outcome, mesh=mesh, bar=bar, checkpoint=saves)
            return reported(job.finalize(outcome))

    if checkpoint is not None:
        raise ValueError(
            "`checkpoint` needs an eager call, since a traced one cannot write files. Call it "
            "outside `jit`, `vmap` and `grad`: it is compiled inside already."
        )
    result, outcome, inputs = _run_as_one_program(job, schedule=schedule, mesh=mesh)
    return reported(job.attach_derivatives(result, outcome, inputs, mesh))


def check_run_options(mesh: Any, progress: Any) -> Mesh | None:
    """Check two of the user's arguments, and return the mesh to run on."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"`progress` must be True, False or None; got {progress!r}.")
    return as_mesh(mesh)


@compiled
def _run_as_one_program(
    job: Job, *, schedule: Schedule, mesh: Mesh | None
) -> tuple[Any, Outcome, Array]:
    """The first three arguments of `Job.attach_derivatives`."""

    def run() -> tuple[Any, Outcome]:
        outcome = run_to_end(job, schedule, mesh)
        return job.finalize(outcome), outcome

    (result, outcome), arrays_read = without_derivatives(run)
    return result, outcome, depending_on(arrays_read)
