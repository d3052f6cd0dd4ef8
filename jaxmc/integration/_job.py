"""An estimate as a job of the run loop: summarise chunks, merge them, and stop in time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.checks import poison
from jaxmc._core.elements import ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._run.job import Carry, Devices, Outcome
from jaxmc._run.loop import run_whole
from jaxmc._tracing.compiling import compiled, is_traced
from jaxmc.estimators import (
    FEWEST_HITS,
    Accumulator,
    Estimate,
    Estimator,
    Fit,
    conclude,
    half_width,
    rare_hits,
    ravel_like,
    write,
)
from jaxmc.integration._chunks import power_below
from jaxmc.integration._derivatives import differentiable, with_gradient_check
from jaxmc.integration._stream import Streaming
from jaxmc.integration._surrogate import Finished

_FEWEST_TO_STOP = 1000  # draws, for the error to be known well enough
_MISSED_ERRORS = 0.3  # a bias below this many standard errors leaves the interval sound
_POOLS, _FEWEST_POOLS = 2**14, 2**7  # of the accumulator's tail
_TAIL_ELEMENTS = 2**18  # not tuned to a platform, since a checkpoint holds the tail

_CAPPED = (
    "The run reached its cap `n` with an interval {:.3g} times too wide for the tolerance. Raise "
    "`n`, loosen `rtol` or `atol`, or try another `method`. A value near zero needs `atol`."
)
_MISSED = (
    "The proposal misses part of the target, which biases the estimate. Use a proposal that "
    "reaches wherever abs(f) × density is not zero. A log density must be -inf off its support."
)


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array


class Averaging(Streaming):
    """It carries the accumulator, and whether the tolerance has been met."""

    known: Tree  # the means of the controls
    tolerance: Tolerance | None
    gradient: str
    _static = ("gradient",)

    @property
    def estimator(self) -> Estimator:
        form, chunks = self.stream.form, self.stream.chunks
        outputs = form.values.size + form.controls.size
        pools = min(_POOLS, max(power_below(_TAIL_ELEMENTS / outputs), _FEWEST_POOLS), chunks.total)
        return Estimator(
            chunks.total,
            pools,
            form.self_normalized,
            form.weighted,
            chunks.paired,
            chunks.replicates,
        )

    @property
    def means(self) -> Array:
        """The known means of the controls, as one row."""
        form = self.stream.form
        if self.known is None:
            return jnp.zeros(0, form.dtype)
        return ravel_like("controls[1]", self.known, form.controls, form.dtype)

    def summarize(self, index: Array) -> Accumulator:
        """The accumulator of one chunk."""
        chunks, pools = self.stream.chunks, np.uint32(self.estimator.pools)
        # Even points fall in the same places in each chunk, so the tail's pools are staggered.
        before = index.astype(np.uint32) * np.uint32(chunks.draws)
        first = ((before + before // pools * np.uint32(0x9E3779B1)) % pools).astype(np.int32)
        return self.estimator.summarize(
            self.stream.terms(index),
            self.means,
            chunks.live(index),
            first if chunks.length > 1 else None,
        )

    def start(self, devices: Devices) -> Carry:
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
            done = reviewed & self._may_stop(total)
        return Carry({"accumulator": total, "done": done}), None

    def describe(self, carry: Carry) -> str:
        fit = jax.device_get(_fit(self, carry.shared["accumulator"]))
        return write(fit.value[0], fit.stderr[0])

    def conclude(self, outcome: Outcome) -> Estimate:
        return with_gradient_check(_judged(self, outcome.carry.shared["accumulator"]), np.True_)

    def at_once(self, mesh: Any) -> Estimate:
        if not is_traced(self):
            return with_gradient_check(_at_once(self, mesh=mesh)[0], np.True_)
        estimate, finished = _at_once(lax.stop_gradient(self), mesh=mesh)
        return differentiable(estimate, self.stream, finished, self.gradient, mesh)

    @property
    def valid(self) -> Array:
        valid = self.stream.integrand.valid()
        if self.tolerance is None:
            return valid
        rtol, atol = self.tolerance
        return valid & (rtol >= 0) & (atol >= 0) & (rtol + atol > 0) & jnp.isfinite(rtol + atol)

    def _excess(self, fit: Fit) -> Array:
        """The greatest ratio of an interval's half-width to its tolerance."""
        assert self.tolerance is not None
        rtol, atol = self.tolerance
        width = half_width(fit.value, fit.stderr, fit.freedom)
        return jnp.where(width == 0, 0, width / (atol + rtol * jnp.abs(fit.value))).max()

    def _may_stop(self, total: Accumulator) -> Array:
        moments = total.terms
        hits = rare_hits(self.estimator, moments, self.stream.form.values.are(bool)).min()
        enough = (hits >= FEWEST_HITS) & (moments.count.to_float(float) >= _FEWEST_TO_STOP)
        met = self._excess(self.estimator.fit(total, self.means)) <= 1
        return (enough & met) | ~jnp.isfinite(moments.centre).all() | ~self.valid

    def _misses(self, fit: Fit) -> Array:
        missed = self.stream.integrand.missed()
        if self.estimator.self_normalized:
            return missed
        rounding = np.finfo(fit.value.dtype).eps * jnp.abs(fit.value)
        return jnp.any(ravel(missed) > _MISSED_ERRORS * fit.stderr + rounding)


@compiled
def _at_once(job: Averaging, *, mesh: Any) -> tuple[Estimate, Finished]:
    if job.stream.chunks.length == 1:
        total, done = job.summarize(jnp.int32(0)), jnp.int32(1)
    else:
        outcome = run_whole(job, mesh)
        total, done = outcome.carry.shared["accumulator"], outcome.steps
    return _judged(job, total), Finished(total, _fit(job, total), done, job.means, job.valid)


@compiled
def _judged(job: Averaging, total: Accumulator) -> Estimate:
    # A function such as `x > 0` would turn the NaN of an invalid law into a plausible value.
    centre, squares = poison((total.terms.centre, total.terms.squares), job.valid)
    total = total._replace(terms=total.terms._replace(centre=centre, squares=squares))
    estimate = conclude(job.estimator, total, job.means, job.stream.form.values)
    checks, fit = estimate._checks, job.estimator.fit(total, job.means)
    if job.tolerance is not None:
        excess = job._excess(fit)
        checks += (Check(~(excess > 1), _CAPPED, excess),)
    if job.estimator.weighted:
        checks += (Check(~job._misses(fit), _MISSED),)
    return replace(estimate, _checks=checks)


@compiled
def _fit(job: Averaging, total: Accumulator) -> Fit:
    return job.estimator.fit(total, job.means)
