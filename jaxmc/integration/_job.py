"""An estimate as a job of the run loop: summarise chunks, merge them, and stop in time."""

from typing import Any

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
from jaxmc._tracing.compiling import compiled, compiled_unoptimized, is_traced
from jaxmc._tracing.reading import mark_continuous
from jaxmc.estimators import Accumulator, Estimate, Estimator, Terms, ravel_like, write
from jaxmc.integration._adaptive import Sightings
from jaxmc.integration._chunks import power_below
from jaxmc.integration._derivatives import differentiable, with_gradient_check
from jaxmc.integration._stream import Streaming
from jaxmc.integration._surrogate import Finished
from jaxmc.integration._verdict import Judge, Tolerance, judged

_POOLS, _FEWEST_POOLS = 2**14, 2**7  # of the accumulator's tail
_TAIL_ELEMENTS = 2**18  # not tuned to a platform, since a checkpoint holds the tail


class Averaging(Streaming):
    """It carries the accumulator, and whether the tolerance has been met."""

    known: Tree  # the means of the controls
    tolerance: Tolerance | None
    sightings: Sightings | None  # of an adaptive proposal
    gradient: str
    _static = ("gradient",)

    @property
    def estimator(self) -> Estimator:
        form, chunks = self.stream.form, self.stream.chunks
        outputs = form.values.size + form.controls.size
        pools = min(_POOLS, max(power_below(_TAIL_ELEMENTS / outputs), _FEWEST_POOLS), chunks.total)
        return Estimator(
            form.values,
            chunks.total,
            pools,
            form.self_normalized,
            form.weighted,
            chunks.paired,
            chunks.replicates,
            form.smoothness,
        )

    @property
    def means(self) -> Array:
        """The known means of the controls, as one row."""
        form = self.stream.form
        if self.known is None:
            return jnp.zeros(0, form.dtype)
        return ravel_like("controls[1]", self.known, form.controls, form.dtype)

    def summarize(self, index: Array, terms: Terms | None = None) -> Accumulator:
        """The accumulator of one chunk."""
        chunks, pools = self.stream.chunks, np.uint32(self.estimator.pools)
        # Even points fall in the same places in each chunk, so the tail's pools are staggered.
        before = index.astype(np.uint32) * np.uint32(chunks.draws)
        first = ((before + before // pools * np.uint32(0x9E3779B1)) % pools).astype(np.int32)
        return self.estimator.summarize(
            terms or self.stream.terms(index),
            self.means,
            chunks.live(index),
            first if chunks.length > 1 else None,
        )

    def init(self, devices: Devices) -> Carry:
        empty = jax.eval_shape(lambda: self.summarize(jnp.int32(0))).emptied()
        return Carry({"accumulator": empty, "done": jnp.array(False)})

    def limit(self, index: Array) -> Any:
        chunks = self.stream.chunks
        return chunks.length if self.tolerance is None else chunks.next_review(index)

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        def add(index: Array, total: Accumulator) -> Accumulator:
            return total.merge(self.summarize(index))

        total, done = carry.shared["accumulator"], carry.shared["done"]
        if devices.size == 1:
            total = self.fold(add, total, index, devices)
        else:
            parts = devices.gather_words(self.fold(add, total.emptied(), index, devices))
            total, _ = loops.scan(lambda total, part: (total.merge(part), None), total, parts)
        if self.tolerance is not None:
            reviewed = index + self.stride(index, devices) == self.limit(index)
            done = reviewed & _judge(self).may_stop(total)
        return Carry({"accumulator": total, "done": done}), None

    def describe(self, carry: Carry) -> str:
        fit = jax.device_get(judged(_judge(self), carry.shared["accumulator"])[1])
        return write(fit.value[0], fit.stderr[0])

    def finalize(self, outcome: Outcome) -> Estimate:
        estimate, _ = self.finish(outcome)
        # If this estimate is part of another's function, the run is not to be searched for jumps.
        return with_gradient_check(mark_continuous(estimate), np.True_)

    def attach_derivatives(
        self, result: Estimate, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Estimate:
        return differentiable(self, outcome, mesh)

    def finish(self, outcome: Outcome | None) -> tuple[Estimate, Finished]:
        """The estimate, and what its derivatives need. A run of one chunk needs no `outcome`."""
        if outcome is None:
            return _finish(*_summarize_only_chunk(self), chunks=jnp.int32(1))
        return _finish(_judge(self), outcome.carry.shared["accumulator"], outcome.steps)

    def finish_on(self, terms: Terms) -> tuple[Estimate, Finished]:
        """The same for a run of one chunk, whose terms are given."""
        return _finish(_judge(self), self.summarize(jnp.int32(0), terms), jnp.int32(1))


@allow_transfers_and_infs()
def estimate_of_one_chunk(job: Averaging) -> Estimate:
    """Such a run needs no loop. It is ordinary code, which is differentiated as it is made."""
    if is_traced(job):
        return differentiable(job, outcome=None, mesh=None)
    estimate, _ = job.finish(outcome=None)
    return with_gradient_check(estimate, np.True_)


@compiled_unoptimized
def _judge(job: Averaging) -> Judge:
    integrand = job.stream.integrand
    valid = integrand.valid() & (job.tolerance is None or job.tolerance.valid)
    return Judge(job.estimator, job.means, job.tolerance, valid, integrand.missed(), job.sightings)


@compiled
def _summarize_only_chunk(job: Averaging) -> tuple[Judge, Accumulator]:
    return _judge(job), job.summarize(jnp.int32(0))


def _finish(judge: Judge, total: Accumulator, chunks: Array) -> tuple[Estimate, Finished]:
    estimate, fit = judged(judge, total)
    return estimate, Finished(total, fit, chunks, judge.means, judge.valid)
