"""What `sample` does with any kernel. Most tests share one cheap program."""

import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc as mc
from jaxmc._run.progress import Progress
from jaxmc.mcmc import HMC, Gibbs, Independence, Metropolis, RandomWalk, Slice, Tempering
from jaxmc.mcmc.diagnostics._batches import RunningBatches
from tests.helpers import assert_estimates, assert_within


def log_density(p, centre):
    return -jnp.sum((p["x"] - centre) ** 2) / 2 - p["s"]


START = {"s": 1.0, "x": [0.0, 0.0]}
CENTRE = np.array([1.0, -2.0])


def run(key, initial=START, function=log_density, **options):
    usual = {"kernel": RandomWalk(), "args": (CENTRE,), "bounds": {"s": (0, None)}}
    return mc.mcmc.sample(key, function, initial, **usual | options)


@pytest.fixture(scope="module")
def chains():
    return run(jax.random.key(0))


def test_draws_and_their_means(chains):
    assert jax.tree.map(np.shape, chains.draws) == {"s": (16, 2000), "x": (16, 2000, 2)}
    estimate = chains.expect()
    assert estimate.n == 32_000
    assert_within(estimate.value["s"], 1, estimate.stderr["s"])
    assert_within(estimate.value["x"], CENTRE, estimate.stderr["x"])
    assert abs(chains.acceptance_rate - 0.3) < 0.05
    np.testing.assert_allclose(estimate.stderr["s"], arviz.mcse(np.array(chains.draws["s"])), 1e-3)


def test_the_summary_is_that_of_arviz(chains):
    header, *rows, footer = chains.summary().splitlines()
    assert header.split()[:2] == ["mean", "sd"]
    assert footer == repr(chains)
    theirs = arviz.summary(chains.to_arviz(), round_to="none")
    assert [row.split()[0] for row in rows] == list(theirs.index) == ["s", "x[0]", "x[1]"]
    ours = np.array([row.split()[1:] for row in rows], float)
    np.testing.assert_allclose(ours[:, :2], theirs[["mean", "sd"]], atol=0.006)
    np.testing.assert_allclose(ours[:, [6, 8]], theirs[["ess_bulk", "r_hat"]], rtol=2e-3)


def test_a_legacy_key_and_a_pandas_column_give_the_same_draws(chains):
    again = run(jax.random.PRNGKey(0), args=(pd.Series(CENTRE),))
    chex.assert_trees_all_equal(again.draws, chains.draws)


def test_going_on_continues_the_same_chains(key, chains):
    later = run(key, chains, bounds=None)
    thinned = run(key, thin=2)
    both = np.concatenate([chains.draws["x"], later.draws["x"]], axis=1)
    np.testing.assert_allclose(both[:, 1::2], thinned.draws["x"], atol=1e-4)
    with pytest.raises(ValueError, match=r"made with the kernel RandomWalk\(\), but"):
        run(key, chains, kernel=RandomWalk(1.0))
    with pytest.raises(ValueError, match="`chains` must be 16"):
        run(key, chains, chains=4)


@pytest.mark.slow
def test_a_running_mean_is_that_of_the_stored_draws(key, chains):
    running = run(key, store=False, keep=lambda p: p["x"])
    estimate, stored = running.expect(), chains.expect()
    assert running.draws is None
    assert estimate.n == stored.n
    np.testing.assert_allclose(estimate.value, stored.value["x"], atol=1e-5)
    # The error of 64 batch means is itself known to 9%.
    np.testing.assert_allclose(estimate.stderr, stored.stderr["x"], rtol=4.5 * 0.09)
    assert "x[1]" in running.summary()
    with pytest.raises(ValueError, match="keep=f"):
        running.expect(jnp.square)


def test_running_sums_lose_nothing_in_float32():
    steps = 2**21

    def add(i, sums):
        return sums.update(jnp.float32([1e4, 0]) + 0.1 * (i % 2), i, steps)

    sums = jax.lax.fori_loop(-5, steps, add, RunningBatches.init(2, jnp.zeros(2)))
    batches = sums.finalize(steps)
    np.testing.assert_allclose(batches.mean, [[1e4 + 0.05, 0.05]] * 2, rtol=1e-6)
    np.testing.assert_allclose(batches.variance[:, 1], 0.05**2, rtol=1e-5)


@pytest.mark.slow
def test_vmap_over_data_sets_marks_only_the_bad_one(key):
    centres = np.array([CENTRE, [3.0, 0.0], [np.nan, 0.0]])
    chains = jax.jit(jax.vmap(lambda centre: run(key, args=(centre,))))(centres)
    assert chains.ok.tolist() == [True, True, False]
    assert np.isnan(chains.draws["x"][2]).all()
    with pytest.warns(mc.ReliabilityWarning, match="1 of 3"):
        estimate = chains.expect(lambda p: p["x"])
    assert_within(estimate.value[:2], centres[:2], estimate.stderr[:2])
    with pytest.raises(ValueError, match="one run"):
        chains.summary()


class Point(NamedTuple):
    position: jax.Array


class Report(NamedTuple):
    accepted: jax.Array


class Autoregression:
    """A user's own kernel, for a standard normal."""

    def __init__(self, memory):
        self.memory = memory

    def init(self, position, log_density):
        return Point(position)

    def step(self, key, state, log_density):
        noise = np.sqrt(1 - self.memory**2) * mc.random.normal(key)
        return Point(self.memory * state.position + noise), Report(True)


def test_a_kernel_of_the_users_own_from_drawn_starts(key):
    kernel = Autoregression(0.5)
    chains = mc.mcmc.sample(key, lambda x: -(x**2) / 2, mc.Cauchy().sample, kernel=kernel)
    estimate = chains.expect()
    assert_estimates(estimate, 0)
    np.testing.assert_allclose(estimate.variance, 3, rtol=0.15)
    assert np.isnan(chains.tuning["gradients"])


def scripted(key, p, case):
    x, noise = p["x"], mc.random.normal(key)
    stuck, slow = jnp.where(x == 0, noise, x), 0.97 * x + noise
    return jnp.array([0.0, stuck, jnp.where(noise > 3.5, jnp.inf, noise), x + 1, slow])[case]


@pytest.mark.parametrize(
    ("case", "words"),
    list(enumerate(["same value", "stuck in", "not finite", "disagree", "disagree|sample size"])),
)
def test_unsound_chains_are_flagged(key, case, words):
    kernel = Gibbs({"x": scripted})
    with pytest.warns(mc.ReliabilityWarning, match=words):
        mc.mcmc.sample(key, None, {"x": 0.0}, kernel=kernel, args=(case,), chains=4, draws=1e3)


def faulty(key, p, case):
    """Normal draws, of which the second goes wrong. `marked` holds in one chain alone."""
    x, noise = p["x"][1], mc.random.normal(key, (2,))
    marked = x == 0.7
    stray = jnp.where(marked | (x > 30), 40 + noise[1], noise[1])
    cases = [jnp.where(marked, x, noise[1]), stray, 0.0, jnp.inf, 0.97 * x + noise[1]]
    return noise.at[1].set(jnp.array(cases)[case])


@pytest.mark.parametrize("store", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    ("case", "words"),
    [
        (0, r"`x\[1\]` is stuck in `chain\[5\]`"),
        (1, r"disagree on `x\[1\]`: `chain\[5\]` is far"),
        (2, r"`x\[1\]` has the same value"),
        (3, r"draws of `x\[1\]` are not finite"),
        (4, r"(on|size of) `x\[1\]`"),
    ],
)
def test_a_warning_names_the_element_and_the_chain(key, case, words, store):
    starts = np.zeros((16, 2))
    starts[5, 1] = 0.7
    kernel = Gibbs({"x": faulty})
    options = {"args": (case,), "per_chain": True, "warmup": 0, "draws": 500, "store": store}
    with pytest.warns(mc.ReliabilityWarning, match=words):
        chains = mc.mcmc.sample(key, None, {"x": starts}, kernel=kernel, **options)
    if case == 0:
        assert np.isnan([chains.ess["x"], chains.rhat["x"]]).tolist() == [[False, True]] * 2


def test_an_error_bar_needs_visits_whatever_the_type_of_f(key, chains):
    with pytest.warns(mc.ReliabilityWarning, match="rare event of `payoff` only about 0 times"):
        chains.expect(lambda p: {"mean": p["s"], "payoff": jnp.maximum(p["s"] - 30, 0)})


def test_a_running_mean_of_a_few_hits_is_flagged(key):
    kernel = Gibbs({"x": lambda key, p: mc.random.bernoulli(key, 1e-4) * 1.0})
    chains = mc.mcmc.sample(key, None, {"x": 0.0}, kernel=kernel, store=False)
    with pytest.warns(mc.ReliabilityWarning, match="variance of `x`"):
        chains.expect()


def test_values_of_f_that_cannot_fit_are_refused(chains):
    with pytest.raises(ValueError, match=r"`f` at all draws would take 128,000.0 GB"):
        chains.expect(lambda p: jnp.full(10**9, p["s"]))


def test_an_interrupted_run_resumes_bit_for_bit(key, chains, tmp_path, monkeypatch, capsys):
    def press(self, done, describe):
        assert describe() == "warm-up"
        if done > 5:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "show", press)
        patch.setattr("jaxmc._run.segments._MOST_GROWTH", 2)  # so that no segment outruns warm-up
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                run(key, checkpoint=tmp_path)
    chex.assert_trees_all_equal(run(key, checkpoint=tmp_path, progress=True), chains)
    assert "acceptance rate 0." in capsys.readouterr().err
    others = {
        "`warmup` was 1000": {"warmup": 999},
        "`args`": {"args": (CENTRE + 1,)},
        "`bounds`": {"bounds": {"s": (0.1, None)}},
        "`initial`": {"initial": START | {"s": 2.0}},
        "`log_density`": {"function": lambda p, centre: 2 * log_density(p, centre)},
    }
    for words, change in others.items():
        with pytest.raises(ValueError, match=words):
            run(key, checkpoint=tmp_path, **change)


def test_a_checkpoint_knows_the_functions_of_a_kernel(key, tmp_path):
    def save(conditional):
        options = {"args": (4,), "chains": 4, "draws": 1000, "checkpoint": tmp_path}
        return mc.mcmc.sample(key, None, {"x": 0.0}, kernel=Gibbs({"x": conditional}), **options)

    with pytest.warns(mc.ReliabilityWarning):
        save(scripted)
    with pytest.raises(ValueError, match="`kernel` gives other values"):
        save(lambda key, p, case: p["x"] + 1)


def test_a_mesh_pools_warm_up_over_chains_that_do_not_divide():
    script = """
import jax, numpy as np, jaxmc as mc
jax.config.update("jax_num_cpu_devices", 3)
def run(**options):
    density = lambda x: -((x - 5) / 100) ** 2 / 2
    kernel = mc.mcmc.Slice()
    return mc.mcmc.sample(jax.random.key(0), density, 0.0, kernel=kernel, chains=7, **options)
one, three = run(), run(mesh=jax.make_mesh((3,), ("devices",)))
assert three.ok and three.draws.shape == (7, 2000)
assert np.mean(abs(one.draws - three.draws) < 1) > 0.9
split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "devices"), jax.P("devices"))
draws = np.array(one.draws[:6])
np.testing.assert_allclose(mc.mcmc.mcse(jax.device_put(draws, split)), mc.mcmc.mcse(draws), 1e-4)
sets = np.stack([draws, draws**2])
each = jax.vmap(mc.mcmc.mcse)(jax.device_put(sets, split.update(spec=jax.P(None, "devices"))))
np.testing.assert_allclose(each, [mc.mcmc.mcse(x) for x in sets], 1e-4)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(mc.__file__).parents[1])


@pytest.mark.parametrize(
    "kernel",
    [
        HMC(),
        Tempering(RandomWalk()),
        Gibbs({"a": Slice(), "b": Independence(mc.Cauchy())}, order="random"),
    ],
    ids=["hmc", "tempering", "gibbs"],
)
def test_a_run_traces_inside_a_users_shard_map(key, kernel):
    def mean(centre):
        def density(p):
            return square(p["a"] - centre) + square(p["b"])

        chains = mc.mcmc.sample(key, density, {"a": 0.0, "b": 0.0}, kernel=kernel)
        return chains.expect().value["a"][None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.P("i")
    spread = jax.shard_map(mean, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(spread, np.arange(1)).shape == (1,)


def test_accelerators_get_more_chains_unless_positions_are_large(key, tuned):
    def default(size):
        def run():
            return mc.mcmc.sample(key, square, jnp.zeros(size), kernel=RandomWalk(1.0), draws=1)

        return len(jax.eval_shape(run).draws)

    tuned(free_chains=512)
    assert [default(10), default(1000), default(10**4)] == [512, 128, 16]


def opaque(x):
    return jax.pure_callback(np.cos, x, x, vmap_method="broadcast_all")


def square(x):
    return -jnp.sum(x**2)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((0.0, square), {}, TypeError, "order of the arguments"),
        ((mc.Normal(), 0.0), {}, TypeError, "log_prob"),
        ((square, 0), {}, TypeError, r"0\.0, not 0.*Metropolis"),
        ((square, np.nan), {}, ValueError, "`initial` must be finite"),
        ((lambda x: -(x**2), np.zeros(3)), {}, ValueError, r"shape \(3,\).*jnp.sum"),
        ((lambda x: None, 0.0), {}, TypeError, "must return real numbers"),
        ((lambda x: np.log(x), 1.0), {}, TypeError, "jax.numpy"),
        ((lambda x: x if x < 0 else -x, 1.0), {}, TypeError, "jnp.where"),
        ((opaque, 1.0), {}, TypeError, "RandomWalk"),
        ((None, 0.0), {}, TypeError, "may be None only"),
        ((square, 0.0), {"kernel": RandomWalk}, TypeError, "Call it"),
        ((square, 0.0), {"kernel": "hmc"}, TypeError, "must be a kernel"),
        ((square, 0.0), {"args": 1.0}, TypeError, "tuple"),
        ((square, 0.0), {"draws": 0}, ValueError, "`draws`"),
        ((square, 0.0), {"draws": 1e9, "chains": 1e4}, ValueError, r"40,000.0 GB.*thin.*keep"),
        ((square, np.zeros(10**6)), {"kernel": HMC(dense=True)}, ValueError, "dense.*16,000.0 GB"),
        ((square, np.zeros(10**4)), {"chains": 1e8, "store": False}, ValueError, "`chains`.*GB"),
        ((square, 0.0), {"thin": 1e9}, ValueError, r"fewer than 2\^31 steps"),
        (
            (lambda p: p["a"] - abs(p["b"] - p["b"]) ** 0.5, {"a": 0.0, "b": 0.0}),
            {},
            ValueError,
            "respect to b",
        ),
        ((square, 0.0), {"bounds": (0, 1)}, ValueError, "inside `bounds`"),
        ((square, 0.0), {"bounds": (1, -1)}, ValueError, "low < high"),
        ((square, {"a": 1.0}), {"bounds": {"b": (0, 2)}}, ValueError, "entries are a"),
        ((None, {"a": 1.0}), {"kernel": Gibbs({"b": scripted})}, ValueError, "exactly the entries"),
        ((None, {"a": 1}), {"kernel": Gibbs({"a": lambda key, p: 0.5})}, TypeError, "0.0, not 0"),
        (
            (square, 0.0),
            {"kernel": Metropolis(lambda key, x: jnp.zeros(2), symmetric=True)},
            ValueError,
            "`propose` must return",
        ),
    ],
)
def test_a_mistake_gets_a_remedy(key, arguments, options, error, words):
    with pytest.raises(error, match=words):
        mc.mcmc.sample(key, *arguments, **options)


def test_an_integer_key_and_a_traced_count_get_a_remedy(key):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        mc.mcmc.sample(0, square, 0.0)
    with pytest.raises(TypeError, match="static_argnums"):
        jax.jit(lambda n: mc.mcmc.sample(key, square, 0.0, draws=n))(100)
