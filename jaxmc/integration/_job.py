"""An estimate as a job of the run loop: summarise chunks, merge them, and stop in time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
    Terms,
    conclude,
    half_width,
    ravel_like,
    write,
)
from jaxmc.integration._chunks import power_below
from jaxmc.integration._derivatives import differentiable, with_gradient_check
from jaxmc.integration._stream import Streaming
from jaxmc.integration._surrogate import Finished

_FEWEST_TO_STOP = 1000  # draws, for the error to be known well enough
_MISSED_ERRORS = 0.3  # a bias below this many standard errors leaves the interval sound
_LARGEST_SHARE, _ROOM = 0.15, 1 / 8  # one draw's share of the variance; of the tolerance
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
        if is_traced(self):
            return differentiable(self, mesh)
        return _eagerly(self, mesh=mesh)

    def run(self, mesh: Any) -> tuple[Estimate, Finished]:
        """The whole run as one call, with no derivative rule."""
        return _run(self, mesh=mesh)

    def run_on(self, terms: Terms) -> tuple[Estimate, Finished]:
        """The same for a run of one chunk, whose terms are given."""
        return _finish(self, self.summarize(jnp.int32(0), terms), jnp.int32(1))

    @property
    def valid(self) -> Array:
        valid = self.stream.integrand.valid()
        if self.tolerance is None:
            return valid
        rtol, atol = self.tolerance
        return valid & (rtol >= 0) & (atol >= 0) & (rtol + atol > 0) & jnp.isfinite(rtol + atol)

    def _excess(self, fit: Fit) -> Array:
        """The ratio of each interval's half-width to its tolerance."""
        assert self.tolerance is not None
        rtol, atol = self.tolerance
        width = half_width(fit.value, fit.stderr, fit.freedom)
        return jnp.where(width == 0, 0, width / (atol + rtol * jnp.abs(fit.value)))

    @property
    def _has_atol(self) -> Any:
        return self.tolerance is not None and self.tolerance.atol > 0

    def _may_stop(self, total: Accumulator) -> Array:
        moments, estimator = total.terms, self.estimator
        excess, hits = self._excess(estimator.fit(total, self.means)), estimator.rare_hits(moments)
        bounded = (hits < FEWEST_HITS) & self._has_atol & estimator.is_probability
        # An error that rests on a few draws is not believed until it has room to spare.
        squares = moments.squares[len(moments.factor) :]
        few = moments.tail[0].max(-1) ** 2 > _LARGEST_SHARE * squares
        met = (hits >= FEWEST_HITS) & (excess <= jnp.where(few, _ROOM, 1))
        met = jnp.all(met | (bounded & (excess <= 1)))
        enough = moments.count.to_float(float) >= _FEWEST_TO_STOP
        return (enough & met) | ~jnp.isfinite(moments.centre).all() | ~self.valid

    def _coverage_check(self, fit: Fit) -> Check:
        anywhere, missed = self.stream.integrand.missed()
        if self.estimator.self_normalized:
            return Check(~anywhere, _MISSED)
        rounding = np.finfo(fit.value.dtype).eps * jnp.abs(fit.value)
        biased = ravel(missed) > _MISSED_ERRORS * fit.stderr + rounding
        return Check.of_each(self.estimator.values, "value", ~biased, _MISSED)


@compiled
def _run(job: Averaging, *, mesh: Any) -> tuple[Estimate, Finished]:
    if job.stream.chunks.length == 1:
        return job.run_on(job.stream.terms(jnp.int32(0)))
    outcome = run_whole(job, mesh)
    return _finish(job, outcome.carry.shared["accumulator"], outcome.steps)


@compiled
def _eagerly(job: Averaging, *, mesh: Any) -> Estimate:
    return with_gradient_check(job.run(mesh)[0], np.True_)


def _finish(job: Averaging, total: Accumulator, chunks: Array) -> tuple[Estimate, Finished]:
    return _judged(job, total), Finished(total, _fit(job, total), chunks, job.means, job.valid)


@compiled
def _judged(job: Averaging, total: Accumulator) -> Estimate:
    # A function such as `x > 0` would turn the NaN of an invalid law into a plausible value.
    centre, squares = poison((total.terms.centre, total.terms.squares), job.valid)
    total = total._replace(terms=total.terms._replace(centre=centre, squares=squares))
    estimate = conclude(job.estimator, total, job.means, bounds_suffice=job._has_atol)
    checks, fit = estimate._checks, _fit(job, total)
    if job.tolerance is not None:
        excess = job._excess(fit)
        checks += (Check.of_each(job.estimator.values, "value", ~(excess > 1), _CAPPED, excess),)
    if job.estimator.weighted:
        checks += (job._coverage_check(fit),)
    return replace(estimate, _checks=checks)


@compiled
def _fit(job: Averaging, total: Accumulator) -> Fit:
    return job.estimator.fit(total, job.means)
