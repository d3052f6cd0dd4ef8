"""A first derivative that JAX takes of the surrogate, as it would of ordinary code.

No Jacobian is formed, so this serves a model with many weights and many outputs. A run of one chunk
is differentiated as it is made, and its draws are evaluated once. A longer run goes over its chunks
again, in a sum that reverse mode can take in memory that hardly grows with their number.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmc._backend import loops
from jaxmc._core.checks import nan_if_invalid
from jaxmc._run.devices import Devices, sum_over_devices
from jaxmc._run.job import Outcome
from jaxmc._tracing.derivatives import rematerialized
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators import Estimate, Terms
from jaxmc.integration.derivatives._spec import DerivativeSpec, replace_inputs
from jaxmc.integration.derivatives._surrogate import (
    RunStatistics,
    evaluate_chunk,
    surrogate,
    surrogate_size,
    surrogate_sum,
)
from jaxmc.integration.stream._chunks import ceil_divide
from jaxmc.integration.stream._stream import Stream

_MOST_BRANCHES = 32  # a choice: of a node in the tree of sums, so that a few levels serve any run


class MeanJob(Protocol):
    """What the derivatives ask of the job `Averaging`."""

    stream: Stream
    gradient: str

    def finish(self, outcome: Outcome | None) -> tuple[Estimate, RunStatistics]: ...

    def finish_from_terms(self, terms: Terms) -> tuple[Estimate, RunStatistics]: ...


class RunWithTangent(NamedTuple):
    estimate: Estimate
    run: RunStatistics
    tangent: Array  # of the mean of the surrogate's rows


@compiled
def differentiate_directly(
    job: MeanJob,
    outcome: Outcome | None,
    inputs: list[Array],
    direction: list[Array],
    *,
    spec: DerivativeSpec,
    pathwise: bool,
) -> RunWithTangent:
    """The run, and its derivative at `inputs` in a `direction` of those that move."""
    stream = job.stream
    (moving,) = spec.moving_inputs

    def of_one_chunk(parameters: list[Array]) -> tuple[Array, tuple[Estimate, RunStatistics]]:
        index = jnp.int32(0)
        moved = replace_inputs(inputs, moving, parameters)
        chunk = evaluate_chunk(stream, index, moved, pathwise=pathwise)
        estimate, run = job.finish_from_terms(lax.stop_gradient(chunk.terms))
        return surrogate_sum(stream, run, index, chunk), (estimate, run)

    def of_many_chunks(parameters: list[Array]) -> tuple[Array, tuple[Estimate, RunStatistics]]:
        estimate, run = job.finish(outcome)
        moved = replace_inputs(inputs, moving, parameters)
        own_sum = functools.partial(_sum_over_chunks, pathwise=pathwise)
        return sum_over_devices(own_sum, spec.mesh, (stream, run, moved)), (estimate, run)

    mean = of_one_chunk if stream.chunks.length == 1 else of_many_chunks
    parameters = [jnp.asarray(inputs[i]) for i in moving]
    _, tangent, (estimate, run) = jax.jvp(mean, (parameters,), (direction,), has_aux=True)
    tangent = nan_if_invalid(tangent.astype(stream.info.dtype), run.is_sound)
    return RunWithTangent(estimate=estimate, run=run, tangent=tangent)


def _sum_over_chunks(
    devices: Devices, arguments: tuple[Stream, RunStatistics, list[Array]], *, pathwise: bool
) -> Array:
    """The sum of the surrogate over this device's chunks.

    Reverse mode needs loops of a known length, but a run with a tolerance ends where it will. So
    the sum is a tree over all the chunks that the run might have taken, and a branch that lies past
    its end is skipped. Each branch is checkpointed, so reverse mode computes a chunk again when it
    needs it, and keeps little for each level of the tree.
    """
    stream, run, inputs = arguments
    # A device's turn t is the chunk t × (the number of devices) + its rank.
    most_turns = ceil_divide(stream.chunks.length, devices.size)
    turns_taken = -(-_longest_in_batch(run.chunks_taken) // devices.size)
    levels = max(math.ceil(math.log(most_turns, _MOST_BRANCHES)), 1)
    branches = math.ceil(most_turns ** (1 / levels))
    zeros = jnp.zeros(surrogate_size(stream.info), stream.info.dtype)
    # A run of a fixed length has little to skip, and on an accelerator a test waits for the host.
    skips_branches = stream.chunks.fixed_per_step(devices.size) is None

    def leaf(turn: Array) -> Array:
        index = turn * devices.size + devices.rank
        share = surrogate(stream, run, index, inputs, pathwise=pathwise).astype(zeros.dtype)
        return jnp.where(index < run.chunks_taken, share, 0)

    def subtree(level: int, first_turn: Array) -> Array:
        """The sum of branches^level turns."""
        if level == 0:
            return leaf(first_turn)

        @rematerialized
        def branch(start: Array) -> Array:
            if not skips_branches:
                return subtree(level - 1, start)
            # Past the end of the longest runs, the number of a turn may overflow.
            is_needed = (start >= 0) & (start < turns_taken)
            return loops.cond(is_needed, lambda: subtree(level - 1, start), lambda: zeros)

        starts = first_turn + branches ** (level - 1) * jnp.arange(branches, dtype=jnp.int32)
        total, _ = loops.scan(lambda total, start: (total + branch(start), None), zeros, starts)
        return total

    return subtree(levels, jnp.int32(0))


@custom_vmap
def _longest_in_batch(chunks_taken: Array) -> Array:
    """Under `vmap`, one length for all the runs. With one each, no branch could be skipped."""
    return chunks_taken


@_longest_in_batch.def_vmap
def _longest_in_batch_vmap(size: int, in_batched: Any, chunks_taken: Array) -> tuple[Array, bool]:
    if in_batched[0]:
        chunks_taken = chunks_taken.max(0)
    return _longest_in_batch(chunks_taken), False
