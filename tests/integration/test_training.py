"""An estimate inside a loss: many weights, few draws or many, and discrete choices."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jaxmc as mc
from tests.helpers import assert_mean, scratch_bytes
from tests.integration.test_gradients import sampled

WEIGHTS = np.random.default_rng(0).standard_normal((2, 80, 80), "f4") / 9
LATENT = mc.Normal(jnp.zeros(80))


def network(z, weights):
    return jnp.tanh(z @ weights[0]) @ weights[1]


@pytest.mark.parametrize(
    ("n", "options"),
    [(3, {}), (7001, {}), pytest.param(10**7, {"atol": 0.02}, marks=pytest.mark.slow)],
)
def test_many_weights_and_outputs_match_plain_code_on_the_same_draws(key, n, options):
    def estimate(weights):
        return mc.expect(key, network, LATENT, n, args=(weights,), **options)

    draws = LATENT.sample(key, estimate(WEIGHTS).n)

    def derivatives(mean):
        if options:  # a second derivative is left to the cases that compile sooner
            return jax.jit(jax.grad(lambda weights: mean(weights).sum()))(WEIGHTS)
        gradient = jax.grad(lambda weights: jnp.sum((mean(weights) - 1) ** 2))
        return jax.jit(lambda weights: jax.jvp(gradient, (weights,), (weights,)))(WEIGHTS)

    ours = derivatives(lambda weights: estimate(weights).value)
    plain = derivatives(lambda weights: network(draws, weights).mean(0))
    np.testing.assert_allclose(ours, plain, atol=2e-4)


@pytest.mark.parametrize("n", [4, 2**13])
def test_a_minibatch_forms_no_jacobian(key, n):
    def loss(weights, n):
        def one(key):
            return mc.expect(key, network, LATENT, n, args=(weights,)).value.sum()

        return jax.vmap(one)(jax.random.split(key, 16)).mean()

    value = scratch_bytes(lambda weights: loss(weights, n), WEIGHTS)
    gradient = scratch_bytes(jax.grad(lambda weights: loss(weights, n)), WEIGHTS)
    assert gradient < 3 * value + 4 * WEIGHTS.nbytes


def test_a_large_second_derivative_through_a_kink_names_the_remedy(key):
    def slope(loc, gradient):
        def value(loc):
            return mc.expect(key, jax.nn.relu, mc.Normal(loc), 4, gradient=gradient).value.sum()

        return jax.grad(value)(loc).sum()

    with pytest.raises(TypeError, match='pass `gradient="score"`'):
        jax.eval_shape(jax.grad(lambda loc: slope(loc, "auto")), jnp.zeros(100))
    assert jax.eval_shape(jax.grad(lambda loc: slope(loc, "score")), jnp.zeros(100)).shape == (100,)


MOVES = np.array([[0, 1], [0, 2], [1, 2]])  # from each state, by each action
REWARDS = np.array([[0.2, 0.0], [0.0, 0.1], [0.0, 1.0]], "f4")
SLIP = 0.2
HORIZON = 10


def rollout(key, logits, horizon=HORIZON):
    def step(state, key):
        choose, slip = mc.random.split(key)
        action = mc.random.categorical(choose, logits[state])
        taken = action ^ mc.random.bernoulli(slip, SLIP)
        return jnp.asarray(MOVES)[state, taken], jnp.asarray(REWARDS)[state, action]

    return lax.scan(step, 0, mc.random.split(key, horizon))[1].sum()


def test_a_policy_gradient_against_dynamic_programming(key):
    def exact(logits):
        values = jnp.zeros(3)
        for _ in range(HORIZON):
            later = (1 - SLIP) * values[MOVES] + SLIP * values[MOVES[:, ::-1]]
            values = jnp.sum(jax.nn.softmax(logits) * (REWARDS + later), 1)
        return values[0]

    def value(logits, key, horizon=HORIZON):
        return mc.simulate(key, lambda key: rollout(key, logits, horizon), 4096).value

    logits = jnp.array([[0.3, 0.0], [0.0, 0.5], [-0.2, 0.1]])
    slopes = sampled(jax.grad(value), key, logits)
    assert_mean(slopes, jax.jit(jax.grad(exact))(logits).ravel())
    assert slopes.std(0).max() < 0.04
    programs = [jax.make_jaxpr(jax.grad(value), 2)(logits, key, steps) for steps in (10, 20)]
    assert str(programs[0]).count(" = ") == str(programs[1]).count(" = ")


def until_heads(key, p):
    def toss(state):
        key, own = mc.random.split(state[0])
        return key, state[1] + 1, mc.random.bernoulli(own, p)

    return lax.while_loop(lambda state: ~state[2], toss, (key, 0, False))[1]


def branching(key, p):
    first, second = mc.random.split(key)
    return lax.cond(
        mc.Bernoulli(p).sample(first),
        lambda: 1.0 * mc.random.poisson(second, 3 * p),
        lambda: p * mc.random.exponential(second),
    )


def mixture(key, p):
    return mc.Mixture(jnp.stack([p, 1 - p]), mc.Normal(jnp.stack([p, 3.0]))).sample(key)


# Each is a simulator, and its mean.
SIMULATORS = {
    "while_loop": (until_heads, lambda p: 1 / p),
    "cond": (branching, lambda p: 3 * p * p + p * (1 - p)),
    "vmap and jit": (
        lambda key, p: jax.vmap(jax.jit(mc.random.geometric), (0, None))(
            mc.random.split(key, 3), p
        ).sum(),
        lambda p: 3 / p,
    ),
    "while_loop under vmap": (
        lambda key, p: jax.vmap(until_heads, (0, None))(mc.random.split(key), p).sum(),
        lambda p: 2 / p,
    ),
    "mixture": (mixture, lambda p: p * p + 3 * (1 - p)),
    "binomial beyond a level": (
        jax.checkpoint(lambda key, p: mc.random.binomial(key, 3, p) > 2.5),
        lambda p: p**3,
    ),
    "choice": (
        lambda key, p: mc.random.choice(key, jnp.stack([p, 2.0]), p=jnp.stack([p, 1.0])),
        lambda p: (p * p + 2) / (1 + p),
    ),
    "multinomial": (
        lambda key, p: mc.random.multinomial(key, 5, jnp.stack([p, 1.0, 1.0]))[0],
        lambda p: 5 * p / (2 + p),
    ),
    "a rate that is drawn": (
        lambda key, p: mc.random.poisson(key, p * mc.random.exponential(mc.random.fold_in(key, 1))),
        lambda p: p,
    ),
}


@pytest.mark.parametrize(
    "name",
    [x if i < 2 else pytest.param(x, marks=pytest.mark.slow) for i, x in enumerate(SIMULATORS)],
)
def test_discrete_draws_anywhere_in_a_simulator(key, name):
    simulator, exact = SIMULATORS[name]
    slope = jax.grad(lambda p, key: mc.simulate(key, simulator, 64, args=(p,)).value)
    slopes = sampled(slope, key, 0.4, repeats=4000)
    assert_mean(slopes, jax.grad(exact)(0.4))
    assert slopes.std() / 4000**0.5 < 0.01 * abs(jax.grad(exact)(0.4))


@pytest.mark.parametrize(
    "simulator",
    [
        jax.random.bernoulli,
        lambda key, p: mc.random.uniform(key) < p,
        lambda key, p: mc.random.poisson(key, 1.0 + (mc.random.normal(key) > p)),
        lambda key, p: mc.random.choice(key, 3, (2,), False, jnp.stack([p, 1, 1])).sum(),
    ],
)
def test_a_choice_with_no_score_warns_and_names_the_import(key, simulator):
    with pytest.warns(mc.ReliabilityWarning, match="from jaxmc import random"):
        jax.eval_shape(jax.grad(lambda p: mc.simulate(key, simulator, 8, args=(p,)).value), 0.4)


def test_discrete_latents_are_no_noisier_than_leave_one_out_by_hand(key):
    def cost(z):
        return (z @ jnp.arange(1.0, 5) - 4) ** 2 + 50

    def ours(logits, key):
        return mc.expect(key, cost, mc.Bernoulli(jax.nn.sigmoid(logits)), 4).value

    def by_hand(logits, key):
        z = 1.0 * jax.random.bernoulli(key, jax.nn.sigmoid(logits), (4, 4))
        log_q = jnp.sum(z * logits - jax.nn.softplus(logits), 1)
        return jnp.sum((cost(z) - cost(z).mean()) * log_q) / 3

    logits = jnp.array([0.5, -0.3, 0.1, 1.0])
    found, plain = (sampled(jax.grad(f), key, logits, 100_000) for f in (ours, by_hand))
    assert_mean(found - plain, 0)
    assert found.var(0).sum() < 1.02 * plain.var(0).sum()


def test_the_iwae_bound_in_its_proposal(key):
    def bound(m, key):
        return mc.expect(
            key, jnp.sin, lambda z: -z * z / 2, 4, proposal=mc.Normal(m)
        ).log_normalizer

    # Each log weight is -m² / 2 - m e plus a constant, for a unit normal e.
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    noise, shares = (np.stack(np.meshgrid(*[x] * 4)) for x in (nodes, weights / weights.sum()))
    exact = np.sum(shares.prod(0) * np.sum(special.softmax(-noise, 0) * (-1 - noise), 0))
    slopes = sampled(jax.grad(bound), key, 1.0, 20_000)
    assert_mean(slopes, exact)
    assert slopes.std() < 1


@pytest.mark.parametrize("n", [3, pytest.param(1, marks=pytest.mark.slow)])
def test_the_iwae_bound_in_a_discrete_proposal(key, n):
    def log_target(z):
        return 30.0 * z  # one weight can dwarf the others

    def bound(p, key):
        return mc.expect(key, lambda z: z, log_target, n, proposal=mc.Bernoulli(p)).log_normalizer

    def exact(p):
        ones = np.arange(n + 1)
        chances = special.comb(n, ones) * p**ones * (1 - p) ** (n - ones)
        return chances @ jnp.log((ones * np.exp(30) / p + (n - ones) / (1 - p)) / n)

    assert_mean(sampled(jax.grad(bound), key, 0.3, 50_000), jax.grad(exact)(0.3))


def test_the_gradient_of_a_far_quantile(key):
    def value_at_risk(scale, key):
        first, second = mc.random.normal(key, (2, 10**5))
        return mc.estimators.quantile(scale * first + second, 0.999).value

    slopes = sampled(jax.grad(value_at_risk), key, 1.0, 8)
    assert_mean(slopes, stats.norm.ppf(0.999) / 2**0.5)
    assert slopes.std() < 0.15  # one order statistic gives 0.7


def test_resampling_warns_and_its_remedy_is_right(key):
    x = jnp.array([0.0, 1.0, 3.0])

    def mean(t, key, hold=lax.stop_gradient):
        logs = jax.nn.log_softmax(t * x)
        index = mc.resample(key, hold(logs), 64)
        return jnp.mean(x[index] * jnp.exp(logs - lax.stop_gradient(logs))[index])

    with pytest.warns(mc.ReliabilityWarning, match="stop_gradient"):
        jax.eval_shape(jax.grad(lambda t: mean(t, key, lambda logs: logs)), 0.5)
    exact = jax.grad(lambda t: jax.nn.softmax(t * x) @ x)(0.5)
    assert_mean(sampled(jax.grad(mean), key, 0.5, 1000), exact)


@pytest.mark.slow
def test_a_fixed_step_solve_by_diffrax_raises_no_alarm(key):
    def squared(key, rate):
        path = diffrax.VirtualBrownianTree(0, 1, 0.05, (), key)
        drift = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, y, rate: 0.5, path))
        solution = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.125, 1.0, rate, max_steps=8)
        return solution.ys[-1] ** 2

    def exact(rate):
        decay = (1 - rate / 8) ** 2
        return decay**8 + 0.25 / 8 * (1 - decay**8) / (1 - decay)

    slope = jax.grad(lambda rate, key: mc.simulate(key, squared, 128, args=(rate,)).value)
    assert_mean(sampled(slope, key, 1.0), jax.grad(exact)(1.0))
