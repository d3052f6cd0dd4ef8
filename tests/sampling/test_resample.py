"""Resampling, and sampling-importance-resampling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import (
    assert_estimates,
    assert_frequencies,
    assert_mean,
    assert_within,
    scratch_bytes,
)

METHODS = ("systematic", "stratified", "residual", "multinomial")
WEIGHTS = np.array([0.05, 0.0, 0.31, 0.2, 0.44])
LOG_WEIGHTS = np.log(WEIGHTS, where=WEIGHTS > 0, out=np.full(5, -np.inf))


def test_every_method_is_unbiased_and_has_its_own_spread(key):
    def draw(key, log_weights):
        drawn = {name: mc.resample(key, log_weights, 7, method=name) for name in METHODS}
        return drawn | {"distinct": mc.resample(key, log_weights, 2, replace=False)}

    rows = np.tile(LOG_WEIGHTS, (20_001, 1))
    rows[0, 0] = np.nan
    drawn = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(key, len(rows)), rows))
    assert all((indices[0] == -1).all() for indices in drawn.values())
    counts = {name: (drawn[name][1:, :, None] == np.arange(5)).sum(1) for name in METHODS}
    for each in counts.values():
        assert_mean(each, 7 * WEIGHTS)
    assert (abs(counts["systematic"] - 7 * WEIGHTS) < 1).all()
    assert 1 < abs(counts["stratified"] - 7 * WEIGHTS).max() < 2
    assert (counts["residual"] >= np.floor(7 * WEIGHTS)).all()
    assert_mean((counts["multinomial"] - 7 * WEIGHTS) ** 2, 7 * WEIGHTS * (1 - WEIGHTS))
    pairs = itertools.product(enumerate(WEIGHTS), repeat=2)
    exact = [(i != j) * p * q / (1 - p) for (i, p), (j, q) in pairs]
    assert_frequencies(np.bincount(drawn["distinct"][1:] @ [5, 1], minlength=25), exact)


@pytest.mark.parametrize(
    "method", ["systematic", pytest.param("residual", marks=pytest.mark.exhaustive)]
)
def test_a_million_weights_of_which_half_are_zero(key, method):
    log_weights = np.tile([-1e8, -np.inf], 500_000)
    counts = np.bincount(mc.resample(key, log_weights, 10**6, method=method), minlength=10**6)
    np.testing.assert_array_equal(counts, np.tile([2, 0], 500_000))


def test_memory_is_that_of_draws_and_weights(key):
    def draw(log_weights):
        return mc.resample(key, log_weights, 10**4, method="stratified")

    assert scratch_bytes(draw, np.zeros(10**4, np.float32)) < 10**6


def test_invalid_weights(key):
    for log_weights in ([0, np.nan], [0, np.inf], [-np.inf, -np.inf], [], [[0.0]]):
        with pytest.raises(ValueError, match="`log_weights`"):
            mc.resample(key, log_weights, 1)
    with pytest.raises(ValueError, match="at most 2"):
        mc.resample(key, [0, 0, -np.inf, -np.inf], 3, replace=False)
    with pytest.raises(ValueError, match="`method`"):
        mc.resample(key, [0], 1, method="Systematic")


def posterior(t, rate=0.25):
    return jnp.where(t > 0, 0.5 * jnp.log(t) - rate * t - t**2 / 2, -jnp.inf)


def run(key, replace, rate=0.25, proposal=1.0, **options):
    law = mc.Exponential(proposal)
    return mc.sir(key, posterior, law, 20_000, replace=replace, args=(rate,), **options)


@pytest.mark.parametrize("replace", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_sir(key, replace):
    result = run(key, replace)
    assert result.ok
    assert result.pareto_k < 0
    estimate = result.expect(lambda t: jnp.stack([t, t < 0.097878, t > 2.342129]))
    assert_estimates(estimate, np.array([0.950578, 0.025, 0.025]))
    # Any part of the samples is a fair sample too.
    assert_within(result.samples[:5000].mean(), 0.950578, 2.2 * estimate.stderr[0])
    repeats = 1 - len(np.unique(result.samples)) / 20_000
    assert repeats > 0.05 if replace else repeats < 0.002  # float32 values collide


def test_sir_reports_weights_that_cannot_be_trusted(key):
    with pytest.warns(mc.ReliabilityWarning, match="Pareto k"):
        assert run(key, True, proposal=20.0).pareto_k > 0.7
    with pytest.warns(mc.ReliabilityWarning, match="all zero, or one is NaN"):
        assert np.isnan(run(key, True, rate=np.inf).samples).all()
    with pytest.raises(ValueError, match="`pool`"):
        run(key, False, pool=100)


@pytest.mark.slow
def test_sir_reports_a_small_pool(key):
    with pytest.warns(mc.ReliabilityWarning, match="pool is too small"):
        assert not run(key, False, proposal=0.01).ok


@pytest.mark.slow
def test_sir_reports_a_proposal_that_misses_half_the_target(key):
    with pytest.warns(mc.ReliabilityWarning, match="misses part"):
        assert not mc.sir(key, mc.Normal().log_prob, mc.Exponential(), 100).ok


@pytest.mark.slow
def test_the_error_of_sir_allows_for_repeats_and_its_gradient_is_right(key):
    def mean(key, rate):
        estimate = mc.sir(key, posterior, mc.Exponential(), 2000, pool=1000, args=(rate,))
        estimate = estimate.expect(lambda t: t)
        return estimate.value, estimate

    each = jax.vmap(jax.grad(mean, 1, has_aux=True), (0, None))
    slopes, estimates = jax.jit(each)(jax.random.split(key, 1000), 0.25)
    assert_mean(((estimates.value - 0.950578) / estimates.stderr) ** 2, 1)
    assert_mean(slopes, -(0.598964**2))


def test_a_request_that_cannot_fit_is_refused_with_its_size(key):
    def flat(x):
        return jnp.sum(0 * x)

    wide = mc.Normal(jnp.zeros(10**5))
    for message, call in [
        (r"is 1e\+09, would take|got 10,000,000,000", lambda: mc.sir(key, flat, mc.Normal(), 1e9)),
        (r"`pool`, which is 1e\+09, would take", lambda: mc.sir(key, flat, wide, 9, pool=1e9)),
        ("400,004.0 GB", lambda: mc.rejection_sample(key, flat, wide, 1e9, log_bound=0)),
        ("`n` .* got 10,000,000,000", lambda: mc.resample(key, jnp.zeros(3), 1e10)),
        ("dimensions.*65,536", lambda: mc.find_bound(flat, wide)),
        ("`pieces` must be at most", lambda: mc.from_density(flat, 0, 1, pieces=10**9)),
        ("`pieces` must be at most", lambda: mc.from_pmf(flat, pieces=10**10)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
