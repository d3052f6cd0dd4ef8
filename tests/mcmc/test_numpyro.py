"""Models written in NumPyro, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within, compilations

COUNTS = np.array([3, 0, 4, 2, 6])


def counted(counts, *, shape=2.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("share", dist.Uniform(0, rate))  # whose support moves
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_a_conjugate_model_in_its_own_terms(key):
    chains = mc.mcmc.sample_numpyro(key, counted, args=(COUNTS,), kwargs={"shape": 3.0})
    assert set(chains.draws) == {"rate", "share", "wait"}
    estimate = chains.expect()
    for name, exact in {"rate": 18 / 6, "share": 18 / 12, "wait": 6 / 17}.items():
        assert_within(estimate.value[name], exact, estimate.stderr[name])
    with compilations() as seen:
        mc.mcmc.sample_numpyro(key, counted, args=(COUNTS + 1,), kwargs={"shape": 3.0})
    assert not seen


@pytest.mark.slow
def test_supports_of_every_kind_and_constant_elements(key):
    def model():
        factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.deterministic("correlation", factor @ factor.T)
        numpyro.sample("shares", dist.Dirichlet(jnp.array([1.0, 3.0])))
        numpyro.sample("turn", dist.VonMises(3.0, 2.0))
        flat = numpyro.sample(
            "flat", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        )
        numpyro.factor("normal", -flat @ flat / 2)

    def moments(p):
        parts = p["correlation"][2, 1] ** 2, p["shares"][0], jnp.cos(p["turn"] - 3), p["flat"][1]
        return jnp.stack(parts)

    exact = [1 / 6, 1 / 4, special.i1(2) / special.i0(2), 1 / np.sqrt(np.pi)]
    assert_estimates(mc.mcmc.sample_numpyro(key, model).expect(moments), exact)


@pytest.mark.slow
def test_a_start_is_found_in_the_prior_and_the_options_serve(key):
    def tanks():
        top = numpyro.sample("top", dist.Pareto(1.0, 0.5))
        numpyro.factor("seen", jnp.where(top > 60, -5 * jnp.log(top), -jnp.inf))

    chains = mc.mcmc.sample_numpyro(key, tanks, keep=lambda p: jnp.log(p["top"] / 60))
    assert_estimates(chains.expect(), 1 / 5.5)
    starts = {"top": np.linspace(61, 90, 16)}
    chains = mc.mcmc.sample_numpyro(key, tanks, initial=starts, per_chain=True)
    later = mc.mcmc.sample_numpyro(key, tanks, initial=chains)
    assert_estimates(later.expect(lambda p: p["top"]), 60 * 5.5 / 4.5)


@pytest.mark.slow
def test_a_posterior_mean_has_its_derivative_under_jit(key):
    def mean(shape):
        chains = mc.mcmc.sample_numpyro(key, counted, args=(COUNTS,), kwargs={"shape": shape})
        return chains.expect(lambda p: p["rate"]).value

    # A covariance from about 20,000 effective draws has a relative error of 1%.
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(3.0), 1 / 6, rtol=0.045)


def discrete():
    numpyro.sample("switch", dist.Bernoulli(0.5))


def subsampled():
    with numpyro.plate("rows", 100, subsample_size=10):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        (discrete, {}, TypeError, "'switch'.*discrete"),
        (subsampled, {}, ValueError, "'rows'.*subsample"),
        (lambda: None, {}, ValueError, "no latent site"),
        (counted, {"args": (COUNTS,), "initial": {"rat": 1.0}}, ValueError, "'rate', 'share'"),
        (counted, {"args": (COUNTS,), "initial": {"rate": [1.0, 2.0]}}, ValueError, r"shape \(\)"),
        (counted, {"args": (COUNTS,), "per_chain": True}, ValueError, "`initial`"),
        (counted, {"args": COUNTS}, TypeError, "tuple"),
    ],
)
def test_a_mistake_gets_a_remedy(key, model, options, error, words):
    with pytest.raises(error, match=words):
        mc.mcmc.sample_numpyro(key, model, **options)
