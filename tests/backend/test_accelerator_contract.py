"""Every driver keeps its contract through the accelerator's branches, which run here on the CPU.

The contract: the result is ok, its value is right within its error, and forward and reverse mode
give one derivative, which is right too.

Most problems have draws from N(θ, 1), so that the mean of x is θ and its derivative is 1. The score
estimates that derivative by the mean of (x - θ)², and the error of that mean is its error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._backend.hardware import GPU, compiling_for
from tests.helpers import assert_within

THETA = 0.5
N = 2**14 - 7  # sixteen chunks, the last one short
SMALL_GPU = GPU._replace(chunk_draws=2**10, chunk_draws_between_reviews=2**10, free_chains=32)


@pytest.fixture(autouse=True)
def _on_a_gpu():
    with compiling_for(SMALL_GPU):
        yield


def moments(x):
    return jnp.stack([x, (x - THETA) ** 2])


def bell(x, theta):
    return -((x - theta) ** 2) / 2


def expectation(n, **options):
    return lambda key, theta: mc.expect(key, moments, mc.Normal(theta), n, **options)


def coins(key, theta):
    """The score's terms are 0 or 2 without a baseline, so the second element bounds its error."""

    def payoff(heads):
        return jnp.stack([heads, 2.0 * heads])

    return mc.expect(key, payoff, mc.Bernoulli(theta), N)


def gamma_draws(key, theta):
    """A chunk large enough for its rejected draws to be retried in a buffer.

    A draw's derivative has a spread of about 0.8, and so 2x bounds its error.
    """
    with compiling_for(GPU):
        return mc.expect(key, lambda x: jnp.stack([x, 2 * x]), mc.Gamma(theta), 2**16)


def integral(**options):
    def driver(key, theta):
        def integrand(x):
            return moments(x) * jnp.exp(bell(x, theta)) / np.sqrt(2 * np.pi)

        return mc.integrate(key, integrand, -8, 8, 2**15, **options)

    return driver


def stochastic_volatility(key, theta):
    """θ enters the price alone. The variance often reaches 0, where its root has no derivative."""

    def path(key):
        def step(state, key):
            price, variance = state
            z = mc.random.normal(key, (2,))
            volatility = jnp.sqrt(jnp.maximum(variance, 0))
            return (price + volatility * z[0], variance + jnp.tanh(z[1]) / 8), None

        (price, _), _ = jax.lax.scan(step, (theta, 0.1), mc.random.split(key, 7))
        return moments(price)

    return mc.simulate(key, path, N)


def tabulated(key, theta):
    return mc.expect(key, moments, mc.from_density(bell, args=(theta,)), N)


def accept_reject(key, theta):
    draws = mc.rejection_sample(key, bell, mc.Cauchy(), N, log_bound=2.0, args=(theta,))
    return draws.expect(moments)


def resampling(key, theta):
    return mc.sir(key, bell, mc.Normal(0, 3), N, args=(theta,)).expect(moments)


def chains(kernel):
    def driver(key, theta):
        run = mc.mcmc.sample(key, bell, 0.0, kernel=kernel(), args=(theta,), warmup=300, draws=800)
        return run.expect(moments)

    return driver


def numpyro_model(key, theta):
    def model(theta):
        numpyro.sample("x", numpyro.distributions.Normal(theta))

    run = mc.mcmc.sample_numpyro(key, model, args=(theta,), kernel=mc.mcmc.RandomWalk())
    return run.expect(lambda sites: moments(sites["x"]))


def particles(key, theta):
    return mc.smc(key, bell, mc.Normal(0, 5), 4096, args=(theta,)).expect(moments)


DRIVERS = {
    "expect in one chunk": expectation(2**10),
    "expect in chunks": expectation(N),
    "expect to a tolerance": expectation(None, atol=0.03),
    "expect by the score": expectation(N, gradient="score"),
    "expect with a proposal": expectation(N, proposal=mc.Normal(0, 2), method="antithetic"),
    "expect of discrete draws": coins,
    "expect of rejected draws": gamma_draws,
    "integrate": integral(method="sobol"),
    "integrate adaptively": integral(proposal="adaptive"),
    "simulate": stochastic_volatility,
    "from_density": tabulated,
    "rejection_sample": accept_reject,
    "sir": resampling,
    "HMC": chains(mc.mcmc.HMC),
    "sample_numpyro": numpyro_model,
    "smc": particles,
}


def in_both_modes(driver, key, read):
    """The driver's estimate, and the derivative of what `read` takes from its value."""

    def value(theta):
        estimate = driver(key, theta)
        return read(estimate.value), estimate

    def forward(theta):
        _, slope, estimate = jax.jvp(value, (theta,), (jnp.ones_like(theta),), has_aux=True)
        return slope, estimate

    forward_slope, estimate = jax.jit(forward)(THETA)
    reverse_slope, _ = jax.jit(jax.grad(value, has_aux=True))(THETA)
    assert estimate.ok, estimate.warnings
    np.testing.assert_allclose(forward_slope, reverse_slope, rtol=1e-3, equal_nan=False)
    return estimate, reverse_slope


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_a_mean_and_its_derivative(key, name):
    estimate, slope = in_both_modes(DRIVERS[name], key, lambda value: value[0])
    assert_within(estimate.value[0], THETA, estimate.stderr[0])
    assert_within(slope, 1, estimate.stderr[1])


@pytest.mark.slow
def test_a_rare_event_and_its_derivative(key):
    def driver(key, theta):
        return mc.rare_event(key, jnp.sum, mc.Normal(theta), THETA + 3, 4096)

    estimate, slope = in_both_modes(driver, key, lambda value: value)
    assert_within(estimate.value, stats.norm.sf(3), estimate.stderr)
    # The derivative is the chance times a mean of about 3, whose own error is far smaller.
    assert_within(slope, stats.norm.pdf(3), stats.norm.pdf(3) * estimate.stderr / estimate.value)


@pytest.mark.slow
def test_a_gradient_with_its_error(key):
    def estimator(key, theta):
        return mc.expect(key, jnp.exp, mc.Normal(theta, 0.5), 2**12)

    found = mc.gradient(key, estimator, THETA)
    assert found.ok
    assert_within(found.value, np.exp(THETA + 1 / 8), found.stderr)


@pytest.mark.slow
def test_a_tally_is_right_and_refuses_both_modes(key):
    def median(theta):
        return mc.tally(key, lambda x: x, mc.Normal(theta), N).quantile(0.5)

    found = jax.jit(median)(THETA)
    assert found.ok
    assert_within(found.value, THETA, found.stderr)
    for derivative in (jax.jacfwd, jax.grad):
        with pytest.raises(TypeError, match="no derivative"):
            jax.eval_shape(derivative(lambda theta: median(theta).value), THETA)
