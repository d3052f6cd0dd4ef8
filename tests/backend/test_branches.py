"""The accelerator's branches, run here, give the answers of the CPU's.

`make test OPTIONS=--branches=gpu` takes them in every other test too.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._backend.hardware import GPU, compiling_for
from jaxmc.sampling._rejection import _batch_size
from tests.helpers import assert_estimates, assert_follows

N = 2**16 + 3


def on_both(function, key):
    def run(platform):
        with compiling_for(platform):
            return jax.tree.leaves(jax.jit(function)(key))

    return zip(run(SMALL_CHUNKS), run("cpu"), strict=True)


def half_normal(x):
    return jnp.where(x > 0, -(x**2) / 2, -jnp.inf)


def accepted(key, **options):
    found = mc.rejection_sample(key, half_normal, mc.Exponential(), 5000, **options)
    return found.samples, found.ok, found.acceptance_rate, found.violations, found.evaluations


def slow(*row):
    return pytest.param(*row, marks=pytest.mark.slow)


DRAWS = {
    "gamma": lambda key: [mc.random.gamma(key, a, (N,)) for a in (0.3, 2.5, jnp.float32(-1))],
    "categorical": lambda key: mc.random.categorical(key, jnp.linspace(0, 5, 1000), shape=(N,)),
    "rejection": lambda key: accepted(key, log_bound=0.5),
    "poisson": lambda key: mc.random.poisson(key, 12.0, (N,)),
    "binomial": lambda key: mc.random.binomial(key, 100, 0.3, (N,)),
    "beta": lambda key: mc.random.beta(key, 1.5, 3.0, (N,)),
    "alias table": lambda key: mc.Categorical(jnp.arange(1.0, 100)).sample(key, N),
    "low bound and short budget": lambda key: accepted(key, log_bound=0.3, budget=5001),
    "squeeze": lambda key: accepted(key, log_bound=0.5, log_squeeze=lambda x: half_normal(x) - 0.1),
}


@pytest.mark.parametrize("name", [*list(DRAWS)[:3], *map(slow, list(DRAWS)[3:])])
def test_the_draws_are_the_same(name, key):
    for found, expected in on_both(DRAWS[name], key):
        assert np.mean(~np.isclose(found, expected, rtol=1e-4, equal_nan=True)) < 1e-4


@pytest.mark.slow
def test_a_tabulated_law(key):
    law = mc.from_density(lambda x: -(x**2) / 2)
    with compiling_for("gpu"):
        draws = law.sample(key, N)
    assert_follows(draws, stats.norm.cdf)
    gap = stats.norm.cdf(draws) - stats.norm.cdf(law.sample(key, N))
    assert np.abs(gap).max() < 4e-6  # twice the u-error that is promised


SMALL_CHUNKS = GPU._replace(chunk_draws=2**10, chunk_draws_between_reviews=2**10)


@pytest.fixture
def many_chunks():
    """35 chunks, the last one short, which two equal steps of 18 overshoot."""
    return 35 * 2**10 - 7


def test_an_estimate_and_its_gradient(key, many_chunks):
    def value(scale, key):
        found = mc.expect(key, jnp.exp, mc.Normal(0, scale), many_chunks)
        return found.value, (found.stderr, found.n, found.ok)

    for found, expected in on_both(
        lambda key: jax.value_and_grad(value, has_aux=True)(0.5, key), key
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_tally_and_a_gradient_in_many_parameters(key, many_chunks):
    def loss(weights, key):
        return mc.expect(key, lambda z: jnp.cos(z * weights).sum(), mc.Normal(), many_chunks).value

    def both(key):
        found = mc.tally(key, jnp.exp, mc.Normal(), many_chunks, edges=[0, 1, 3])
        return found.histogram.value, jax.grad(lambda w: loss(jnp.tile(w, 2), key))(jnp.ones(4100))

    for found, expected in on_both(both, key):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_eager_runs_and_a_checkpoint_from_the_other_platform(key, many_chunks, tmp_path):
    def run(**options):
        return mc.expect(key, jnp.exp, mc.Normal(), many_chunks, **options)

    with compiling_for(SMALL_CHUNKS):
        saved, early = run(checkpoint=tmp_path), run(rtol=0.05)
    assert saved.n == many_chunks > early.n
    assert_estimates(saved, np.exp(0.5))
    assert run(checkpoint=tmp_path).value == saved.value


def test_accept_reject_takes_few_turns():
    """Each turn is a wait for the host. A rate of 40% is taken to be a good one."""
    with compiling_for("gpu"):
        assert 8 * 0.4 * _batch_size(2**22, 1, None) >= 2**22


@pytest.mark.slow
def test_a_fused_path_and_its_gradient(key):
    def path(key, rate):
        def step(state, key):
            (x, y, total, count), z = state, mc.random.normal(key, (2,))
            return (rate * x + z[0], y + x * z[1] / 8, total + x**2, count + 1), x

        end, xs = jax.lax.scan(step, (0.0, 1.0, 0.0, 0), mc.random.split(key, 7))
        return jnp.cos(end[1]) + end[2] / end[3] + xs[2]

    def value(key, rate):
        return mc.simulate(key, path, 2**12, args=(rate,)).value

    for found, expected in on_both(lambda key: jax.value_and_grad(value, 1)(key, 0.5), key):
        np.testing.assert_allclose(found, expected, rtol=1e-4)
