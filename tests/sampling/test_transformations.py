"""The drivers and tables under JAX's transformations and its debugging settings."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from tests.helpers import compilations


def bell(x, m):
    return -((x - m) ** 2) / 2


def falling(k, m):
    return -k / (1 + m)


def logistic(x, m):
    return jax.nn.sigmoid(x - m)


def waiting(u, m):
    return -m * jnp.log1p(-u)


def accepted(key, m):
    result = mc.rejection_sample(key, bell, mc.Cauchy(), 256, log_bound=4.0, args=(m,))
    return result.expect(jnp.square).value


CALLS = {
    "sir": lambda key, m: mc.sir(key, bell, mc.Cauchy(), 256, args=(m,)).expect(jnp.square).value,
    "rejection_sample": accepted,
    "find_bound": lambda key, m: mc.find_bound(bell, mc.Cauchy(), args=(m,)),
    "resample": lambda key, m: m * mc.resample(key, jnp.stack([m, m * m]), 8).astype("f").sum(),
    "from_density": lambda key, m: mc.from_density(bell, args=(m,)).sample(key),
    "from_cdf": lambda key, m: mc.from_cdf(logistic, args=(m,)).sample(key),
    "from_icdf": lambda key, m: mc.from_icdf(waiting, args=(m,)).sample(key),
    "from_pmf": lambda key, m: mc.from_pmf(falling, 0, 50, args=(m,)).mean,
    "from_grid": lambda key, m: mc.from_grid(np.arange(4.0), bell, args=(m,)).mean,
    "gamma": lambda key, m: mc.random.gamma(key, m),
    "wald": lambda key, m: mc.random.wald(key, m),
}

# Each turns a function of one number into another.
WRAPPERS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda m: jax.vmap(f)(jnp.stack([m, m])).mean(),
    "scan": lambda f: lambda m: lax.scan(lambda m, _: (m, f(m)), m, length=1)[1][0],
    "checkpoint": jax.checkpoint,
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
}
DERIVATIVES = {"grad", "jacfwd"}
TRIPLES = [x for x in itertools.permutations(WRAPPERS, 3) if len(DERIVATIVES & set(x)) == 1]
STAGED_BATCHES = [("grad", stage, "vmap") for stage in ("jit", "scan", "checkpoint")]


def sweep(cases, usual):
    return [x if x in usual else pytest.param(x, marks=pytest.mark.exhaustive) for x in cases]


def wrapped(name, order):
    function = functools.partial(CALLS[name], jax.random.key(0))
    return functools.reduce(lambda f, wrapper: WRAPPERS[wrapper](f), order[::-1], function)


@pytest.mark.parametrize("name", sweep(CALLS, ["sir"]))
def test_a_staged_batch_can_be_differentiated(name):
    for order in STAGED_BATCHES:
        jax.jit(wrapped(name, order)).lower(0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sweep(["sir", "rejection_sample", "from_density", "from_pmf"], ["sir"])
)
def test_every_triple_lowers(name):
    for order in TRIPLES:
        jax.jit(wrapped(name, order)).lower(0.7)


@pytest.mark.parametrize("name", sweep(CALLS, ["rejection_sample"]))
def test_the_order_does_not_change_the_derivative(name):
    found, plain = (jax.jit(wrapped(name, x))(0.7) for x in (STAGED_BATCHES[0], ("jacfwd",)))
    assert plain != 0
    np.testing.assert_allclose(found, plain, rtol=2e-3)


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(),
        jax.debug_infs(),
        jax.transfer_guard("disallow"),
        jax.checking_leaks(),
    ):
        yield


@pytest.mark.parametrize("name", sweep(CALLS, ["rejection_sample", "from_density", "gamma"]))
def test_strict_settings(key, name):
    m = jnp.float32(0.7)
    with strictly():
        found = CALLS[name](key, m)
    np.testing.assert_allclose(found, CALLS[name](key, m), rtol=1e-5)


def test_a_repeated_call_compiles_nothing_and_is_never_stale(key):
    state = {"centre": np.zeros(1, np.float32)}

    def results():
        def log_density(x):
            return bell(x, state["centre"]).sum()

        law = mc.from_density(log_density)
        draws = mc.rejection_sample(key, log_density, mc.Cauchy(), 10**4, log_bound=6.0)
        return law, np.array([law.mean, draws.expect(lambda x: x).value])

    law, before = results()
    peak = law.log_prob(0.0)
    state["centre"] += 3
    with compilations() as seen:
        after = results()[1]
    assert not seen
    np.testing.assert_allclose([before, after], [[0, 0], [3, 3]], atol=0.045)
    assert law.log_prob(0.0) == peak
