"""An integrand whose points pass through a map that was learned for it.

The map acts on the uniforms behind a draw, so it serves any law that is a function of uniforms.
It is frozen before the run, and learned from other points, so the estimate is unbiased.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import is_function
from jaxmc._core.elements import as_columns
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions import Distribution, draw_from_rows
from jaxmc.estimators import Count
from jaxmc.integration.adaptive._check import LearningRecord
from jaxmc.integration.adaptive._learning import LearningState, Rounds, learn_map
from jaxmc.integration.adaptive._map import VegasMap
from jaxmc.integration.stream._chunks import Chunks, largest_chunk, power_below
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._integrand import (
    Integrand,
    check_method,
    check_uniforms,
    uniform_dimension,
)

# All these are choices. A round aims at a 256th of `n`, within the usual and the most points.
_ROUND_SHARE = 1 / 256
_USUAL_POINTS = 2**14
_MOST_POINTS = 2**18
_POINTS_WITH_TOLERANCE = 2**13  # since `n` is then only a cap
# Whatever its aim, a round takes at most a 32nd of `n`, and its arrays stay small.
_MOST_ROUND_SHARE = 1 / 32
_MOST_ROUND_ELEMENTS = 2**23
_FEWEST_POINTS = 2**5
_LEAST_N = int(_FEWEST_POINTS / _MOST_ROUND_SHARE)
# All the rounds together take at most a quarter.
_MOST_LEARNING_SHARE = 1 / 4
_MOST_ROUNDS = 12


def is_adaptive(proposal: Any, dist: Any) -> bool:
    """Whether the user asked for an adaptive proposal, and may have one."""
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


class _WeightedDraw(NamedTuple):
    x: Tree  # one of the law's values
    weight: Any  # the Jacobian of the map at its point


class AdaptedIntegrand(Integrand):
    """Each of its draws is a `_WeightedDraw`, and its values include the weight."""

    map: VegasMap
    all_finite: Array  # whether all the values were, while the map was learned

    is_adaptive: ClassVar[bool] = True

    def __init__(self, integrand: Integrand, map: VegasMap, all_finite: Array) -> None:
        vars(self).update(vars(integrand), map=map, all_finite=all_finite)

    @property
    def draw_type(self) -> Tree:
        return _WeightedDraw(super().draw_type, jax.ShapeDtypeStruct((), self.map.widths.dtype))

    def for_method(self, method: str) -> Self:
        check_method(self.law, method)
        return self  # the map belongs to the uniforms that it was learned on

    def draw_one(self) -> Tree:
        return _WeightedDraw(super().draw_one(), jnp.ones((), self.map.widths.dtype))

    def draw_chunk(self, chunks: Chunks, index: Array) -> Tree:
        assert self.law is not None
        return _draw_through_map(self.key, self.law, self.map, index, chunks=chunks)

    def values(self, draw: _WeightedDraw) -> Tree:
        return jax.tree.map(lambda y: y * draw.weight, super().values(draw.x))

    def controls(self, draw: _WeightedDraw) -> Tree:
        return jax.tree.map(lambda y: y * draw.weight, super().controls(draw.x))

    def log_law(self, draw: _WeightedDraw) -> Array | None:
        return super().log_law(draw.x)

    def log_prob_of_choices(self, draw: _WeightedDraw) -> Array | None:
        return super().log_prob_of_choices(draw.x)

    def baseline_factor(self, draw: _WeightedDraw) -> Array:
        """w / E[w²] is the best multiple of the weight w when the terms are nearly equal."""
        return draw.weight / self.map.mean_square_weight()

    def valid(self) -> Array:
        return super().valid() & self.all_finite


@compiled
def _draw_through_map(
    key: Array, law: Distribution, map: VegasMap, index: Array, *, chunks: Chunks
) -> _WeightedDraw:
    def uniform_points() -> Array:
        bits = Bits.from_key(key)
        return chunks.uniforms(bits, index, uniform_dimension(law), law._dtype).signed()

    # The points are written out on both sides of the map, since what XLA fuses with its look-ups
    # is not vectorised.
    points = fusion.materialize(uniform_points)
    images = fusion.materialize(lambda: map.image(points))
    draws = _WeightedDraw(
        x=draw_from_rows(law, Uniforms.from_signed(images)),
        weight=map.slopes(map.bin_of_point(points)).prod(-1),
    )
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), draws)


def learn_proposal(
    integrand: Integrand, n: int, *, stops_early: bool
) -> tuple[AdaptedIntegrand, int, LearningRecord]:
    """The integrand with its map, what is left of `n`, and what the verdict needs."""
    rounds = _plan_rounds(integrand, n, stops_early=stops_early)
    # The map treats each axis alone, so the law's principal axes should be the cube's.
    integrand = integrand.for_method("sobol")
    learned = _learn(integrand, info=integrand.info(), rounds=rounds)
    map, all_finite, record = lax.stop_gradient(learned)
    return AdaptedIntegrand(integrand, map, all_finite), n - rounds.evaluations, record


def _plan_rounds(integrand: Integrand, n: int, *, stops_early: bool) -> Rounds:
    check_uniforms(integrand.law, '`proposal="adaptive"`', "Leave `proposal` out")
    assert integrand.law is not None
    if n < _LEAST_N:
        raise ValueError(
            f'`n` must be at least {_LEAST_N:,} for `proposal="adaptive"` to learn from; got {n}.'
        )
    if stops_early:
        wanted: float = _POINTS_WITH_TOLERANCE
    else:
        wanted = np.clip(n * _ROUND_SHARE, _USUAL_POINTS, _MOST_POINTS)
    elements_per_point = max(uniform_dimension(integrand.law), integrand.info().outputs)
    points = min(wanted, n * _MOST_ROUND_SHARE, _MOST_ROUND_ELEMENTS / elements_per_point)
    points = max(power_below(points), _FEWEST_POINTS)
    length = min(_MOST_ROUNDS, int(n * _MOST_LEARNING_SHARE) // points)
    return Rounds(length=length, points=points)


@compiled
def _learn(
    integrand: Integrand, *, info: IntegrandInfo, rounds: Rounds
) -> tuple[VegasMap, Array, LearningRecord]:
    """The map, whether all values were finite, and the record for the verdict."""
    integrand = lax.stop_gradient(integrand)
    law = integrand.law
    assert law is not None
    dimension = uniform_dimension(law)
    chunk = min(largest_chunk(info, stops_early=False), rounds.points)

    def evaluate_chunk(points: Array) -> Array:
        draws = draw_from_rows(law, Uniforms.from_signed(points))
        # The map serves the controls too, or their weighted values could have heavy tails.
        outputs = jax.vmap(integrand.values)(draws), jax.vmap(integrand.controls)(draws)
        return as_columns(outputs, info.dtype).T

    def evaluate(points: Array) -> Array:
        if chunk == rounds.points:
            return evaluate_chunk(points)
        return lax.collapse(lax.map(evaluate_chunk, points.reshape(-1, chunk, dimension)), 0, 2)

    bits = Bits.from_key(integrand.key).fork("adaptive")
    state = learn_map(evaluate, bits, rounds, dimension, law._dtype)
    return state.map, state.all_finite, _as_record(state, rounds, info)


def _as_record(state: LearningState, rounds: Rounds, info: IntegrandInfo) -> LearningRecord:
    remembered = state.remembered
    log_values = remembered.log_values[:, : info.values.size]  # the controls are not judged
    final_log_weights = state.map.log_weights(state.map.bin_of_image(remembered.images))
    return LearningRecord(
        final_terms=jnp.exp(log_values + final_log_weights[:, None]),
        contributions=jnp.exp(log_values + remembered.log_weights[:, None]) / rounds.points,
        evaluations=Count.of(rounds.evaluations),
    )
