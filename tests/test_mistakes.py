"""Each usual mistake works, or gets a message that says what to change."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc as mc
from jaxmc.mcmc import Gibbs, Metropolis
from tests.helpers import assert_estimates

FRAME, GENERATOR = pd.DataFrame({"a": [1.0, 2.0]}), np.random.default_rng(0)


def normal(x, *args):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


def chains(initial=0.0, **options):
    return lambda key: mc.mcmc.sample(key, normal, initial, **options)


def gibbs(block, **options):
    return lambda key: chains({"x": 0.0}, kernel=Gibbs({"x": block}), **options)(key)


def simulation(simulator):
    return lambda key: mc.simulate(key, simulator, 100)


MISTAKES = [
    ("one constant", simulation(lambda key: np.random.normal())),
    ("one constant", simulation(lambda key: mc.random.normal(key) + random.random())),
    ("one constant", simulation(lambda key: mc.random.normal(key) + GENERATOR.normal(size=3))),
    ("one constant", gibbs(lambda key, p: p["x"] / 2 + np.random.normal())),
    (r"must take \(key\)", simulation(lambda: 1.0)),
    ("mask the rest", simulation(lambda key: mc.random.normal(key, mc.random.poisson(key, 3)))),
    (r"must take \(key, position, args\[0\]\)", gibbs(lambda key, p: 0.0, args=(1.0,))),
    ("passed first", gibbs(lambda p, key: mc.random.normal(key))),
    ("or a function", gibbs(mc.Normal())),
    ("jnp.where", gibbs(lambda key, p: 1.0 if p["x"] > 0 else 0.0)),
    (r"must take \(key, position\)", chains(kernel=Metropolis(lambda x: x, symmetric=True))),
    (r"must take \(key\)", chains(lambda: 0.0)),
    ("jax.numpy", chains(keep=np.exp)),
    ("lows", chains(np.array([0.5, 3]), bounds=[(0, 1), (2, 5)])),
    ("separate arguments", lambda key: mc.integrate(key, jnp.sin, (0, 1), 1000)),
    ("separately", lambda key: mc.from_density(normal, (0, 1))),
    ("order of the arguments", lambda key: mc.random.exponential(key, 2.0)),
    ("jax.numpy", lambda key: mc.Transformed(mc.Normal(), np.exp, np.log)),
    ("pandas column", lambda key: mc.expect(key, lambda x: FRAME["a"] - x, mc.Normal())),
    (r"dict\(frame\)", lambda key: mc.expect(key, lambda x, d: d["a"], mc.Normal(), args=(FRAME,))),
]


@pytest.mark.parametrize(("remedy", "mistake"), MISTAKES)
def test_the_message_names_the_remedy(key, remedy, mistake):
    with pytest.raises((TypeError, ValueError), match=remedy):
        mistake(key)


def test_seeded_constants_and_named_columns_are_no_mistake(key):
    def f(x, columns):
        np.random.seed(0)
        return x * np.random.normal(size=2) + columns["a"]

    assert_estimates(mc.expect(key, f, mc.Normal(), 1000, args=(dict(FRAME),)), [1, 2])


def test_chains_start_from_a_distribution(key):
    stay = Gibbs({"x": lambda key, p: p["x"]})
    with pytest.warns(mc.ReliabilityWarning, match="disagree"):
        run = mc.mcmc.sample(key, None, mc.Joint({"x": mc.Uniform(3, 4)}), kernel=stay)
    assert len(np.unique(run.draws["x"])) == 16
    assert np.all(abs(run.draws["x"] - 3.5) < 0.5)
