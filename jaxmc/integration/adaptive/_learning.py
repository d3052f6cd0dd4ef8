"""Learning a `VegasMap` from rounds of points, each of which is spread by the last round's map.

The variance is least when the squared terms have the same mean in every bin of an axis, so a round
moves probability to the bins where that mean is high (Lepage, "Adaptive multidimensional
integration: VEGAS enhanced", 2021). Three things keep it from following noise or losing a peak:

- A sharp integrand is approached through its powers (`temper`).
- Only as much detail is believed as the points can show (`target_masses`).
- The largest terms of each round are remembered, and speak for the regions that a later one misses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._backend import fusion, loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.integration.adaptive._map import VegasMap
from jaxmc.integration.adaptive._refinement import smoothing_kernels, target_masses, temper
from jaxmc.integration.stream._chunks import Chunks
from jaxmc.qmc import MOST_DIMENSIONS

# All these are choices.
_MOST_BINS = 512  # on each axis
_POINTS_PER_BIN = 8  # at least
_POINTS_PER_REMEMBERED = 32  # of each run of so many points, the largest term is remembered
_UNTEMPERED_ROUNDS = 4  # at the end, which take the integrand itself


class Rounds(NamedTuple):
    """How many rounds there are, and the points in each, which is a power of two."""

    length: int
    points: int

    @property
    def evaluations(self) -> int:
        return self.length * self.points


class EvaluatedPoints(NamedTuple):
    """Points at which the integrand is known, along the leading axis."""

    images: Array  # [points, dimension]
    log_values: Array  # [points, outputs]: of the integrand's absolute value
    log_weights: Array  # under the map of their own round


class LearningState(NamedTuple):
    map: VegasMap
    power: Array  # of the integrand that the map was last fitted to
    remembered: EvaluatedPoints  # with room for every round. An empty slot has the value zero
    all_finite: Array  # whether every value so far has been


def learn_map(
    function: Callable[[Array], Array], bits: Bits, rounds: Rounds, dimension: int, dtype: DTypeLike
) -> LearningState:
    """The state after all the rounds.

    `function` takes `[points, dimension]` signed coordinates, and gives `[points, outputs]`.
    """
    function = jax.jit(function)  # so that it is traced once
    bins = min(_MOST_BINS, rounds.points // _POINTS_PER_BIN)
    kernels = smoothing_kernels(bins, dtype)
    # Evenly spread points put the same number in every bin.
    method = "sobol" if dimension <= MOST_DIMENSIONS else "lhs"
    design = Chunks(method, replicates=1, designs=1, design_size=rounds.points, width=rounds.points)

    def run_round(state: LearningState, turn: Array) -> tuple[LearningState, None]:
        def uniform_points() -> Array:
            return design.uniforms(bits.fork(turn), jnp.int32(0), dimension, dtype).signed()[0]

        points = fusion.materialize(uniform_points)
        point_bins = state.map.bin_of_point(points)
        images = state.map.image(points)
        values = lax.stop_gradient(function(images)).astype(dtype)
        is_finite = jnp.isfinite(values)
        fresh = EvaluatedPoints(
            images=images,
            log_values=jnp.where(is_finite, jnp.log(jnp.abs(values)), -np.inf),
            log_weights=state.map.log_weights(point_bins),
        )
        least_power = jnp.where(turn < rounds.length - _UNTEMPERED_ROUNDS, state.power, 1)
        state = state._replace(power=least_power, all_finite=state.all_finite & is_finite.all())
        return _update(state, fresh, point_bins, turn, kernels), None

    outputs = function.eval_shape(jax.ShapeDtypeStruct((rounds.points, dimension), dtype)).shape[1]
    slots = rounds.evaluations // _POINTS_PER_REMEMBERED
    initial = LearningState(
        map=VegasMap.identity(dimension, bins, dtype),
        power=jnp.zeros((), dtype),
        remembered=EvaluatedPoints(
            images=jnp.full((slots, dimension), 0.5, dtype),
            log_values=jnp.full((slots, outputs), -np.inf, dtype),
            log_weights=jnp.zeros(slots, dtype),
        ),
        all_finite=jnp.array(True),
    )
    state, _ = loops.scan(run_round, initial, np.arange(rounds.length, dtype=np.int32))
    return state


def _update(
    state: LearningState, fresh: EvaluatedPoints, fresh_bins: Array, turn: Array, kernels: Array
) -> LearningState:
    """Refine the map from this round's points and the remembered ones, and remember some more."""
    old = state.remembered
    points = len(fresh.images)
    log_sizes = _log_sizes(
        log_values=jnp.concatenate([fresh.log_values, old.log_values]),
        log_weights=jnp.concatenate([fresh.log_weights, old.log_weights]),
    )
    fresh_log_terms = log_sizes[:points] + fresh.log_weights

    # A remembered point counts only if its term under today's map is beyond this round's reach.
    # Its squared weight is then today's weight times the lesser of that and its own, and is
    # shared among the rounds so far.
    old_bins = state.map.bin_of_image(old.images)
    log_weights_today = state.map.log_weights(old_bins)
    is_beyond_reach = log_sizes[points:] + log_weights_today > fresh_log_terms.max()
    log_rounds = jnp.log(turn.astype(log_sizes.dtype) + 1)
    old_log_squares = (
        log_weights_today + jnp.minimum(log_weights_today, old.log_weights) - log_rounds
    )
    old_log_squares = jnp.where(is_beyond_reach, old_log_squares, -np.inf)
    log_square_weights = jnp.concatenate([2 * fresh.log_weights, old_log_squares])

    power, shares = temper(log_sizes, log_square_weights, least_power=state.power)
    masses = target_masses(shares, jnp.concatenate([fresh_bins, old_bins]), points, kernels)
    # If every term was zero the masses are NaN, and the map stays as it is.
    refined = select(jnp.isfinite(masses).all(), state.map.refine(masses), state.map)
    remembered = _remember(old, fresh, fresh_log_terms, turn)
    return state._replace(map=refined, power=power, remembered=remembered)


def _remember(
    remembered: EvaluatedPoints, fresh: EvaluatedPoints, log_terms: Array, turn: Array
) -> EvaluatedPoints:
    """Fill the slots of round `turn` with the largest term of each run of its points."""
    runs = log_terms.reshape(-1, _POINTS_PER_REMEMBERED)
    largest = runs.argmax(1) + np.arange(len(runs)) * _POINTS_PER_REMEMBERED

    def fill(slots: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(slots, new[largest], turn * len(runs), 0)

    return jax.tree.map(fill, remembered, fresh)


def _log_sizes(*, log_values: Array, log_weights: Array) -> Array:
    """The log of the length of each point's outputs, with each in units of its own mean size."""
    if log_values.shape[1] == 1:
        return log_values[:, 0]
    log_units = jax.nn.logsumexp(log_values + log_weights[:, None], 0)
    log_units = jnp.where(log_units > -np.inf, log_units, 0)
    return jax.nn.logsumexp(2 * (log_values - log_units), 1) / 2
