import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_max_ulp
from scipy import stats

import jaxmc as mc
from tests.distributions.tools import N, from_uniforms, jit, slopes
from tests.helpers import assert_follows, assert_mean


def chain():
    """Typed against the order of the alphabet."""
    return mc.Joint(
        {
            "z": mc.Exponential(),
            "y": lambda z: mc.Normal(jnp.zeros(2), z),
            "x": lambda earlier: mc.Normal(earlier["y"].sum()),
        }
    )


def test_each_variable_follows_the_earlier_ones(key):
    @jit
    def run(law):
        x = law.sample(key, (N,))
        return x, from_uniforms(law, key), law.sample(key, (2, 5)), law.log_prob(x)

    draws, mapped, few, log_prob = run(chain())
    for v in (draws, mapped):
        assert_follows(v["z"], stats.expon.cdf)
        noise = np.column_stack([v["y"] / v["z"][:, None], v["x"] - v["y"].sum(1)])
        assert_follows(noise, stats.norm.cdf)
        assert_mean(noise[:, None] * noise[..., None], np.eye(3))
    # The two shapes compile apart, and may fuse different multiplications with their additions.
    assert_array_max_ulp(np.array(few["y"]), np.array(draws["y"][:10]).reshape(2, 5, 2), 2)
    z, y, x = (np.asarray(draws[name], float) for name in "zyx")
    exact = -z + stats.norm.logpdf(y, 0, z[:, None]).sum(1) + stats.norm.logpdf(x, y.sum(1))
    assert_allclose(log_prob, exact, atol=2e-5)


def test_an_impossible_parent_has_no_density():
    x = {"z": jnp.array([-1.0, 1.0, np.nan]), "y": jnp.zeros(2), "x": 0.0}
    value, slope = jit(jax.value_and_grad(lambda x: chain().log_prob(x)[0]))(x)
    assert value == -np.inf
    assert np.isfinite(slope["z"][:2]).all()
    with pytest.raises(ValueError, match="structure of a draw"):
        chain().log_prob({"z": 1.0})
    with pytest.raises(NotImplementedError, match=r"mc\.expect"):
        _ = chain().mean


def test_a_discrete_child_passes_its_score_to_a_pathwise_parent(key):
    def law(t):
        return mc.Joint(
            {
                "p": mc.Uniform(0, t[0]),
                "k": lambda p: mc.Bernoulli(p),
                "x": lambda k: mc.Normal(t[1] * k),
            }
        )

    assert_mean(slopes(law, lambda v: v["x"], np.float32([0.8, 3]), key), [1.5, 0.4])


@pytest.mark.parametrize(
    ("variables", "error", "words"),
    [
        (lambda: {"x": lambda y: mc.Normal(y), "y": mc.Normal()}, ValueError, "after those"),
        (lambda: [mc.Normal()], TypeError, "must be a dict"),
        (lambda: {"x": mc.Normal}, TypeError, "Call it"),
        (lambda: {"x": stats.norm()}, TypeError, "from_scipy"),
        (lambda: {"x": mc.Normal(), "y": lambda x: 2 * x}, TypeError, "must be a distribution"),
        (lambda: {"x": mc.Normal(), "y": lambda mu: mc.Normal(mu)}, TypeError, "as a dict"),
        (lambda: {"x": mc.Normal(), "y": lambda x: mc.Normal(1 if x else 2)}, TypeError, "'y'"),
    ],
)
def test_bad_arguments(key, variables, error, words):
    with pytest.raises(error, match=words):
        mc.Joint(variables()).sample(key)


def test_numpyro_has_no_density_off_its_support(key):
    law = mc.Mixture([1, 1], [numpyro.Exponential(2.0), mc.Normal()])
    x, log_prob = jit(lambda law: (law.sample(key, (N,)), law.log_prob([-1.0, 1.0])))(law)
    assert_follows(x, lambda x: (stats.expon.cdf(2 * x) + stats.norm.cdf(x)) / 2)
    assert_allclose(2 * np.exp(log_prob), stats.norm.pdf(1) + np.array([0, 2 / np.e**2]), rtol=1e-5)


@pytest.mark.slow
def test_numpyro_laws_with_no_pathwise_derivative_use_the_score(key):
    def law(t):
        mixture = numpyro.MixtureSameFamily(
            numpyro.Categorical(jnp.array([1 - t[0], t[0]])), numpyro.Normal(jnp.array([0, t[1]]))
        )
        return mc.Joint({"a": mixture, "b": numpyro.Poisson(t[2]), "c": numpyro.Normal(t[3])})

    draws = slopes(law, lambda v: v["a"] + v["b"] + v["c"], np.float32([0.3, 2, 1, 0]), key)
    assert_mean(draws, [2, 0.3, 1, 1])


def test_a_plain_object_crosses_jit(key):
    class Triangle:
        def sample(self, key, shape):
            return jnp.sqrt(jax.random.uniform(key, shape))

        def log_prob(self, x):
            return jnp.log(2 * x)

    law = mc.Joint({"x": Triangle()})
    assert_follows(jit(lambda law: law.sample(key, (N,)))(law)["x"], np.square)
