"""Simulations that step through time: tuning changes no value, and the answers are right."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc._backend.hardware import CPU, GPU, compiling_for
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.rewriting.batching import vmap_simulator
from jaxmc._tracing.rewriting.simulators import streamline_keys
from tests.helpers import assert_estimates, assert_within, scratch_bytes


def walk(random, key, steps=5):
    def step(x, key):
        first, second = random.split(key)
        return x / 2 + random.normal(first, (5,)) * random.uniform(second, (5,)), x[0]

    return lax.scan(step, jnp.zeros(5), random.split(key, steps))


def backwards(random, key):
    """It scans over keys and data, in reverse, and reads one of the keys again."""
    keys = random.split(key, 6)

    def step(x, inputs):
        return x * inputs[0] + random.uniform(inputs[1]), x

    path = jax.jit(lambda: lax.scan(step, 1.0, (jnp.arange(6.0), keys), reverse=True, unroll=2))
    direct = lax.scan(step, 1.0, (jnp.arange(6.0), keys), reverse=True)
    return direct, path(), random.uniform(random.fold_in(keys[2], 7))


def escape(random, key):
    """Loops of very unequal lengths, which read a constant of their own run."""
    key, other = random.split(key)
    chance = random.uniform(other, minval=0.05)

    def step(state):
        key, _, count = state
        key, other = random.split(key)
        return key, random.uniform(other) > chance, count + 1

    return lax.while_loop(lambda state: state[1], step, (key, True, 0))[2]


def nested(random, key):
    """A loop of a shared length around one of a random length."""

    def step(state):
        return state[0] + 1, state[1] + escape(random, random.fold_in(key, state[0]))

    return lax.while_loop(lambda state: state[0] < 2, step, (0, 0))


@pytest.mark.parametrize(
    ("model", "random", "runs"),
    [
        (walk, mc.random, 195),
        (walk, jax.random, 128),
        (backwards, mc.random, 3),
        (escape, jax.random, 4099),
        (nested, mc.random, 512),
    ],
)
def test_a_tuned_simulator_gives_the_same_values(key, model, random, runs):
    simulator = functools.partial(model, random)
    keys = jax.random.split(key, runs)
    tuned = jax.jit(vmap_simulator(streamline_keys(Program(simulator, key))))(keys)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)
    jax.tree.map(close, tuned, jax.jit(jax.vmap(simulator))(keys))


def test_memory_does_not_grow_with_the_steps(key):
    def run(key, steps):
        return mc.simulate(key, lambda key: walk(mc.random, key, steps)[0][0], 512).value

    assert scratch_bytes(functools.partial(run, steps=500), key) < 512 * 500


def test_the_derivative_through_a_loop_of_random_length(key):
    def total(key, scale):
        def step(state):
            key, _, total = state
            key, other = mc.random.split(key)
            u = mc.random.uniform(other, (2,))
            return key, u[0] < 0.75, total + scale**2 * u[1]

        return lax.while_loop(lambda state: state[1], step, (key, True, 0.0))[2]

    n = 2**12
    value, slope = jax.value_and_grad(lambda s: mc.simulate(key, total, n, args=(s,)).value)(3.0)
    assert_within(value, 9 * 2, 9 * np.sqrt((4 / 12 + 12 / 4) / n))
    np.testing.assert_allclose(slope, 2 * value / 3, rtol=1e-4)


STEPS = 128


def heston_call(z, spot=100.0):
    def step(state, z):
        x, v = state
        floor = jnp.maximum(v, 0) / STEPS
        shock = -0.7 * z[0] + np.sqrt(0.51) * z[1]
        x += 0.05 / STEPS - floor / 2 + jnp.sqrt(floor) * z[0]
        return (x, v + 2 * (0.04 / STEPS - floor) + 0.3 * jnp.sqrt(floor) * shock), None

    return np.exp(-0.05) * jnp.maximum(
        spot * jnp.exp(lax.scan(step, (0.0, 0.04), z)[0][0]) - 100, 0
    )


def test_heston(key):
    """Against the price and delta from Heston's characteristic function."""

    def path(key, spot):
        z = jax.vmap(lambda key: mc.random.normal(key, (2,)))(mc.random.split(key, STEPS))
        return heston_call(z, spot)

    assert_estimates(mc.expect(key, heston_call, mc.Normal(jnp.zeros((STEPS, 2))), 4e5), 10.394)
    delta = mc.gradient(key, lambda key, spot: mc.simulate(key, path, 2**12, args=(spot,)), 100.0)
    assert_estimates(delta, 0.692)


@pytest.mark.parametrize(
    ("differentiate", "chunks"), [(jax.jacfwd, 1), (jax.grad, 4)], ids=["forward", "reverse"]
)
def test_a_gpu_gives_the_derivatives_of_a_cpu(key, differentiate, chunks):
    """The variance often reaches zero, where its root has an infinite slope.

    No parameter moves it, so it must be given no tangent, not even one of zero.
    """

    def path(key, spot):
        def step(state, key):
            price, variance = state
            z = mc.random.normal(key, (2,))
            volatility = jnp.sqrt(jnp.maximum(variance, 0))
            return (price * jnp.exp(volatility * z[0]), variance + volatility * z[1]), None

        (price, _), _ = lax.scan(step, (spot, 0.04), mc.random.split(key, 3))
        return jnp.minimum(price, 120)

    def delta(device):
        with compiling_for(device._replace(chunk_draws=1024 // chunks)):
            return differentiate(lambda s: mc.simulate(key, path, 1024, args=(s,)).value)(100.0)

    np.testing.assert_allclose(delta(GPU), delta(CPU), rtol=1e-4, equal_nan=False)


def test_a_gpu_takes_two_steps_in_each_turn(key):
    def path(key):
        return lax.scan(lambda x, key: (x + mc.random.normal(key), x), 0.0, mc.random.split(key, 7))

    def run(key):
        return mc.simulate(key, lambda key: path(key)[0], 256).value

    with compiling_for("gpu"):
        assert "unroll=2" in str(jax.make_jaxpr(run)(key))


@pytest.mark.parametrize("n", [5001, pytest.param(2**18 + 6, marks=pytest.mark.exhaustive)])
def test_padding_for_threads_adds_no_draw(key, n):
    x = np.asarray(mc.Uniform().sample(key, n)).astype(float)

    def estimate(scale):
        return mc.expect(key, lambda x: scale * x, mc.Uniform(), n)

    found = estimate(1.0)
    assert (len(x), found.n) == (n, n)
    np.testing.assert_allclose(found.value, x.mean(), rtol=1e-6)
    np.testing.assert_allclose(found.stderr, x.std(ddof=1) / np.sqrt(n), rtol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda s: estimate(s).value)(1.0), x.mean(), rtol=1e-6)
