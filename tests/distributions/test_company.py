"""Laws in the company of `vmap`, JAX's strict settings, subclasses and other libraries."""

import contextlib
import copy
import pickle

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxmc as mc
from tests.distributions.test_subclass import Kumaraswamy
from tests.distributions.tools import jit
from tests.helpers import assert_estimates, assert_mean
from tests.programs import LAWS

THREE = np.float32([0.1, 0.2, 0.3])


class Shift(eqx.Module):
    by: jax.Array

    def __call__(self, x):
        return x + self.by


FAMILIES = {
    "Normal": lambda m: mc.Normal(m, THREE),
    "Binomial": lambda m: mc.Binomial([1, 2, 3], m / 4),
    "Kumaraswamy": lambda m: Kumaraswamy(m, THREE + 1),
    "Truncated": lambda m: mc.Truncated(mc.Exponential(m), THREE),
    "Mixture": lambda m: mc.Mixture(jnp.stack([m, 1]), [mc.Normal(THREE), mc.Exponential(m)]),
    "Transformed": lambda m: mc.Transformed(mc.Uniform(0, THREE), Shift(m), Shift(-m)),
    "MultivariateNormal": lambda m: mc.MultivariateNormal(m, THREE[:, None, None] * np.eye(3)),
    "Joint": lambda m: mc.Joint({"a": mc.Normal(m), "b": mc.Exponential(THREE)}),
    "GaussianCopula": lambda m: mc.GaussianCopula(mc.Normal(m, THREE), m / 4, kind="latent"),
}
QUICK = ("Normal", "Joint")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in FAMILIES]
)
def test_a_law_that_vmap_returns_is_a_batch(key, name):
    def observe(law, x):
        tails = (law.cdf(x), law.icdf(0.3)) if hasattr(law, "cdf") else ()
        return law.log_prob(x), law.mean, tails

    @jit
    def run(m):
        laws = jax.vmap(FAMILIES[name])(m)
        assert laws.batch_shape == (3, *FAMILIES[name](m[0]).batch_shape)
        draws = laws.sample(key, 4096)
        x = jax.tree.map(lambda x: x[0], draws)
        looped = jax.lax.map(lambda row: observe(FAMILIES[name](row[0]), row[1]), (m, x))
        return draws, observe(laws, x), looped

    draws, found, looped = run(np.float32([1, 2, 3]))
    jax.tree.map(
        lambda x, y: assert_allclose(x, y, rtol=1e-5, atol=1e-6, strict=True), found, looped
    )
    jax.tree.map(assert_mean, draws, looped[1])
    first = np.asarray(jax.tree.leaves(draws)[0]).reshape(4096, 3, -1)[..., 0]
    assert abs(np.corrcoef(first.T)[np.triu_indices(3, 1)]).max() < 4.5 / 64


def test_a_law_that_vmap_returns_serves_drivers_and_combinators(key):
    laws = pickle.loads(pickle.dumps(jax.vmap(FAMILIES["Normal"])(10 * jnp.arange(3.0))))
    exact = np.repeat([[0], [10], [20]], 3, 1)
    assert_estimates(mc.expect(key, lambda x: x, laws, 2**10), exact)
    assert_allclose(
        mc.expect(key, lambda x: x, laws, 64, method="antithetic").value, exact, atol=1e-5
    )
    assert_allclose(mc.Mixture([1, 1], [laws, mc.Normal(2)]).mean, exact / 2 + 1)
    assert_allclose(jax.tree.map(lambda x: x[1], laws).mean, exact[1])
    parts = jax.vmap(lambda m: mc.Joint({"a": mc.Normal(m)}))(jnp.arange(3.0))
    assert_mean(mc.Mixture([1, 1, 2], parts).sample(key, 1000)["a"], 1.25)


class Shifted(mc.Normal):
    def sample(self, key, shape=()):
        return super().sample(key, shape) + 5

    def log_prob(self, x):
        return super().log_prob(x - 5)


class ShiftedTails(Shifted):
    def cdf(self, x):
        return super().cdf(x - 5)

    def icdf(self, p):
        return super().icdf(p) + 5


@pytest.mark.slow
def test_overridden_methods_are_obeyed(key):
    assert_estimates(mc.expect(key, lambda x: x, Shifted(), 2**10), 5)
    assert_estimates(mc.expect(key, lambda x: x, Shifted(), 2**12, proposal=mc.Normal(4, 2)), 5)

    @jit
    def run(law, tailed):
        built = (
            mc.Mixture([1, 1], [law, law]),
            mc.Transformed(law, jnp.positive, jnp.positive),
            mc.Truncated(tailed, 0, 10),
        )
        joint = mc.Joint({"a": law, "b": lambda a: Shifted(a)})
        found = [(x.sample(key, 1000), x.log_prob(5.0)) for x in built]
        return found, joint.sample(key, 1000)["b"]

    found, later = run(Shifted(), ShiftedTails())
    for draws, log_prob in found:
        assert_mean(draws, 5)
        assert_allclose(log_prob, stats.norm.logpdf(0), rtol=1e-5)
    assert_mean(later, 10)


def test_what_a_new_sampler_outdates_is_not_used(key):
    with pytest.raises(ValueError, match="function of uniforms"):
        mc.expect(key, lambda x: x, Shifted(), 2**10, method="sobol")
    with pytest.raises(TypeError, match="scalar distributions"):
        mc.Truncated(Shifted(), 0)
    with pytest.raises(NotImplementedError, match="moments"):
        _ = mc.Mixture([1, 1], [Shifted(), mc.Normal()]).mean
    assert_estimates(mc.expect(key, lambda x: x, ShiftedTails(), 2**10, method="sobol"), 5)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: distrax.Normal(m, 1.0),
        pytest.param(lambda m: tfd.Poisson(m), marks=pytest.mark.slow),
        pytest.param(lambda m: distrax.Bernoulli(probs=m), marks=pytest.mark.slow),
    ],
)
def test_laws_that_take_a_seed(key, build):
    def estimate(key, m):
        return mc.expect(key, lambda x: x, build(m), 2**12)

    assert_estimates(estimate(key, 0.4), 0.4)
    slope = mc.gradient(key, estimate, 0.4)
    assert abs(slope.value - 1) <= 4.5 * slope.stderr + 1e-6
    assert_allclose(mc.Mixture([1, 1], [build(0.2), build(0.4)]).mean, 0.3, rtol=1e-6)


def test_the_manual_translates_numpyros_counts():
    pairs = [
        (numpyro.NegativeBinomial(3, probs=0.2), mc.NegativeBinomial(3, 0.8)),
        (numpyro.Geometric(0.2), mc.NegativeBinomial(1, 0.2)),
        (numpyro.DiscreteUniform(1, 6), mc.DiscreteUniform(1, 7)),
    ]
    for theirs, ours in pairs:
        assert_allclose([ours.mean, ours.variance], [theirs.mean, theirs.variance], rtol=1e-5)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def use(law, key):
    x = law.sample(key, 3)
    tails = (law.icdf(law.cdf(x)), law.log_sf(x), law.cdf(1)) if hasattr(law, "cdf") else ()
    return law.log_prob(x), law.mean, law.support, law.valid, tails


@pytest.mark.parametrize("name", LAWS)
def test_strict_promotion_and_copies(key, name):
    def run(key, x):
        arguments = LAWS[name](x)
        with strictly():
            law = getattr(mc, name)(*arguments)
            return law, use(law, key)

    law = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), jax.eval_shape(run, key, 0.5)[0])
    assert jax.tree.structure(copy.deepcopy(law)).num_nodes == jax.tree.structure(law).num_nodes
    if name != "Transformed":  # `jnp.exp` does not pickle
        assert jax.tree.structure(pickle.loads(pickle.dumps(law))) == jax.tree.structure(law)


# One law for each way of building the fields, and for each kind of guard.
DEBUGGED = ("Normal", "Weibull", "Gamma", "Binomial", "MultivariateNormal", "Mixture", "Truncated")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Categorical", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in DEBUGGED)]
)
def test_debugging_settings(key, name):
    x = jnp.float32(0.5)
    arguments = LAWS[name](x)
    with jax.debug_nans():
        with jax.transfer_guard("disallow"):
            law = getattr(mc, name)(*arguments)
            draws = law.sample(key, 3)
        assert np.isfinite(law.log_prob(draws)).all()
        slope = jax.grad(lambda x: getattr(mc, name)(*LAWS[name](x)).log_prob(draws).sum())(x)
    assert np.isfinite(slope)


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: mc.Normal().logpdf, AttributeError, "Use `log_prob"),
        (lambda: mc.Poisson(1).ppf, AttributeError, "Use `icdf"),
        (lambda: mc.Normal().var(), AttributeError, "Use `variance`, a property"),
        (lambda: mc.Dirichlet([1, 1]).cdf, AttributeError, "no tails"),
        (lambda: mc.Gamma(2, scale=3), TypeError, "rate=1 / scale"),
        (lambda: mc.Normal(mu=1), TypeError, "`Normal` has no argument `mu`.*`loc=`"),
        (lambda: mc.MultivariateNormal(0, cov=np.eye(2)), TypeError, "`covariance=`"),
    ],
)
def test_other_libraries_spellings(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()
