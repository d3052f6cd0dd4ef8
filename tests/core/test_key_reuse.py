"""`jax_debug_key_reuse` sees every use of a key by a user, and none of the library's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.errors import KeyReuseError

import jaxmc as mc


def bell(x):
    return -(x**2) / 2


def walk(key, scale=1.0):
    def step(x, key):
        return x + scale * mc.random.normal(key), None

    return jax.lax.scan(step, 0.0, mc.random.split(key, 4))[0]


def chains(key, **options):
    return mc.mcmc.sample(key, bell, 0.0, chains=4, **options).draws


def step(key):
    kernel = mc.mcmc.RandomWalk(1.0)
    return kernel.step(key, kernel.init(0.0, bell), bell)


def squares(key, loc):
    return mc.expect(key, jnp.square, mc.Normal(loc), 2**10)


CALLS = {
    "normal": mc.random.normal,
    "gamma": lambda key: mc.random.gamma(key, 2.0, (2000,)),
    "choice": lambda key: mc.random.choice(key, 5),
    "split": mc.random.split,
    "law": mc.Normal().sample,
    "expect": lambda key: mc.expect(key, jnp.sin, mc.Normal(), 2**20, proposal=mc.Cauchy()),
    "integrate": lambda key: mc.integrate(key, jnp.sin, 0, 1, 2**10, method="sobol"),
    "simulate": lambda key: mc.simulate(key, walk, 2**20, controls=(mc.random.normal, 0.0)),
    "grad": lambda key: jax.grad(lambda s: mc.simulate(key, walk, 2**20, args=(s,)).value)(1.0),
    "gradient": lambda key: mc.gradient(key, squares, 1.0),
    "tune_proposal": lambda key: mc.tune_proposal(key, jnp.exp, mc.Normal(), mc.Normal, 0.0),
    "rejection_sample": lambda key: mc.rejection_sample(key, bell, mc.Cauchy(), 9, log_bound=2),
    "sir": lambda key: mc.sir(key, bell, mc.Cauchy(), 9),
    "resample": lambda key: mc.resample(key, jnp.zeros(3), 3),
    "bootstrap": lambda key: mc.estimators.bootstrap(key, jnp.mean, jnp.arange(50.0)),
    "sobol": lambda key: mc.qmc.sobol(key, 8, 2),
    "chains": lambda key: chains(
        key, kernel=mc.mcmc.Metropolis(lambda k, x: x + walk(k), symmetric=True)
    ),
    "step": step,
}
USUAL = ["normal", "law", "simulate"]


@pytest.fixture(autouse=True)
def _checking():
    jax.clear_caches()  # JAX does not trace again when this setting changes
    with jax.debug_key_reuse(True):
        yield


@pytest.mark.parametrize(
    "name", [x if x in USUAL else pytest.param(x, marks=pytest.mark.slow) for x in CALLS]
)
def test_a_key_serves_once(name):
    call = CALLS[name]
    jax.jit(call).trace(jax.random.key(0))
    with pytest.raises(KeyReuseError):
        jax.jit(lambda key: (call(key), mc.random.uniform(key))).trace(jax.random.key(0))


@pytest.mark.parametrize(
    "call",
    [
        mc.random.normal,
        lambda key: mc.simulate(key, walk, 2**10, progress=True).value,
        lambda key: mc.compare(key, jnp.sin, mc.Normal(), 2**10, setups={})["plain"].estimate.value,
    ],
)
def test_an_eager_call_uses_up_its_key_and_draws_as_ever(call):
    key = jax.random.key(0)
    found = call(key)
    with pytest.raises(KeyReuseError):
        call(key)
    with jax.debug_key_reuse(False):
        np.testing.assert_allclose(found, call(jax.random.key(0)), rtol=1e-6)


def test_reuse_inside_a_simulator_is_seen(key):
    with pytest.raises(KeyReuseError):
        mc.simulate(key, lambda key: mc.random.normal(key) + mc.Normal().sample(key), 64)
