"""A chunk's share of an estimate, in a form whose derivatives of every order are unbiased."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.pytree import replace
from jaxmc._core.types import Tree
from jaxmc._tracing.reading import is_real
from jaxmc.estimators import Accumulator, Fit, control_slopes, times_power_of_two, weigh
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._stream import Stream


class Finished(NamedTuple):
    """What the run found, which its derivatives take as constants."""

    total: Accumulator
    fit: Fit
    chunks: Array
    means: Array  # of the controls
    valid: Array


def surrogate(
    stream: Stream, run: Finished, pathwise: bool, index: Array, inputs: list[Array]
) -> Array:
    """The share of chunk `index`, as a function of the `inputs` of a traced integrand."""
    held, moved = lax.stop_gradient(stream), _at(stream, inputs)
    form, draws = stream.form, (moved if pathwise else held).draws(index)
    shares = _shares(held, run, index, lax.stop_gradient(draws))
    if form.weighted:
        values = _weighted(held, run, pathwise, draws, inputs)
        values = values if form.self_normalized else values[:-1]
    else:
        values = moved.table(moved.integrand.values, draws)
    density = moved.integrand.score if pathwise else moved.integrand.log_law
    if density.result_types is not None and (pathwise or not form.weighted):
        # This factor is 1, and its derivatives of every order are those of the density
        # (Foerster et al., "DiCE", 2018).
        logs = moved.table(density, draws)
        if not form.self_normalized:
            values -= _baseline(stream.chunks, run, lax.stop_gradient(values))
        values *= jnp.exp(logs - lax.stop_gradient(logs))
    return jnp.sum(values * shares, -1)


def _at(stream: Stream, inputs: list[Array]) -> Stream:
    return replace(stream, integrand=stream.integrand.at(inputs))


def _weighted(
    held: Stream, run: Finished, pathwise: bool, draws: Tree, inputs: list[Array]
) -> Array:
    """The weighted values, centred if they are to be self-normalised, then the weights."""
    # Where the target is zero, the functions may be NaN, which no later mask can take out of a
    # derivative. So such draws are replaced by one that is safe.
    logs = held.table(held.integrand.log_target, lax.stop_gradient(draws))[0]
    inside, safe = logs != -jnp.inf, jnp.argmax(logs)
    draws = jax.tree.map(lambda x: jnp.where(inside, x.T, x[safe].T[..., None]).T, draws)
    moved = _at(held, [
        jnp.where(inside.any(), x, lax.stop_gradient(x)) if is_real(jax.typeof(x)) else x
        for x in inputs
    ])  # fmt: skip
    proposal = held.table((moved if pathwise else held).integrand.log_law, draws)
    log_weights = held.table(moved.integrand.log_target, draws) - proposal
    values = held.table(moved.integrand.values, draws)
    if held.form.self_normalized:
        assert run.total.weights is not None
        values -= run.fit.value[:, None]
        log_weights -= run.total.weights.log_mean[0]
    terms = jnp.concatenate([values, jnp.ones_like(log_weights)]) * jnp.exp(log_weights)
    return jnp.where(inside, terms, 0)


def _shares(held: Stream, run: Finished, index: Array, draws: Tree) -> Array:
    """Each draw's weight in the mean.

    A regression on controls is a weighted mean whose weights do not depend on what is averaged.
    So the same weights control the derivative, with the coefficients that suit it.
    """
    form, chunks, moments = held.form, held.chunks, run.total.terms
    shares = jnp.ones((), form.dtype)
    if count := len(run.means):
        _, controls, log_weights = held.terms_at(draws)
        controls, shift = weigh(controls - run.means[:, None] * form.self_normalized, log_weights)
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
