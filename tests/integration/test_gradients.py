"""Derivatives of estimates against exact derivatives of expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_mean

DISCOUNT = np.exp(-0.05)


def sampled(derivative, key, at, repeats=64):
    """`derivative(at, key)` for many keys, whose spread gives the error."""
    keys = jax.random.split(key, repeats)
    found = jax.jit(jax.vmap(derivative, (None, 0)))(at, keys)
    return np.column_stack([np.reshape(x, (repeats, -1)) for x in jax.tree.leaves(found)])


def stock(spot, volatility=0.2):
    return mc.LogNormal(jnp.log(spot) + 0.05 - volatility**2 / 2, volatility)


def call(price):
    return DISCOUNT * jnp.maximum(price - 100, 0)


def test_a_call_stays_pathwise_through_a_closure_with_no_jit(key):
    def price(market):
        def payoff(z):
            drift = 0.05 - market["volatility"] ** 2 / 2
            return call(market["spot"] * jnp.exp(drift + market["volatility"] * z))

        return mc.expect(key, payoff, mc.Normal(), 2**19, method="sobol").value

    greeks = jax.grad(price)({"spot": 100.0, "volatility": 0.2})
    # Stratifying 2^14 cells leaves errors of 6e-6 and 1e-3, where the score would leave 1e-4.
    assert greeks["spot"] == pytest.approx(0.636831, abs=3e-5)
    assert greeks["volatility"] == pytest.approx(37.524035, abs=5e-3)


def test_a_digital_gets_the_score_and_an_error_bar(key):
    def digital(key, spot):
        return mc.expect(key, lambda x: DISCOUNT * (x > 100), stock(spot), 2**18 + 1)

    delta = mc.gradient(key, digital, 100)
    assert_estimates(delta, 0.0187620)
    assert delta.stderr < 1e-5
    assert (delta.ok, delta.n) == (True, 32 * (2**18 + 1))


@pytest.mark.slow
def test_a_biased_gradient_is_not_ok(key):
    with pytest.warns(mc.ReliabilityWarning, match="support moves|biased gradient"):
        slope = mc.gradient(
            key, lambda k, t: mc.expect(k, lambda x: x > 0.5, mc.Uniform(0, t), 64), 1
        )
    assert not slope.ok


def test_second_derivatives_in_both_modes(key):
    def kinked(spot, key):  # pathwise would give 0
        return mc.expect(key, call, stock(spot), 2**12).value

    def smooth(scale, key):
        return mc.expect(key, lambda x: scale * x**2, mc.Normal(0, scale), 2**12).value

    assert_mean(sampled(jax.hessian(kinked), key, 100.0), 0.018762)
    assert_mean(sampled(jax.grad(jax.grad(smooth)), key, 1.5, 16), 6 * 1.5)


@pytest.mark.parametrize(
    ("method", "n"),
    [
        ("iid", 2),
        pytest.param("antithetic", 4, marks=pytest.mark.exhaustive),
        pytest.param("lhs", 3, marks=pytest.mark.exhaustive),
    ],
)
def test_the_baseline_adds_no_bias_at_tiny_n_and_removes_a_constant(key, method, n):
    def mean(t, key):
        law = mc.Categorical(logits=jnp.stack([0, t]))
        return mc.expect(key, lambda k: k + 100.0, law, n, method=method).value

    slopes = sampled(jax.grad(mean), key, 0.3, repeats=20_000)
    assert_mean(slopes, stats.logistic.pdf(0.3))
    assert slopes.std() < 0.3


@pytest.mark.parametrize(
    "gradient", ["auto", pytest.param("pathwise", marks=pytest.mark.exhaustive)]
)
def test_a_self_normalized_estimate_and_its_constant(key, gradient):
    """The target is zero on half of the proposal, where f and its slope are NaN."""

    def both(rate, key):
        def log_density(x):
            return jnp.where(x > 0, -rate * x**4, -jnp.inf)

        options = {"proposal": mc.Normal(), "gradient": gradient}
        found = mc.expect(key, lambda x: jnp.sqrt(x * rate) ** 4, log_density, 2**13, **options)
        return jnp.stack([found.value / rate**2, found.log_normalizer])

    mode = jax.jacrev if gradient == "auto" else jax.jacfwd
    assert_mean(sampled(mode(both), key, 1.0), [-0.168995, -0.25])


@pytest.mark.slow
def test_a_rare_event_through_a_proposal_that_moves_too(key):
    def tail(loc, key):
        return mc.expect(
            key, lambda x: x > 6, mc.Normal(loc), 2**12, proposal=mc.Normal(loc + 6)
        ).value

    assert_mean(sampled(jax.grad(tail), key, 0.0), stats.norm.pdf(6))


def test_controls_also_control_the_gradient(key):
    def mean(scale, key):
        # The known mean is right here, but is not written as a function of the scale.
        options = {"controls": (jnp.square, 1.0), "method": "antithetic"}
        return mc.expect(
            key, lambda x: x**2 + jnp.cos(x), mc.Normal(0, scale), 2**12, **options
        ).value

    slopes = sampled(jax.grad(mean), key, 1.0)
    assert_mean(slopes, 2 - np.exp(-0.5))
    assert slopes.std() < 0.03  # and 0.058 with no control


@pytest.mark.slow
def test_limits_of_an_integral_with_a_tolerance(key):
    def integral(limits, key):
        low = jnp.stack([limits[0], 0])
        high = jnp.stack([jnp.inf, limits[1]])
        return mc.integrate(key, lambda x: jnp.exp(-x[0]) * x[1], low, high, rtol=0.01).value

    assert_mean(sampled(jax.grad(integral), key, np.array([1.0, 2.0]), 16), [-2 / np.e, 2 / np.e])


@pytest.mark.slow
def test_a_simulator_with_a_loop_that_has_no_reverse_mode(key):
    def simulator(key, rates):
        x = mc.random.exponential(key)
        return lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * rates), (0, x * rates)
        )[1].sum()

    def mean(rates, key):
        return mc.simulate(key, simulator, 256, args=(rates,)).value

    assert_mean(sampled(jax.grad(mean), key, np.array([1.0, 2.0])), [4, 32])


def test_an_invalid_parameter_gives_a_nan_gradient(key):
    slope = jax.grad(lambda scale: mc.expect(key, lambda x: x > 0, mc.Normal(0, scale), 64).value)
    assert np.isnan(jax.jit(slope)(-1.0))


def test_no_gradient_no_second_loop(key):
    def compiled(scale):
        return mc.expect(key, jnp.square, mc.Normal(0, scale), 2**20).value

    loops = [
        jax.jit(f).lower(1.0).as_text().count("while")
        for f in (compiled, jax.value_and_grad(compiled))
    ]
    assert loops == [2, 4]
