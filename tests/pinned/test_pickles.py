"""Results, laws and kernels that release 0.1.0 pickled load whole, and work."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within
from tests.pinned import STORED, runs
from tests.pinned.objects import computed, evaluated, held, listed, load, shares_below
from tests.pinned.test_checkpoints import assert_on_the_marked_island

FIGURES = json.loads((STORED / "figures.json").read_text())


def assert_as_recorded(tree, recorded):
    found = listed(tree)
    assert found.keys() == recorded.keys()
    for path, value in recorded.items():
        assert np.shape(found[path]) == np.shape(value), path
        np.testing.assert_allclose(found[path], value, rtol=1e-3, atol=1e-6, err_msg=path)


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")  # some were not ok when saved
@pytest.mark.parametrize("name", FIGURES["results"])
def test_a_result_has_its_figures_draws_and_warnings(name):
    recorded = FIGURES["results"][name]
    with jax.enable_x64("float64" in name):
        result = load(name)
        for copy in (result, jax.jit(runs.identity)(result)):
            assert held(copy, recorded["held"]) == recorded["held"]
            assert list(copy.warnings) == recorded["warnings"]
        assert_as_recorded(computed(result), recorded["computed"])
        if name.startswith(("estimate", "chains")):
            assert isinstance(result, mc.Estimate if name[0] == "e" else mc.mcmc.Chains)
            assert ("not ok" in repr(result)) == bool(recorded["warnings"])


def test_results_print():
    assert repr(load("estimate_few_values")) == "11.00 ± 0.91 (n = 4)"
    summary = load("chains_hmc_pytree").summary()
    assert all(word in summary for word in ("wait", "x[0]", "x[1]", "8 chains"))
    assert load("chains_not_ok").warnings[0] in load("chains_not_ok").summary()


def test_one_result_can_be_picked_from_a_vmap():
    picked = [jax.tree.map(lambda x, i=i: x[i], load("estimate_vmap")) for i in (0, 2)]
    assert [bool(x.ok) for x in picked] == [False, True]
    assert_estimates(picked[1], 9 / 8)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "hmc_pytree")) for x in runs.CHAINS]
)
def test_chains_go_on_with_their_state_and_tuning(name):
    case = runs.CHAINS[name]
    with jax.enable_x64(case.x64):
        earlier = load(f"chains_{name}")
        chains = case.run(None, initial=earlier, warmup=0)
        assert_on_the_marked_island(chains, case.point)
    assert abs(chains.acceptance_rate - earlier.acceptance_rate) < 0.1


def test_a_magnet_goes_on():
    chains = runs.spins(None, initial=load("chains_sweep"), warmup=0)
    assert_estimates(chains.expect(), runs.MAGNETIZATION)


def test_a_running_mean_goes_on():
    found = runs.RUNNING_MEAN.run(None, initial=load("chains_running_mean"), warmup=0).expect()
    assert_within(found.value["x"], runs.on_island(1), found.stderr["x"])


def test_a_comparison_has_its_rows():
    rows, recorded = load("comparison"), FIGURES["others"]["comparison"]
    assert list(rows) == list(recorded)
    for name, row in recorded.items():
        estimate, seconds, efficiency = rows[name]
        assert held(estimate, row["held"]) == row["held"]
        assert (seconds, efficiency) == (row["seconds"], row["efficiency"])
        assert rows[name].efficiency == efficiency
        assert name in repr(rows)


def test_a_bound_is_a_number():
    np.testing.assert_allclose(np.exp(load("bound")), np.sqrt(2 * np.pi / np.e), rtol=1e-2)


@pytest.mark.parametrize("name", FIGURES["laws"])
def test_a_law_has_its_class_and_parameters(name):
    law, recorded = load(name), FIGURES["laws"][name]
    if kind := getattr(mc, name.split("_")[1], None):
        assert isinstance(law, kind)
    assert held(law, recorded["held"]) == recorded["held"]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES["laws"])
def test_a_law_has_its_figures_and_draws(key, name):
    law, recorded = load(name), FIGURES["laws"][name]
    points = jax.tree.map(jnp.array, recorded["points"], is_leaf=lambda x: isinstance(x, list))
    assert_as_recorded(evaluated(law, points, recorded["methods"]), recorded["computed"])

    count, recorded_count = 2**14, 2**18
    draws = law.sample(key, (count,))
    assert listed(jax.tree.map(lambda x: str(x.dtype), draws)) == recorded["dtypes"]
    for path, shares in listed(shares_below(draws, jax.device_get(points))).items():
        p = np.array(recorded["shares"][path])
        assert_within(shares, p, np.sqrt(p * (1 - p) * (1 / count + 1 / recorded_count)))


@pytest.mark.parametrize("name", FIGURES["models"])
def test_a_spin_model_has_its_energies(name):
    model, recorded = load(name), FIGURES["models"][name]
    assert held(model, recorded["held"]) == recorded["held"]
    states = np.array(recorded["states"])
    methods = ("energy", "log_density", "magnetization")
    assert_as_recorded({x: getattr(model, x)(states) for x in methods}, recorded["computed"])


def path(kernel, position, log_density):
    def step(state, key):
        state, _ = kernel.step(key, state, log_density)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 20)
    return jax.jit(lambda: jax.lax.scan(step, kernel.init(position, log_density), keys)[1])()


@pytest.mark.parametrize("name", runs.KERNELS)
def test_a_kernel_moves_as_a_new_one_does(name):
    case = runs.CHAINS["gibbs" if name == "gibbs" else "hmc"]
    problem = case.initial(1), case.log_density
    if name == "hmc":  # which is untuned
        problem = 0.0, runs.gaussian
    if name == "sweep":
        problem = jnp.ones((2, 3, 4), int), load("model_Ising").log_density
    found = path(load(f"kernel_{name}"), *problem)
    jax.tree.map(np.testing.assert_array_equal, found, path(runs.KERNELS[name](), *problem))
    assert any((x != x[0]).any() for x in jax.tree.leaves(found))


def test_a_kernel_steps_from_a_saved_state(key):
    state, info = load("kernel_state")
    assert info.accepted == (state.position != runs.on_island(1)).any()
    kernel = mc.mcmc.RandomWalk(runs.SCALES)
    found = kernel.step(key, state, runs.islands)[0]
    fresh = kernel.step(key, kernel.init(state.position, runs.islands), runs.islands)[0]
    np.testing.assert_array_equal(found.position, fresh.position)


def test_classic_generators_have_their_sequences():
    congruential, middle_square = load("classic")
    assert congruential.sequence(7, 4).tolist() == [6, 1, 8, 11]
    assert middle_square.sequence(1234, 3).tolist() == [5227, 3215, 3362]
