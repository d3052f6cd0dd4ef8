"""An eager run, in segments of about a quarter of a second.

Between two segments the host shows progress, saves a checkpoint and lets Ctrl-C through. Where a
segment ends has no effect on the result.
"""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jax.sharding import Mesh

from jaxmc._run.checkpoint import Checkpoint
from jaxmc._run.hosts import Hosts
from jaxmc._run.job import Job, Outcome
from jaxmc._run.loop import Limits, Loop
from jaxmc._run.progress import Progress
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.functions import partial_program
from jaxmc._tracing.programs.partition import holds_code

_SEGMENT_SECONDS = 0.25  # short enough for Ctrl-C, and long beside the cost of a dispatch
_MOST_GROWTH = 8  # from one segment to the next, since steps may grow costlier

Advance = Callable[[Outcome, Limits], Outcome]


def phase_loops(job: Job, mesh: Mesh | None, outcome: Outcome) -> list[Advance]:
    """The loop of each phase, in a form that no segment needs to trace again.

    A user's code in the job is traced here, once, which also shows any tracer that it hides.
    """
    schedule = job.schedule
    found: list[Advance] = []
    for phase in range(len(schedule.phase_ends)):
        loop: Advance = Loop(job=job.in_phase(phase), mesh=mesh)
        if holds_code(job):
            arguments = (outcome, Limits.until(0, schedule))
            loop = partial_program(lambda x, run: run(*x), arguments, loop, differentiable=False)
        found.append(loop)
    return found


def run_in_segments(
    job: Job,
    loops: list[Advance],
    outcome: Outcome,
    *,
    mesh: Mesh | None,
    bar: Progress,
    checkpoint: Checkpoint | None,
) -> Outcome:
    """The outcome at the end of the run, from the initial one or from a checkpoint's."""
    schedule = job.schedule
    hosts = Hosts(mesh)

    def has_enough(outcome: Outcome) -> bool:
        return int(outcome.steps) in schedule.reviews and job.has_enough(outcome)

    if checkpoint is not None:
        outcome = checkpoint.resume(outcome, schedule, hosts)
    if has_enough(outcome):
        return outcome

    done = int(outcome.steps)
    length = 1
    with _deferred_interrupt(checkpoint is not None or hosts.several) as interrupt:
        while True:
            phase = sum(start <= done for start in schedule.phase_starts)
            reviews_ahead = [review for review in schedule.reviews if review > done]
            stop = min(done + length, schedule.phase_ends[phase], *reviews_ahead)
            length = stop - done

            began = time.perf_counter()
            outcome = _run_segment(outcome, loops[phase], Limits.until(stop, schedule))
            done = int(outcome.steps)  # which waits for the devices
            seconds = time.perf_counter() - began
            is_over = done < stop or done == schedule.steps or has_enough(outcome)

            # All hosts must take the same decisions, or some would wait for ever.
            is_due = checkpoint is not None and checkpoint.is_due
            seconds, interrupted, due = hosts.greatest(seconds, interrupt.is_set(), is_due)
            if checkpoint is not None and (is_over or interrupted or due):
                checkpoint.save(outcome, schedule, hosts)
            if interrupted:
                raise KeyboardInterrupt
            if hosts.leads:
                bar.show(done, functools.partial(job.describe, outcome.carry))
            if is_over:
                return outcome

            growth = min(_SEGMENT_SECONDS / seconds, _MOST_GROWTH)
            length = max(1, int(length * growth))


@functools.partial(compiled, donate=True)
def _run_segment(outcome: Outcome, loop: Advance, limits: Limits) -> Outcome:
    return loop(outcome, limits)


@contextlib.contextmanager
def _deferred_interrupt(wanted: bool) -> Iterator[threading.Event]:
    """Note a first Ctrl-C, so that the segment can end and be saved. A second one goes through."""
    pressed = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    has_own_handler = signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    if not wanted or not in_main_thread or has_own_handler:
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
