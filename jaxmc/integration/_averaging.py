"""An estimate as a job of the run loop: summarise each chunk, merge, and stop in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend import loops
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Outcome
from jaxmc._tracing.marks import mark_continuous
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized, is_traced
from jaxmc.estimators import Accumulator, Estimate, Estimator, Terms, format_estimate, ravel_like
from jaxmc.integration._verdict import ProblemSummary, Tolerance, may_stop, reach_verdict
from jaxmc.integration.adaptive._check import LearningRecord
from jaxmc.integration.derivatives._rule import differentiable_estimate, with_gradient_check
from jaxmc.integration.derivatives._surrogate import RunStatistics
from jaxmc.integration.stream._chunk_job import ChunkJob
from jaxmc.integration.stream._chunks import power_below

# The accumulator keeps the largest term in each of so many pools. These are choices, and do not
# depend on the platform, since a checkpoint holds the pools.
_MOST_POOLS = 2**14
_FEWEST_POOLS = 2**7
_POOLS_OF_ALL_OUTPUTS = 2**18
_GOLDEN_RATIO_WORD = 0x9E3779B1  # about 2^32 over the golden ratio, whose multiples spread evenly


class AveragingState(NamedTuple):
    accumulator: Accumulator
    done: Array  # whether the tolerance has been met


class Averaging(ChunkJob):
    """The job of `expect`, `integrate` and `simulate`."""

    known_means: Tree  # of the controls, as the user gave them
    tolerance: Tolerance | None
    learning: LearningRecord | None  # of an adaptive proposal
    gradient: str  # the user's option
    _static = ("gradient",)

    def init(self, devices: Devices) -> Carry:
        empty = jax.eval_shape(lambda: self.summarize_chunk(jnp.int32(0))).empty_like()
        return Carry(shared=AveragingState(accumulator=empty, done=jnp.array(False)))

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        def add_chunk(chunk: Array, total: Accumulator) -> Accumulator:
            return total.merge(self.summarize_chunk(chunk))

        total, done = carry.shared
        if devices.size == 1:
            total = self.accumulate(add_chunk, total, index, devices)
        else:
            # Every device merges all the parts in the same order, so all hold the same total.
            own_part = self.accumulate(add_chunk, total.empty_like(), index, devices)
            parts = devices.gather_words(own_part)
            total, _ = loops.scan(lambda total, part: (total.merge(part), None), total, parts)

        if self.tolerance is not None:
            # These reviews are inside the loop. The host's, in `Schedule.reviews`, are not used.
            is_review = index + self.stride(index, devices) == self.next_stop(index)
            done = is_review & may_stop(_summarize_problem(self), total)
        return Carry(shared=AveragingState(accumulator=total, done=done)), None

    def finalize(self, outcome: Outcome) -> Estimate:
        estimate, _ = self.finish(outcome)
        # If this estimate is part of another's function, the run is not to be searched for jumps.
        return with_gradient_check(mark_continuous(estimate), is_unbiased=np.True_)

    def attach_derivatives(
        self, result: Estimate, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Estimate:
        # The rule makes the estimate again from `outcome`, with the statistics that it needs.
        return differentiable_estimate(self, outcome, mesh)

    def next_stop(self, index: Array) -> Array | int:
        if self.tolerance is None:
            return self.stream.chunks.length
        return self.stream.chunks.next_review(index)

    def describe(self, carry: Carry) -> str:
        _, fit = reach_verdict(_summarize_problem(self), carry.shared.accumulator)
        fit = jax.device_get(fit)
        return format_estimate(fit.value[0], fit.stderr[0])

    @property
    def estimator(self) -> Estimator:
        info = self.stream.info
        chunks = self.stream.chunks
        pools = max(power_below(_POOLS_OF_ALL_OUTPUTS / info.outputs), _FEWEST_POOLS)
        return Estimator(
            values=info.values,
            most_draws=chunks.total_draws,
            pools=min(pools, _MOST_POOLS, chunks.total_draws),
            self_normalized=info.self_normalized,
            weighted=info.weighted,
            paired=chunks.paired,
            replicates=chunks.replicates,
            smoothness=info.smoothness,
        )

    @property
    def control_means(self) -> Array:
        """The known means of the controls, as one row."""
        info = self.stream.info
        if self.known_means is None:
            return jnp.zeros(0, info.dtype)
        return ravel_like("controls[1]", self.known_means, info.controls, info.dtype)

    def summarize_chunk(self, index: Array, terms: Terms | None = None) -> Accumulator:
        """The accumulator of one chunk. Its `terms` are computed here unless they are given."""
        if terms is None:
            terms = self.stream.terms(index)
        live = self.stream.chunks.live(index)
        return self.estimator.summarize(terms, self.control_means, live, self._first_pool(index))

    def _first_pool(self, index: Array) -> Array | None:
        """The pool of the accumulator's tail that takes the first draw of a chunk."""
        chunks = self.stream.chunks
        if chunks.length == 1:
            return None
        pools = np.uint32(self.estimator.pools)
        draws_before = index.astype(np.uint32) * np.uint32(chunks.draws_per_chunk)
        # Even points are extreme at the same places in each chunk, where they would share a pool.
        # So each pass over the pools starts at another.
        stagger = draws_before // pools * np.uint32(_GOLDEN_RATIO_WORD)
        return ((draws_before + stagger) % pools).astype(np.int32)

    def finish(self, outcome: Outcome | None) -> tuple[Estimate, RunStatistics]:
        """The estimate, and what its derivatives need. A run of one chunk needs no `outcome`."""
        if outcome is None:
            problem, total = _summarize_only_chunk(self)
            return _conclude(problem, total, chunks_taken=jnp.int32(1))
        total = outcome.carry.shared.accumulator
        return _conclude(_summarize_problem(self), total, chunks_taken=outcome.steps)

    def finish_from_terms(self, terms: Terms) -> tuple[Estimate, RunStatistics]:
        """`finish`, for a run of one chunk whose terms have been computed already."""
        total = self.summarize_chunk(jnp.int32(0), terms)
        return _conclude(_summarize_problem(self), total, chunks_taken=jnp.int32(1))


@allow_transfers_and_infs()
def estimate_of_one_chunk(job: Averaging) -> Estimate:
    """Such a run needs no loop. It is ordinary code, which is differentiated as it is made."""
    if is_traced(job):
        return differentiable_estimate(job, outcome=None, mesh=None)
    estimate, _ = job.finish(outcome=None)
    return with_gradient_check(estimate, is_unbiased=np.True_)


@compiled_unoptimized
def _summarize_problem(job: Averaging) -> ProblemSummary:
    integrand = job.stream.integrand
    valid = integrand.valid()
    if job.tolerance is not None:
        valid &= job.tolerance.valid
    return ProblemSummary(
        estimator=job.estimator,
        control_means=job.control_means,
        tolerance=job.tolerance,
        valid=valid,
        missed=integrand.missed(),
        learning=job.learning,
    )


@compiled
def _summarize_only_chunk(job: Averaging) -> tuple[ProblemSummary, Accumulator]:
    """All that depends on the user's function, as one program."""
    return _summarize_problem(job), job.summarize_chunk(jnp.int32(0))


def _conclude(
    problem: ProblemSummary, total: Accumulator, *, chunks_taken: Array
) -> tuple[Estimate, RunStatistics]:
    estimate, fit = reach_verdict(problem, total)
    statistics = RunStatistics(
        accumulator=total,
        fit=fit,
        chunks_taken=chunks_taken,
        control_means=problem.control_means,
        valid=problem.valid,
    )
    return estimate, statistics
