"""`proposal="adaptive"`: an integrand whose points pass through a map that was learned for it.

The map is frozen before the run, and learned from other points, so the estimate is unbiased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import is_function
from jaxmc._core.elements import as_columns
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.unrolling import unrolled
from jaxmc.estimators import Accumulator, Count, Estimator, Fit, times_power_of_two
from jaxmc.integration._chunks import Chunks, fitting_chunk, power_below
from jaxmc.integration._integrand import Form, Integrand, check_method, check_uniforms
from jaxmc.integration._learning import Landmarks, Rounds, learn
from jaxmc.integration._warp import Warp

_FEWEST_POINTS, _USUAL_POINTS, _MOST_POINTS = 2**5, 2**14, 2**18  # in a round
_MOST_ROUNDS, _ROUND_ELEMENTS = 12, 2**23
_LEAST_N = 32 * _FEWEST_POINTS
_LOST_ERRORS = 2.0

_LOST = (
    "While the adaptive proposal was being learned, it met large values in a region that the run "
    "then missed, so the estimate may be short by {:.2g} or more. Raise `n`, or split the range "
    "so that each part has one peak, or pass a `proposal` of your own, such as a `mc.Mixture`."
)


def is_adaptive(proposal: Any, dist: Any) -> bool:
    if not isinstance(proposal, str):
        return False
    if proposal != "adaptive":
        raise ValueError(f'`proposal` must be a distribution or "adaptive"; got {proposal!r}.')
    if is_function(dist):
        raise TypeError(
            '`proposal="adaptive"` reshapes the draws of a law, so `dist` must be a distribution; '
            f"got the function {dist!r}. For a log density, pass a distribution as `proposal`, or "
            "use `mc.smc`."
        )
    return True


class Adapted(Integrand):
    """Each draw is a pair: one of the law's values, and the weight that the map gives it."""

    warp: Warp
    finite: Array  # whether all values were, while the map was learned

    @property
    def draw_type(self) -> Tree:
        return super().draw_type, jax.ShapeDtypeStruct((), self.warp.widths.dtype)

    def for_method(self, method: str) -> Integrand:
        check_method(self.law, method)
        return self  # the map belongs to the uniforms that it was learned on

    def draw(self, chunks: Chunks | None = None, index: Any = None) -> Tree:
        if chunks is None:
            return super().draw(), jnp.ones((), self.warp.widths.dtype)
        return _draw(self.key, self.law, self.warp, index, chunks=chunks)

    def values(self, x: Tree) -> Tree:
        return _weighed(super().values(x[0]), x[1])

    def controls(self, x: Tree) -> Tree:
        return _weighed(super().controls(x[0]), x[1])

    def log_law(self, x: Tree) -> Array | None:
        return super().log_law(x[0])

    def score(self, x: Tree) -> Array | None:
        return super().score(x[0])

    def baseline_share(self, x: Tree) -> Array:
        """w / E[w²] is the best multiple of the weight w when the terms are nearly equal."""
        return x[1] / jnp.prod(self.warp.bins * jnp.sum(self.warp.widths**2, 1))

    def valid(self) -> Array:
        return super().valid() & self.finite


def _weighed(values: Tree, weight: Array) -> Tree:
    return jax.tree.map(lambda y: y * weight, values)


@compiled
def _draw(key: Array, law: Any, warp: Warp, index: Any, *, chunks: Chunks) -> Tree:
    def even() -> Array:
        return chunks.uniforms(Bits.from_key(key), index, law._dimension, law._dtype).signed()

    tails = fusion.materialize(even)
    weights = warp.stretches(warp.bin_of(tails)).prod(-1)
    draws = law._draw_from(Uniforms.from_signed(fusion.materialize(lambda: warp.image(tails))))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), (draws, weights))


class Sightings(NamedTuple):
    """What the learning leaves for the verdict. Each array is `[landmarks, outputs]`."""

    terms: Array  # the size that each landmark's term would have in the run
    shares: Array  # of the integral, that each stood for in its own round
    count: Count  # type: ignore[assignment]

    def check(self, estimator: Estimator, total: Accumulator, fit: Fit) -> Check:
        """Whether the regions whose terms are well above the run's hold too little to matter."""
        moments = total.terms
        reach = moments.tail[-1].max(-1).astype(fit.value.dtype) * (1 + estimator.paired)
        largest = abs(fit.value) + times_power_of_two(
            reach, moments.exponent[len(moments.factor) :]
        )
        lost = jnp.sum(self.shares, 0, where=self.terms > 2 * largest)
        passed = ~(lost > _LOST_ERRORS * fit.stderr)
        return Check.of_each(estimator.values, "value", passed, _LOST, lost)


def _rounds(integrand: Integrand, n: int, stops_early: bool) -> Rounds:
    """The part of `n` that is spent on learning, which is at most a quarter."""
    check_uniforms(integrand.law, '`proposal="adaptive"`', "Leave `proposal` out")
    if n < _LEAST_N:
        raise ValueError(
            f'`n` must be at least {_LEAST_N:,} for `proposal="adaptive"` to learn from; got {n}.'
        )
    form = integrand.form()
    law: Any = integrand.law
    width = max(law._dimension, form.values.size + form.controls.size)
    wanted = _USUAL_POINTS / 2 if stops_early else np.clip(n / 256, _USUAL_POINTS, _MOST_POINTS)
    points = max(power_below(min(n / 32, wanted, _ROUND_ELEMENTS / width)), _FEWEST_POINTS)
    return Rounds(min(_MOST_ROUNDS, n // (4 * points)), points)


def adapted(integrand: Integrand, n: int, stops_early: bool) -> tuple[Integrand, int, Sightings]:
    """The integrand with its map, what is left of `n`, and what the verdict needs."""
    rounds = _rounds(integrand, n, stops_early)
    integrand = integrand.for_method("sobol")  # with the axes that matter most kept apart
    found = _learned(integrand, form=integrand.form(), rounds=rounds)
    warp, finite, sightings = lax.stop_gradient(found)
    drawn = replace(object.__new__(Adapted), **vars(integrand), warp=warp, finite=finite)
    return drawn, n - rounds.evaluations, sightings


@compiled
def _learned(integrand: Integrand, *, form: Form, rounds: Rounds) -> tuple[Warp, Array, Sightings]:
    integrand = lax.stop_gradient(integrand)
    law: Any = integrand.law
    costs = form.largest_array, form.operations
    chunk = min(
        fitting_chunk(2**30, *costs, stepped=form.stepped, stops_early=False), rounds.points
    )

    def table(tails: Array) -> Array:
        # The controls are served too, or their weighted values could have heavy tails.
        each = jax.vmap(unrolled(lambda x: (integrand.values(x), integrand.controls(x))))
        return as_columns(each(law._draw_from(Uniforms.from_signed(tails))), form.dtype).T

    def in_chunks(tails: Array) -> Array:
        if chunk == rounds.points:
            return table(tails)
        return lax.collapse(lax.map(table, tails.reshape(-1, chunk, law._dimension)), 0, 2)

    bits = Bits.from_key(integrand.key).fork("adaptive")
    warp, landmarks, finite = learn(in_chunks, bits, rounds, law._dimension, law._dtype)
    return warp, finite, _sightings(warp, landmarks, rounds, form)


def _sightings(warp: Warp, landmarks: Landmarks, rounds: Rounds, form: Form) -> Sightings:
    logs, now = landmarks.logs[:, : form.values.size], landmarks.log_weights_under(warp)[0]
    terms, then = (jnp.exp(logs + x[:, None]) for x in (now, landmarks.log_weights))
    return Sightings(terms, then / rounds.points, Count.of(rounds.evaluations))
