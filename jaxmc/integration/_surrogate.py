"""A chunk's share of an estimate, in a form whose derivatives of every order are unbiased."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.pytree import replace
from jaxmc._core.types import Tree
from jaxmc._tracing.reading import is_real
from jaxmc._tracing.scores import with_score
from jaxmc.estimators import Accumulator, Fit, Terms, control_slopes, times_power_of_two, weigh
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._stream import Stream


class Finished(NamedTuple):
    """What the run found, which its derivatives take as constants."""

    total: Accumulator
    fit: Fit
    chunks: Array
    means: Array  # of the controls
    valid: Array

    @property
    def is_sound(self) -> Array:
        moments = self.total.terms
        return self.valid & jnp.isfinite(moments.centre[len(moments.factor) :]).all()


class Scores(NamedTuple):
    """The log density of the part of each draw that does not move, and its baseline's factor."""

    logs: Array
    baseline_shares: Any = 1


def surrogate(
    stream: Stream, run: Finished, pathwise: bool, index: Array, inputs: list[Array]
) -> Array:
    """The share of chunk `index`, as a function of the `inputs` of a traced integrand."""
    return share_of_mean(stream, run, index, *evaluated(stream, pathwise, index, inputs))


def evaluated(
    stream: Stream, pathwise: bool, index: Array, inputs: list[Array]
) -> tuple[Terms, Scores | None]:
    """A chunk's terms, and its scores if there are any."""
    held, moved = lax.stop_gradient(stream), _at(stream, inputs)
    form, draws = stream.form, (moved if pathwise else held).draws(index)
    fixed, log_weights = lax.stop_gradient(draws), None
    controls = held.table(held.integrand.controls, fixed)
    if form.simulated:
        table = held.table(with_score(moved.integrand.values, wanted=not pathwise), draws)
        values, rest = jnp.split(table, [form.values.size])
        return Terms(values, controls, None), Scores(rest) if len(rest) else None
    density = moved.integrand.score if pathwise else moved.integrand.log_law
    wanted = pathwise or not form.weighted or _has_few_weights(stream)
    scores = held.table(density, draws) if wanted and density.result_types is not None else None
    if form.weighted:
        logs = held.table(held.integrand.log_target, fixed)[0]
        proposal = held.table((moved if pathwise else held).integrand.log_law, draws)[0]
        moved, draws = _inside(moved, draws, logs != -jnp.inf, jnp.argmax(logs))
        log_weights = held.table(moved.integrand.log_target, draws)[0] - proposal
        log_weights = jnp.where(logs == -jnp.inf, logs, log_weights)
        if not pathwise and scores is not None:  # which cancels against the score's factor
            log_weights -= (scores - lax.stop_gradient(scores))[0]
    terms = Terms(held.table(moved.integrand.values, draws), controls, log_weights)
    if scores is None:
        return terms, None
    shares = held.table(held.integrand.baseline_share, fixed)
    return terms, Scores(scores, shares if len(shares) else 1)


def share_of_mean(
    stream: Stream, run: Finished, index: Array, terms: Terms, scores: Scores | None
) -> Array:
    """A row for each value. Self-normalised ones are centred, and the weight follows."""
    form, (values, _, log_weights) = stream.form, terms
    if log_weights is not None and form.self_normalized:
        assert run.total.weights is not None
        values = jnp.concatenate([values - run.fit.value[:, None], jnp.ones_like(values[:1])])
        log_weights -= run.total.weights.log_mean[0]
    if log_weights is not None:
        values = jnp.where(log_weights == -jnp.inf, 0, values) * jnp.exp(log_weights)
    if scores is not None:
        # This factor is 1, and its derivatives of every order are those of the density
        # (Foerster et al., "DiCE", 2018).
        factor = jnp.exp(scores.logs - lax.stop_gradient(scores.logs))
        if not form.weighted:
            baseline = _baseline(stream.chunks, run, lax.stop_gradient(values))
            values -= baseline * scores.baseline_shares
        values *= factor
        if log_weights is not None and _has_few_weights(stream):
            signals = _learning_signals(run, lax.stop_gradient(log_weights))
            values = values.at[-1].add(signals * (factor[0] - 1))
    return jnp.sum(values * _shares(stream, run, index, lax.stop_gradient(terms)), -1)


def _at(stream: Stream, inputs: list[Array]) -> Stream:
    return replace(stream, integrand=stream.integrand.at(inputs))


def _inside(moved: Stream, draws: Tree, inside: Array, safe: Array) -> tuple[Stream, Tree]:
    """The draws, with a `safe` one wherever the target is zero.

    There the functions may be NaN, which no later mask can take out of a derivative.
    """
    inputs = [
        jnp.where(inside.any(), x, lax.stop_gradient(x)) if is_real(jax.typeof(x)) else x
        for x in moved.integrand.inputs
    ]
    draws = jax.tree.map(lambda x: jnp.where(inside, x.T, x[safe].T[..., None]).T, draws)
    return _at(moved, inputs), draws


def _has_few_weights(stream: Stream) -> bool:
    """Beyond one chunk, the log normaliser's bias and its slope in the proposal are negligible."""
    chunks = stream.chunks
    return stream.form.self_normalized and chunks.method == "iid" and chunks.total == chunks.draws


def _learning_signals(run: Finished, log_weights: Array) -> Array:
    """What the score of each draw adds to the derivative of the mean log normaliser, times n.

    The log of a mean of few weights depends on the proposal, though the mean does not. Each score
    multiplies that log, less the log without its own draw (Mnih and Rezende, "Variational
    inference for Monte Carlo objectives", 2016). The weights here have the mean 1.
    """
    n = len(log_weights)
    if n == 1:
        assert run.total.weights is not None
        return run.total.weights.log_mean - 1
    shares, heaviest = jnp.exp(log_weights) / n, jnp.arange(n) == jnp.argmax(log_weights)
    others = jax.nn.logsumexp(jnp.where(heaviest, -jnp.inf, log_weights)) - math.log(n)
    without = jnp.where(heaviest, jnp.nan_to_num(others, neginf=0), jnp.log1p(-shares))
    return n * (-without - shares)


def _shares(stream: Stream, run: Finished, index: Array, terms: Terms) -> Array:
    """Each draw's weight in the mean.

    A regression on controls is a weighted mean whose weights do not depend on what is averaged.
    So the same weights control the derivative, with the coefficients that suit it.
    """
    form, chunks, moments = stream.form, stream.chunks, run.total.terms
    shares = jnp.ones((), form.dtype)
    if count := len(run.means):
        controls = terms.controls - run.means[:, None] * form.self_normalized
        controls, shift = weigh(controls, terms.log_weights)
        scaled = times_power_of_two(controls, (shift - moments.exponent[:count])[:, None])
        deviations = _pair_means(chunks, scaled) - moments.mean[:count, None]
        shares -= jnp.sum(control_slopes(moments, run.fit)[:, None] * deviations, 0)
    if (live := chunks.live(index)) is not None:
        shares = jnp.where(jnp.tile(live, 1 + chunks.paired), shares, 0)
    return shares / (moments.count.to_float(form.dtype) * (1 + chunks.paired))


def _baseline(chunks: Chunks, run: Finished, values: Array) -> Array:
    """For each draw, the mean of all the values that are independent of it, which adds no bias."""
    moments = run.total.terms
    first = len(moments.factor)
    exponent = moments.exponent[first:, None]
    mean = times_power_of_two(moments.mean[first:, None], exponent)
    if chunks.replicates > 1:
        own = times_power_of_two(moments.centre[first:, None] + moments.offsets[first:], exponent)
        return mean + (mean - jnp.repeat(own, chunks.width, -1)) / (chunks.replicates - 1)
    others = moments.count.to_float(mean.dtype) - 1
    return mean + (mean - _pair_means(chunks, values)) / others if chunks.total > 1 else 0 * mean


def _pair_means(chunks: Chunks, table: Array) -> Array:
    return (table + jnp.roll(table, chunks.width, -1)) / 2 if chunks.paired else table
