"""Chains with the objects of other libraries, and with code that changes between calls."""

import pickle

import arviz
import blackjax
import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxmc as mc
from jaxmc.mcmc import Gibbs, Metropolis, RandomWalk, Slice, Tempering, from_blackjax
from tests.helpers import assert_estimates

exhaustive = pytest.mark.exhaustive
ONE = jnp.ones(1)


class Shift(nnx.Module):
    def __init__(self):
        self.by = nnx.Param(jnp.zeros(()))

    def __call__(self):
        return self.by[...]


class Redraw:
    """A foreign kernel that draws afresh around `centre()`."""

    def __init__(self, centre):
        self.centre = centre

    def init(self, position, log_density):
        return mc.mcmc.State(position)

    def step(self, key, state, log_density):
        return mc.mcmc.State(self.centre() + mc.random.normal(key)), mc.mcmc.Info(True)


LEVEL = np.zeros(())


def changing(kind):
    """A function that gives 0, and one that makes it give 3."""
    if kind == "nnx":
        model = Shift()
        return model, lambda: nnx.update(model, {"by": jnp.float32(3)})
    if kind == "array":
        array = np.zeros(2, np.float32)
        return lambda: jnp.mean(array), lambda: array.fill(3)
    globals()["LEVEL"] = 0.0
    return lambda: LEVEL, lambda: globals().update(LEVEL=3.0)


@pytest.mark.parametrize(
    "kind",
    ["nnx", pytest.param("array", marks=exhaustive), pytest.param("global", marks=exhaustive)],
)
def test_every_function_is_read_afresh(key, kind):
    centre, change = changing(kind)
    blocks = {
        "density": RandomWalk(2.4),
        "conditional": lambda key, p: centre() + mc.random.normal(key),
        "proposal": Metropolis(
            lambda key, x: centre() + 1.5 * mc.random.normal(key),
            log_proposal=lambda new, old: -((new - centre()) ** 2) / 4.5,
        ),
        "solved": Slice(solve=lambda level, p: (centre() - 5.5, centre() + 5.5)),
        "foreign": Redraw(centre),
    }
    kernel = Gibbs(blocks)

    def log_density(p):
        return -sum((x - centre()) ** 2 for x in p.values()) / 2

    def initial(key):
        return dict.fromkeys(blocks, centre() + mc.random.normal(key))

    def keep(p):
        return jnp.stack(list(p.values())) + centre()

    def f(x):
        return jnp.append(x + centre(), (x - 2 * centre()) ** 2)

    for expected in (0, 9):
        chains = mc.mcmc.sample(key, log_density, initial, kernel=kernel, keep=keep)
        assert_estimates(chains.expect(f), np.repeat([expected, 1], len(blocks)))
        change()


def test_one_step_reads_the_density_afresh():
    centre, change = changing("nnx")

    def log_density(x):
        return x - centre()

    assert RandomWalk().init(1.0, log_density).log_density == 1
    change()
    assert RandomWalk().init(1.0, log_density).log_density == -2


def test_a_subclass_that_rewrites_a_public_method_is_obeyed(key):
    class Shifted(RandomWalk):
        def step(self, key, state, log_density):
            return super().step(key, state, lambda x: log_density(x - 5))

        def init(self, position, log_density):
            return super().init(position, lambda x: log_density(x - 5))

    class Flipped(mc.lattice.Ising):
        def energy(self, states):
            return -super().energy(states)

    chains = mc.mcmc.sample(key, lambda x: -(x**2) / 2, 0.0, kernel=Shifted(2.4))
    assert_estimates(chains.expect(), 5)
    assert Flipped(4).log_density(np.ones(4)) == -4
    with pytest.raises(TypeError, match="Flipped overrides"):
        mc.lattice.Sweep().init(np.ones(4), Flipped(4).log_density)


NETWORKS = {
    "equinox": lambda: eqx.nn.MLP(1, 1, 1, 1, jnp.negative, key=jax.random.key(0)),
    "nnx": lambda: nnx.Linear(1, 1, rngs=nnx.Rngs(0)),
}


@pytest.mark.parametrize("name", ["equinox", pytest.param("nnx", marks=exhaustive)])
def test_a_network_is_a_position(key, name):
    def log_prior(network):
        return -sum(jnp.sum(x**2) for x in jax.tree.leaves(network)) / 2

    chains = mc.mcmc.sample(key, log_prior, NETWORKS[name](), kernel=RandomWalk(1.2))
    assert type(chains.draws) is type(NETWORKS[name]())
    assert_estimates(chains.expect(lambda net: net(ONE)[0] ** 2), {"equinox": 3, "nnx": 2}[name])
    assert any("bias" in name for name in chains.to_arviz().posterior)
    assert jax.eval_shape(lambda x: x.ok, chains).shape == ()


def test_a_network_with_settings_among_its_leaves_gets_a_remedy(key):
    rngs = nnx.Rngs(0)
    first = eqx.nn.Sequential([eqx.nn.Linear(1, 1, key=key), eqx.nn.Dropout(inference=True)])
    second = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))

    def run(parameters, rebuilt=None):
        return mc.mcmc.sample(key, lambda p: -(rebuilt(p)(ONE)[0] ** 2), parameters).draws

    for network in (first, second):
        with pytest.raises(TypeError, match=r"whose layers\.1.*not a parameter"):
            run(network)
    parameters, rest = eqx.partition(first, eqx.is_inexact_array)
    draws = jax.eval_shape(lambda: run(parameters, lambda p: eqx.combine(p, rest)))
    assert draws.layers[0].weight.shape == (16, 2000, 1, 1)


class Starter(eqx.Module):
    centre: jax.Array

    def __call__(self, key):
        return self.centre + mc.random.normal(key, self.centre.shape)


def test_a_callable_pytree_may_still_draw_the_start(key):
    def shapes(initial):
        def run():
            return mc.mcmc.sample(key, lambda x: -x @ x, initial, kernel=RandomWalk(1.0)).draws

        return jax.eval_shape(run).shape

    assert shapes(Starter(jnp.zeros(3))) == (16, 2000, 3)
    assert shapes(jax.tree_util.Partial(lambda x, _: x, jnp.zeros(2))) == (16, 2000, 2)
    with pytest.raises(AttributeError, match="shape"):
        shapes(Starter({"a": ONE}))


KEYED = {
    "ghmc": {"step_size": 0.8, "momentum_inverse_scale": 1.0, "alpha": 0.5, "delta": 0.2},
    "dynamic_hmc": {"step_size": 0.5, "inverse_mass_matrix": np.ones(2, np.float32)},
    "mclmc": {"L": 2.0, "step_size": 0.3},
}


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("ghmc", lambda kernel: kernel),
        pytest.param("mclmc", lambda kernel: kernel, marks=exhaustive),
        pytest.param("ghmc", lambda kernel: Gibbs({"x": kernel}), marks=exhaustive),
        pytest.param("dynamic_hmc", lambda kernel: Tempering(kernel, replicas=2), marks=exhaustive),
    ],
)
def test_blackjax_algorithms_whose_state_is_random(key, name, within, tmp_path):
    kernel = within(from_blackjax(getattr(blackjax, name), **KEYED[name]))

    def run():
        start, options = {"x": np.zeros(2)}, {"kernel": kernel, "checkpoint": tmp_path}
        return mc.mcmc.sample(key, lambda p: -jnp.sum((p["x"] - 1) ** 2) / 2, start, **options)

    chains = run()
    assert_estimates(chains.expect(lambda p: jnp.append(p["x"], p["x"] ** 2)), [1, 1, 2, 2])
    if name == "dynamic_hmc":  # whose state holds a key
        chex.assert_trees_all_equal(run().draws, chains.draws)


def test_arviz_gets_every_variable_whatever_its_name(key):
    names = ["chain", "draw", "draw_", "mlp.w", "mlp/w", "v_dim_0"]

    def keep(x):
        named = {name: x + i for i, name in enumerate(names)}
        return named | {"mlp": {"w": x + 6}, "v": jnp.stack([x + 7, x + 7])}

    chains = mc.mcmc.sample(key, lambda x: -(x**2) / 2, 0.0, kernel=RandomWalk(2.4), keep=keep)
    data = pickle.loads(pickle.dumps(chains)).to_arviz()
    means = {name: round(float(x.mean())) for name, x in data.posterior.data_vars.items()}
    assert sorted(means.values()) == list(range(8))
    assert (means["chain_"], means["draw_"], means["draw__"], means["v"]) == (0, 2, 1, 7)
    assert len(arviz.summary(data)) == 9
