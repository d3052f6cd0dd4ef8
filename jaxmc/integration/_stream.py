"""An estimate as a job of the run loop: summarise chunks, merge them, and stop in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.checks import poison
from jaxmc._core.compiling import compiled
from jaxmc._core.job import Devices, Job, State
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc.estimators._accumulator import Accumulator, Fit
from jaxmc.estimators._estimate import Estimate, half_width, write
from jaxmc.estimators._table import ravel_like
from jaxmc.estimators._verdict import FEWEST_HITS, conclude, rare_hits
from jaxmc.integration._model import Model

_FEWEST_TO_STOP = 1000  # draws, for the error to be known well enough
_MISSED_ERRORS = 0.3  # a bias below this many standard errors leaves the interval sound

_CAPPED = (
    "The run reached its cap `n` with an interval {:.3g} times too wide for the tolerance. Raise "
    "`n`, loosen `rtol` or `atol`, or try another `method`. A value near zero needs `atol`."
)
_MISSED = (
    "The proposal misses part of the target, which biases the estimate. Use a proposal that "
    "reaches wherever abs(f) × density is not zero. A log density must be -inf off its support."
)
_BIASED_GRADIENT = "A biased gradient was taken. The warning issued as it was traced says why."


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array


class Chunked(Job):
    """A job whose steps are the chunks of a model, dealt to the devices in turn."""

    model: Model

    def limit(self, index: Array) -> Any:
        """The chunk before which a step from `index` must end."""
        raise NotImplementedError

    def stride(self, index: Array, devices: Devices) -> Array:
        most = self.model.programs.chunks_in_step * devices.size
        return jnp.minimum(self.limit(index) - index, most)

    def fold(
        self, update: Callable[[Array, Tree], Tree], total: Tree, index: Array, devices: Devices
    ) -> Tree:
        """`total` updated by each of this device's chunks in the step from `index`."""
        own = (self.stride(index, devices) - devices.rank + devices.size - 1) // devices.size
        first = index + devices.rank
        return loops.fori_loop(
            np.int32(0), own, lambda turn, total: update(first + turn * devices.size, total), total
        )


class Averaging(Chunked):
    """Its shared state is the accumulator, and whether the tolerance has been met."""

    known: Tree
    tolerance: Tolerance | None

    def __init__(self, model: Model, known: Tree, tolerance: Tolerance | None) -> None:
        self.model, self.known, self.tolerance = model, known, tolerance

    @property
    def means(self) -> Array:
        """The known means of the controls, as one row."""
        programs = self.model.programs
        if self.known is None:
            return jnp.zeros(0, programs.dtype)
        return ravel_like("controls[1]", self.known, programs.control_elements, programs.dtype)

    def summarize(self, chunk: Array) -> Accumulator:
        plan, estimator = self.model.programs.plan, self.model.programs.estimator
        # Even points fall in the same places in each chunk, so the tail's lanes are staggered.
        before, lanes = chunk.astype(np.uint32) * np.uint32(plan.draws), np.uint32(estimator.lanes)
        first = ((before + before // lanes * np.uint32(0x9E3779B1)) % lanes).astype(np.int32)
        terms = self.model.chunk_terms(chunk)
        return estimator.summarize(
            terms, self.means, plan.live(chunk), first if plan.chunks > 1 else None
        )

    def start(self, devices: Devices) -> State:
        empty = jax.eval_shape(self.summarize, jnp.int32(0)).emptied()
        return State({"accumulator": empty, "done": jnp.array(False)})

    def limit(self, index: Array) -> Any:
        plan = self.model.programs.plan
        return plan.chunks if self.tolerance is None else plan.next_review(index)

    def step(self, state: State, index: Array, devices: Devices) -> tuple[State, None]:
        def add(chunk: Array, total: Accumulator) -> Accumulator:
            return total.merge(self.summarize(chunk))

        total = state.shared["accumulator"]
        if devices.size == 1:
            total = self.fold(add, total, index, devices)
        else:
            parts = _gathered(self.fold(add, total.emptied(), index, devices), devices)
            total, _ = loops.scan(lambda total, part: (total.merge(part), None), total, parts)
        done = state.shared["done"]
        if self.tolerance is not None:
            reviewed = index + self.stride(index, devices) == self.limit(index)
            done = reviewed & self._may_stop(total)
        return State({"accumulator": total, "done": done}), None

    def finished(self, state: State) -> Array:
        return state.shared["done"]

    def describe(self, state: State) -> str:
        fit = jax.device_get(_fit(self, state.shared["accumulator"]))
        return write(fit.value[0], fit.stderr[0])

    def _excess(self, fit: Fit) -> Array:
        """The greatest ratio of an interval's half-width to its tolerance."""
        assert self.tolerance is not None
        rtol, atol = self.tolerance
        width = half_width(fit.value, fit.stderr, fit.freedom)
        return jnp.where(width == 0, 0, width / (atol + rtol * jnp.abs(fit.value))).max()

    def _may_stop(self, total: Accumulator) -> Array:
        programs, moments = self.model.programs, total.terms
        hits = rare_hits(programs.estimator, moments, programs.elements.is_event).min()
        enough = (hits >= FEWEST_HITS) & (moments.count.to_float(float) >= _FEWEST_TO_STOP)
        met = self._excess(programs.estimator.fit(total, self.means)) <= 1
        return (enough & met) | ~jnp.isfinite(moments.centre).all() | ~self.valid

    @property
    def valid(self) -> Array:
        valid = self.model.programs.valid(self.model.inputs)
        if self.tolerance is None:
            return valid
        rtol, atol = self.tolerance
        return valid & (rtol >= 0) & (atol >= 0) & (rtol + atol > 0) & jnp.isfinite(rtol + atol)

    def conclude(self, total: Accumulator) -> Estimate:
        programs, moments = self.model.programs, total.terms
        # A function such as `x > 0` would turn the NaN of an invalid law into a plausible value.
        spoiled = poison((moments.centre, moments.squares), self.valid)
        total = total._replace(terms=moments._replace(centre=spoiled[0], squares=spoiled[1]))
        estimate = conclude(programs.estimator, total, self.means, programs.elements)
        checks, fit = estimate._checks, programs.estimator.fit(total, self.means)
        if self.tolerance is not None:
            excess = self._excess(fit)
            checks += (Check(~(excess > 1), _CAPPED, excess),)
        if programs.weighted:
            checks += (Check(~self._misses(estimate), _MISSED),)
        return replace(estimate, _checks=(*checks, Check(True, _BIASED_GRADIENT)))

    def _misses(self, estimate: Any) -> Array:
        programs = self.model.programs
        missed, rounding = programs.missed(self.model.inputs), np.finfo(programs.dtype).eps
        if programs.estimator.self_normalized:
            return missed
        leaves = zip(*map(jax.tree.leaves, (missed, estimate.value, estimate.stderr)), strict=True)
        flags = [x > _MISSED_ERRORS * error + rounding * abs(value) for x, value, error in leaves]
        return jnp.stack([x.any() for x in flags]).any()


@compiled
def _fit(job: Averaging, total: Accumulator) -> Fit:
    return job.model.programs.estimator.fit(total, job.means)


def _gathered(tree: Tree, devices: Devices) -> Tree:
    """`devices.gather` in one message, since between hosts each one costs more than a chunk."""
    leaves, structure = jax.tree.flatten(tree)
    words = [lax.bitcast_convert_type(x, np.uint32) for x in leaves]
    message = devices.gather(jnp.concatenate([x.ravel() for x in words]))
    parts = jnp.split(message, np.cumsum([x.size for x in words])[:-1].tolist(), axis=1)
    return jax.tree.unflatten(
        structure,
        (
            lax.bitcast_convert_type(part.reshape(devices.size, *word.shape), x.dtype)
            for part, word, x in zip(parts, words, leaves, strict=True)
        ),
    )
