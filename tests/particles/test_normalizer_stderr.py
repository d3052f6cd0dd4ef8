"""The error of `Estimate.log_normalizer` under importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.particles.problems import assert_covers
from tests.pinned.objects import load


def test_it_is_the_relative_error_of_the_mean_weight():
    logs = np.random.default_rng(0).normal(50, 0.5, 1000)
    weights = np.exp(logs - 50)
    estimate = mc.estimators.importance(logs, logs, self_normalized=True)
    exact = weights.std(ddof=1) / weights.mean() / 1000**0.5
    assert estimate.log_normalizer_stderr == pytest.approx(exact, rel=1e-3)


def test_an_estimate_without_weights_and_an_old_pickle_have_none():
    assert mc.estimators.mean(jnp.arange(4.0)).log_normalizer_stderr is None
    assert load("estimate_few_values").log_normalizer_stderr is None


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("antithetic", marks=pytest.mark.slow),
        pytest.param("sobol", marks=pytest.mark.exhaustive),
    ],
)
def test_its_intervals_cover(key, method):
    def run(key):
        law = mc.Normal(np.zeros(3), 2)
        return mc.expect(key, jnp.sum, lambda x: -x @ x / 2, 4096, proposal=law, method=method)

    found = jax.jit(jax.vmap(run))(jax.random.split(key, 400))
    middle, width = found.log_normalizer, 2 * found.log_normalizer_stderr
    assert_covers(middle - width, middle + width, 1.5 * np.log(2 * np.pi), found.ok)
