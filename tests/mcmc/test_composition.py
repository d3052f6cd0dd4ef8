"""Chains under the transformations and the settings of JAX."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.mcmc import HMC, Gibbs, Independence, Metropolis, RandomWalk, Slice, Tempering
from tests.helpers import assert_estimates, assert_within

exhaustive = pytest.mark.exhaustive


def mean_square(m):
    """m² + 1."""
    options = {"kernel": RandomWalk(2.4), "warmup": 0, "draws": 4000, "keep": lambda x: x - m / 2}
    chains = mc.mcmc.sample(jax.random.key(0), lambda x: -((x - m) ** 2) / 2, 1.0, **options)
    return chains.expect(lambda y: (y + m / 2) ** 2).value


# Each turns a function of one number into another, which is the same or its derivative.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda m: jax.vmap(f)(jnp.stack([m, m])).mean(),
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "scan": lambda f: lambda m: jax.lax.scan(lambda x, _: (x, f(x)), m, length=1)[1][0],
    "checkpoint": jax.checkpoint,
}


def composed(names):
    return functools.reduce(lambda f, name: TRANSFORMS[name](f), reversed(names), mean_square)


# Together these put each transformation outside a derivative, and each inside one.
@pytest.mark.parametrize(
    "names",
    [
        "grad-scan-vmap",
        "grad-checkpoint-vmap",
        "jacfwd-jit-vmap",
        pytest.param("scan-vmap-grad", marks=exhaustive),
        pytest.param("checkpoint-jit-jacfwd", marks=exhaustive),
        pytest.param("grad-jacfwd-scan", marks=exhaustive),
    ],
)
def test_transformations_compose(names):
    lowered = jax.jit(composed(names.split("-"))).lower(1.5)
    assert lowered.out_info.shape == ()


@pytest.mark.parametrize(
    "names",
    [
        "grad-jit-vmap",
        pytest.param("vmap-scan", marks=exhaustive),
        pytest.param("jacfwd-grad-checkpoint", marks=exhaustive),
    ],
)
def test_a_composition_has_the_right_value(names):
    names = names.split("-")
    order = sum(name in ("grad", "jacfwd") for name in names)
    # The standard errors of the three estimates, with an ESS of 14,000.
    assert_within(composed(names)(1.5), [3.25, 3, 2][order], [0.03, 0.04, 0.08][order])


SETTINGS = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "leaks": jax.checking_leaks,
}


def strictly():
    stack = contextlib.ExitStack()
    for setting in SETTINGS.values():
        stack.enter_context(setting())
    return stack


def hop(key, x):
    return x + mc.random.normal(key, dtype=x.dtype)


def blocks(a, b):
    return Gibbs({"a": a, "b": b}, order="random")


KERNELS = {
    "hmc": HMC,
    "tempered": lambda: Tempering(blocks(RandomWalk(), Slice()), replicas=2),
    "proposals": lambda: blocks(Metropolis(hop, symmetric=True), Independence(mc.Cauchy(1.0))),
}


def log_density(p, centre):
    return -p["a"] - (p["b"] - centre) ** 2 / 2


@pytest.mark.parametrize(
    ("name", "store"),
    [
        ("hmc", True),
        pytest.param("tempered", False, marks=exhaustive),
        pytest.param("proposals", True, marks=exhaustive),
    ],
)
def test_a_run_and_its_result_under_every_strict_setting(key, name, store):
    one, kernel = jnp.ones(()), KERNELS[name]()
    options = {"args": (one,), "bounds": {"a": (0, None)}, "store": store, "kernel": kernel}
    with strictly():
        chains = mc.mcmc.sample(key, log_density, {"a": one, "b": one}, **options)
        estimate = chains.expect((lambda p: p) if store else None)
        figures = chains.ok, chains.ess, chains.rhat, chains.summary()
    assert figures[0]
    assert min(figures[1].values()) > 400
    for entry in "ab":
        assert_within(estimate.value[entry], 1, estimate.stderr[entry])


@pytest.mark.parametrize("kind", ["ising", pytest.param("field", marks=exhaustive)])
def test_a_spin_model_under_every_strict_setting(key, kind):
    with strictly():
        pair = mc.lattice.Ising(2, periodic=False)
        if kind == "field":
            pair = mc.lattice.MarkovRandomField([(0, 1)], 1 - 2 * np.eye(2))
        options = {"kernel": mc.lattice.Sweep(), "keep": pair.energy}
        estimate = mc.mcmc.sample(key, pair.log_density, pair.uniform, **options).expect()
    assert_estimates(estimate, -np.tanh(1))


def test_a_gradient_and_one_step_under_every_strict_setting(key):
    kernel, x, m = RandomWalk(1.0), jnp.ones(2), jnp.ones(())

    def normal(x):
        return -x @ x / 2

    with strictly():
        assert jax.eval_shape(jax.grad(mean_square), m).shape == ()
        state, info = kernel.step(key, kernel.init(x, normal), normal)
    assert info.accepted == (state.position != x).all()


def test_a_key_that_is_used_twice_is_noticed(key):
    def run(key, times):
        return [
            mc.mcmc.sample(key, lambda x: -(x**2), 0.0, kernel=RandomWalk()) for _ in range(times)
        ]

    with jax.debug_key_reuse(True):
        assert jax.jit(run, static_argnums=1).trace(key, 1).out_info[0].draws.shape == (16, 2000)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(run, static_argnums=1).trace(key, 2)
