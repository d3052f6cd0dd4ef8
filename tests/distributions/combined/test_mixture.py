import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, from_uniforms, jit, slopes
from tests.helpers import assert_follows, assert_frequencies, assert_mean, scratch_bytes


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_two_normals(key, batched):
    p = np.float32([1e-30, 0.01, 0.5, 0.81, 0.999])

    @jit
    def run(loc, scale):
        parts = mc.Normal(loc, scale) if batched else list(map(mc.Normal, loc, scale))
        law = mc.Mixture([1, 4], parts)
        x = law.icdf(p)
        draws = law.sample(key, (N,)), from_uniforms(law, key), law.sample(key, (10,))
        return draws, x, law.log_prob(x), law.log_sf(200.0), law.mean, law.variance

    def mixed(method, x):
        return 0.2 * method(x, 180, 1) + 0.8 * method(x, 170, 2)

    draws, x, log_prob, log_sf, mean, variance = run(np.float32([180, 170]), np.float32([1, 2]))
    for sample in draws[:2]:
        assert_follows(sample, lambda x: mixed(stats.norm.cdf, x))
    assert_array_equal(draws[2], draws[0][:10])
    x = np.asarray(x, float)
    assert_allclose(mixed(stats.norm.cdf, x), p, rtol=2e-4)
    assert_allclose(log_prob, np.log(mixed(stats.norm.pdf, x)), rtol=1e-5)
    assert_allclose(log_sf, np.log(mixed(stats.norm.sf, 200)), rtol=1e-5)
    assert_allclose([mean, variance], [172, 19.4], rtol=1e-6)


def test_composition_of_a_polynomial(key):
    """Each weight is a coefficient times the mass of its piece."""
    law = mc.Mixture([3 / 5, 3 / 5 / 2, 3 / 10 / 3], mc.Beta([1, 2, 3], 1))
    x, mean = jit(lambda law: (law.sample(key, (N,)), law.mean))(law)
    assert_follows(x, lambda x: 0.6 * x + 0.3 * x**2 + 0.1 * x**3)
    assert_allclose(mean, 0.575, rtol=1e-6)


@pytest.mark.parametrize("batched", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_vector_components(key, batched):
    loc, covariance = np.array([[0.0, 0], [4, -2]]), np.array([np.eye(2), [[2, 1], [1, 1]]])
    both = mc.MultivariateNormal(loc, covariance)
    law = mc.Mixture([1, 3], both if batched else list(map(mc.MultivariateNormal, loc, covariance)))
    x, log_prob, variance = jit(
        lambda law: (law.sample(key, (N,)), law.log_prob(loc), law.variance)
    )(law)
    assert_mean(x, [3, -1.5])
    centred = np.asarray(x) - [3, -1.5]
    assert_mean(centred[:, None] * centred[..., None], [[4.75, -0.75], [-0.75, 1.75]])
    assert_allclose(variance, [4.75, 1.75], rtol=1e-6)
    first, second = (
        stats.multivariate_normal(*p).pdf(loc) for p in zip(loc, covariance, strict=True)
    )
    assert_allclose(log_prob, np.log(first / 4 + 3 * second / 4), rtol=1e-5)
    with pytest.raises(TypeError, match="no tails"):
        law.cdf(loc)


def test_unlike_components_and_every_derivative(key):
    """In a weight, a continuous parameter and a discrete one."""

    def law(t):
        return mc.Mixture(jnp.array([1, t[0]]), [mc.Bernoulli(t[1]), mc.Exponential(t[2])])

    def exact(t):
        return (t[1] + t[0] / t[2]) / (1 + t[0])

    t = np.float32([3, 0.3, 2])
    assert_mean(slopes(law, lambda x: x, t, key), jax.grad(exact)(t))
    log_prob = law(t).log_prob([0, 0.5, 1, -1])
    assert_allclose(np.exp(log_prob), [0.7 / 4, 1.5 * np.exp(-1), 0.3 / 4, 0], rtol=1e-5)


@pytest.mark.slow
def test_quantiles_with_atoms():
    law = mc.Mixture([1, 1], [mc.Bernoulli(0), mc.Exponential()])
    assert_allclose(law.icdf([0, 0.2, 0.75, 1]), [0, 0, np.log(2), np.inf], rtol=1e-6)
    assert_allclose(jax.grad(law.icdf)(0.75), 4, rtol=1e-5)
    counts, k = mc.Mixture([1, 1], mc.Poisson([2, 40])), np.arange(100)
    pmf = (stats.poisson.pmf(k, 2) + stats.poisson.pmf(k, 40)) / 2
    p = [0.01, 0.3, 0.51, 0.99]
    assert_array_equal(counts.icdf(p), np.searchsorted(pmf.cumsum(), p))
    assert_frequencies(np.bincount(counts.sample(jax.random.key(0), (N,)), minlength=100), pmf)


@pytest.mark.slow
def test_mixed_second_derivative(key):
    def mean(w, loc):
        law = mc.Mixture(jnp.array([1 - w, w]), [mc.Normal(), mc.Normal(loc)])
        x = law.sample(key, (N,))
        score = law._score(x)
        return x * jnp.exp(score - jax.lax.stop_gradient(score))

    assert_mean(jit(jax.jacfwd(jax.jacfwd(mean), 1))(0.3, 1.0), 1)


def test_batch_elements_are_independent(key):
    parts = [mc.Uniform(), mc.Uniform(np.zeros((2, 1))), mc.Uniform(5, 6)]
    law = mc.Mixture([[1, 1, 0], [1, 0, 0], [0, 1, 0]], parts)
    for x in jit(lambda law: (law.sample(key, (N,)), from_uniforms(law, key)))(law):
        assert x.shape == (N, 2, 3)
        assert x.max() < 1
        z = np.asarray(x).reshape(N, 6) - 0.5
        assert_mean(z[:, None] * z[..., None], np.eye(6) / 12)


@pytest.mark.slow
def test_many_components_take_no_memory_of_draws_times_components(key):
    law = mc.Mixture(np.ones(10**4), mc.Normal(np.arange(10**4)))
    assert scratch_bytes(lambda law: law.sample(key, (10**4,)), law) < 10**7


@pytest.mark.parametrize(
    ("weights", "components", "error", "words"),
    [
        ([1, -1], lambda: [mc.Normal()] * 2, ValueError, "`weights` must"),
        ([0, 0], lambda: [mc.Normal()] * 2, ValueError, "`weights` must"),
        ([1, np.nan], lambda: [mc.Normal()] * 2, ValueError, "`weights` must"),
        ([1, 1], lambda: [mc.Normal()], ValueError, "one for each weight"),
        ([1, 1], mc.Normal, ValueError, "one for each weight"),
        ([1, 1], lambda: [mc.Normal(), mc.Dirichlet([1, 1])], ValueError, "one shape"),
        ([1, 1], lambda: [mc.Normal(), 3], TypeError, r"`components\[1\]`"),
        ([1, 1], lambda: mc.Categorical(np.ones((2, 2))), TypeError, "Pass a list"),
    ],
)
def test_bad_arguments(weights, components, error, words):
    with pytest.raises(error, match=words):
        mc.Mixture(weights, components())
