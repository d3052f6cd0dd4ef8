"""A chunk's share of an estimate, in a form whose derivatives of every order are unbiased.

JAX differentiates this surrogate as ordinary code. For draws x with the log density ℓ, it is

    Σ a (w f(x) - b) exp(ℓ - ℓ held fixed).

- The last factor is 1, and its derivatives of every order are those of the density (Foerster et
  al., "DiCE: the infinitely differentiable Monte Carlo estimator", 2018).
- For the score function estimator, x is held fixed and ℓ is its whole log density. For the pathwise
  one, x moves, and ℓ covers only what cannot move, such as the choice of a mixture's component.
- w is the importance weight, if there is a proposal. It then carries the target's derivative.
- b is a baseline, which lowers the variance of the score function. It must not depend on its draw.
- a is the draw's coefficient in the mean: 1 / n, with a correction if there are controls.

`evaluate_chunk` computes f, w and ℓ, and `surrogate_sum` puts them together.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._tracing.reading.scores import with_score
from jaxmc._tracing.walker import is_real
from jaxmc.estimators import (
    Accumulator,
    Fit,
    Terms,
    apply_weights,
    control_slopes,
    times_power_of_two,
)
from jaxmc.integration.stream._chunks import Chunks
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._stream import Stream


class RunStatistics(NamedTuple):
    """What the run found, which its derivatives take as constants."""

    accumulator: Accumulator
    fit: Fit
    chunks_taken: Array
    control_means: Array
    valid: Array  # whether the traced arguments were

    @property
    def is_sound(self) -> Array:
        """If not, the derivatives are NaN, as the value is."""
        moments = self.accumulator.terms
        return self.valid & jnp.isfinite(moments.centre[moments.outputs]).all()

    @property
    def log_mean_weight(self) -> Array:
        """Shaped `[1]`."""
        assert self.accumulator.weights is not None
        return self.accumulator.weights.log_mean


class ChunkValues(NamedTuple):
    """What the surrogate needs of each draw of a chunk, as a function of the inputs."""

    terms: Terms
    log_densities: Array | None  # [1, draws]: ℓ, or None if no part of a draw needs a score
    baseline_factors: Array | int = 1  # what multiplies each draw's baseline


def surrogate_size(info: IntegrandInfo) -> int:
    """It has a row for each value, and then one for the weight if that normalises."""
    if info.self_normalized:
        return info.values.size + 1
    return info.values.size


def surrogate(
    stream: Stream, run: RunStatistics, index: Array, inputs: list[Array], *, pathwise: bool
) -> Array:
    """The share of chunk `index` in the mean, as a function of the integrand's `inputs`."""
    chunk = evaluate_chunk(stream, index, inputs, pathwise=pathwise)
    return surrogate_sum(stream, run, index, chunk)


def evaluate_chunk(
    stream: Stream, index: Array, inputs: list[Array], *, pathwise: bool
) -> ChunkValues:
    """Make the chunk's draws again, and evaluate the integrand at them."""
    held = lax.stop_gradient(stream)
    moved = stream.with_inputs(inputs)
    draws = moved.draws(index) if pathwise else held.draws(index)
    # The controls only set each draw's coefficient, so they need no derivative.
    held_draws = lax.stop_gradient(draws)
    controls = stream.table(held.traced.controls, held_draws)

    if stream.info.simulated:
        # A simulator's discrete draws are inside it, so it returns their score as one more row.
        table = stream.table(with_score(moved.traced.values, wanted=not pathwise), draws)
        values, scores = jnp.split(table, [stream.info.values.size])
        terms = Terms(values=values, controls=controls, log_weights=None)
        return ChunkValues(terms, log_densities=scores if len(scores) else None)

    log_densities = _log_densities(moved, draws, pathwise=pathwise)
    if stream.info.weighted:
        values, log_weights = _weighted_values(held, moved, draws, pathwise=pathwise)
        if log_densities is not None and not pathwise:
            # The weight divides by the proposal's density, which cancels the factor exp(ℓ - ℓ).
            log_weights -= (log_densities - lax.stop_gradient(log_densities))[0]
    else:
        values = stream.table(moved.traced.values, draws)
        log_weights = None
    terms = Terms(values=values, controls=controls, log_weights=log_weights)
    if log_densities is None:
        return ChunkValues(terms, log_densities=None)
    factors = stream.table(held.traced.baseline_factor, held_draws)
    return ChunkValues(terms, log_densities, baseline_factors=factors if len(factors) else 1)


def _log_densities(moved: Stream, draws: Tree, *, pathwise: bool) -> Array | None:
    """ℓ at each draw, or None if it is not needed."""
    if pathwise:
        density = moved.traced.log_prob_of_choices
    elif moved.info.weighted and not _has_few_weights(moved):
        return None  # the mean does not depend on the proposal, so that is held fixed
    else:
        density = moved.traced.log_law
    if density.result_types is None:
        return None
    return moved.table(density, draws)


def _weighted_values(
    held: Stream, moved: Stream, draws: Tree, *, pathwise: bool
) -> tuple[Array, Array]:
    """The values and the log weights, with finite derivatives even where the target is zero.

    There the user's functions may be NaN, which no later mask can take out of a derivative. So they
    are evaluated at the chunk's best draw instead, and given no weight.
    """
    proposal = moved if pathwise else held
    log_proposal = held.table(proposal.traced.log_law, draws)[0]
    held_log_target = held.table(held.traced.log_target, lax.stop_gradient(draws))[0]
    is_inside = held_log_target != -jnp.inf
    best = jnp.argmax(held_log_target)

    def replace_outside(x: Array) -> Array:
        return jnp.where(is_inside, x.T, x[best].T[..., None]).T

    def hold_unless_any_inside(x: Array) -> Array:
        if not is_real(jax.typeof(x)):
            return x
        return jnp.where(is_inside.any(), x, lax.stop_gradient(x))

    safe_draws = jax.tree.map(replace_outside, draws)
    # If even the best draw is outside, the whole chunk is cut off from the parameters.
    safe = moved.traced.with_inputs([hold_unless_any_inside(x) for x in moved.traced.inputs])
    log_weights = held.table(safe.log_target, safe_draws)[0] - log_proposal
    log_weights = jnp.where(held_log_target == -jnp.inf, held_log_target, log_weights)
    return held.table(safe.values, safe_draws), log_weights


def surrogate_sum(stream: Stream, run: RunStatistics, index: Array, chunk: ChunkValues) -> Array:
    """The formula above, with `surrogate_size` rows."""
    info = stream.info
    values = chunk.terms.values
    log_weights = chunk.terms.log_weights
    if log_weights is not None:
        if info.self_normalized:
            # The ratio is the run's value plus mean(w (f - value)) / mean(w), so each of those two
            # means gets rows. The weights are scaled to have had the mean 1 in the run.
            values = jnp.concatenate([values - run.fit.value[:, None], jnp.ones_like(values[:1])])
            log_weights -= run.log_mean_weight[0]
        values = jnp.where(log_weights == -jnp.inf, 0, values) * jnp.exp(log_weights)

    if chunk.log_densities is not None:
        score_factor = jnp.exp(chunk.log_densities - lax.stop_gradient(chunk.log_densities))
        if not info.weighted:
            baseline = _leave_one_out_baseline(stream.chunks, run, lax.stop_gradient(values))
            values -= baseline * chunk.baseline_factors
        values *= score_factor
        if log_weights is not None and _has_few_weights(stream):
            signals = _learning_signals(run, lax.stop_gradient(log_weights))
            values = values.at[-1].add(signals * (score_factor[0] - 1))

    coefficients = _coefficients(stream, run, index, lax.stop_gradient(chunk.terms))
    return jnp.sum(values * coefficients, -1)


def _coefficients(stream: Stream, run: RunStatistics, index: Array, terms: Terms) -> Array:
    """Each draw's coefficient in the mean.

    A regression on controls is a weighted mean whose weights do not depend on what is averaged.
    So the same weights control the derivative, with the slopes that suit it.
    """
    info = stream.info
    chunks = stream.chunks
    moments = run.accumulator.terms
    coefficients = jnp.ones((), info.dtype)
    count = len(run.control_means)
    if count > 0:
        # The controls are put in the form and the units in which the accumulator holds them.
        controls = terms.controls
        if info.self_normalized:
            controls -= run.control_means[:, None]
        controls, exponent = apply_weights(controls, terms.log_weights)
        controls = times_power_of_two(controls, (exponent - moments.exponent[:count])[:, None])
        deviations = _pair_means(chunks, controls) - moments.mean[:count, None]
        slopes = control_slopes(moments, run.fit.control_errors)
        coefficients -= jnp.sum(slopes[:, None] * deviations, 0)
    live = chunks.live_evaluations(index)
    if live is not None:
        coefficients = jnp.where(live, coefficients, 0)
    return coefficients / (moments.n * chunks.evaluations_per_draw)


def _leave_one_out_baseline(chunks: Chunks, run: RunStatistics, values: Array) -> Array:
    """For each draw, the mean of all the values that are independent of it, which adds no bias."""
    moments = run.accumulator.terms
    outputs = moments.outputs
    exponent = moments.exponent[outputs, None]
    mean = times_power_of_two(moments.mean[outputs, None], exponent)
    if chunks.replicates > 1:  # a draw depends on its whole replicate
        replicate_means = moments.centre[outputs, None] + moments.offsets[outputs]
        own = jnp.repeat(times_power_of_two(replicate_means, exponent), chunks.width, -1)
        return mean + (mean - own) / (chunks.replicates - 1)
    if chunks.total_draws == 1:
        return 0 * mean
    return mean + (mean - _pair_means(chunks, values)) / (moments.n - 1)


def _pair_means(chunks: Chunks, table: Array) -> Array:
    """`table`, with both halves of each antithetic pair replaced by their mean."""
    if not chunks.paired:
        return table
    return (table + jnp.roll(table, chunks.width, -1)) / 2


def _has_few_weights(stream: Stream) -> bool:
    """Whether the log normaliser is that of one chunk of independent draws.

    Beyond one chunk, its bias and so its slope in the proposal are negligible.
    """
    chunks = stream.chunks
    is_one_chunk = chunks.total_draws == chunks.draws_per_chunk
    return stream.info.self_normalized and chunks.method == "iid" and is_one_chunk


def _learning_signals(run: RunStatistics, log_weights: Array) -> Array:
    """What the score of each draw adds to the derivative of the mean log normaliser, times n.

    The log of a mean of few weights depends on the proposal, though the mean does not. Each score
    multiplies that log, less the log without its own draw (Mnih and Rezende, "Variational
    inference for Monte Carlo objectives", 2016). The draw's share of the weight is subtracted too,
    since the proposal's density divides that weight. The weights here have the mean 1.
    """
    n = len(log_weights)
    if n == 1:  # there is no other draw to give a baseline
        return run.log_mean_weight - 1
    shares = jnp.exp(log_weights) / n
    # For the heaviest draw 1 - share may be all rounding, so the other weights are summed afresh.
    is_heaviest = jnp.arange(n) == jnp.argmax(log_weights)
    log_rest = jax.nn.logsumexp(jnp.where(is_heaviest, -jnp.inf, log_weights)) - math.log(n)
    log_without = jnp.where(is_heaviest, jnp.nan_to_num(log_rest, neginf=0), jnp.log1p(-shares))
    return n * (-log_without - shares)
