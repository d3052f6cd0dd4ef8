"""Results, laws and kernels that each release pickled load whole, and work."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within
from tests.pinned import RELEASES, answers, runs, subclasses
from tests.pinned.objects import computed, evaluated, held, listed, load, shares_below
from tests.pinned.test_checkpoints import assert_on_the_marked_island

ALL_FIGURES = {
    release: json.loads((folder / "figures.json").read_text())
    for release, folder in RELEASES.items()
}
FIGURES = ALL_FIGURES["0.1"]
each_release = pytest.mark.parametrize("release", RELEASES)


def each(kind, marks=lambda release, name: ()):
    """A case for each pickle of this kind."""
    cases = [
        pytest.param(release, name, marks=marks(release, name))
        for release in RELEASES
        for name in ALL_FIGURES[release][kind]
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def by_kind_of_result(release, name):
    """The figures of chains come from their draws in one way, whatever the kernel was."""
    if not name.startswith("chains") or name == "chains_hmc_pytree":
        return ()
    if name in ("chains_running_mean", "chains_vmap", "chains_not_ok", "chains_sweep"):
        return pytest.mark.slow
    return pytest.mark.exhaustive


def by_kind_of_law(release, name):
    """A named law that both releases pickled holds only its parameters in either."""
    is_repeated = release == "0.2" and name in FIGURES["laws"]
    holds_more = ("Categorical", "Copula", "Joint", "Mixture", "Multi", "Tr", "from_", "uniform")
    if is_repeated and not any(word in name for word in holds_more):
        return pytest.mark.exhaustive
    return ()


def assert_as_recorded(tree, recorded):
    found = listed(tree)
    assert found.keys() == recorded.keys()
    for path, value in recorded.items():
        assert np.shape(found[path]) == np.shape(value), path
        np.testing.assert_allclose(found[path], value, rtol=1e-3, atol=1e-6, err_msg=path)


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")  # some were not ok when saved
@each("results")
def test_a_result_has_its_draws_and_warnings(release, name):
    recorded = ALL_FIGURES[release]["results"][name]
    with jax.enable_x64("float64" in name):
        result = load(name, release)
        for copy in (result, jax.jit(runs.identity)(result)):
            assert held(copy, recorded["held"]) == recorded["held"]
            assert list(copy.warnings) == recorded["warnings"]
        if name.startswith(("estimate", "chains")):
            assert isinstance(result, mc.Estimate if name[0] == "e" else mc.mcmc.Chains)
            assert ("not ok" in repr(result)) == bool(recorded["warnings"])
        if "repr" in recorded and not name.startswith("draws"):
            assert repr(result) == recorded["repr"]


@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
@each("results", by_kind_of_result)
def test_a_result_works_out_its_figures(release, name):
    with jax.enable_x64("float64" in name):
        found = computed(load(name, release))
    assert_as_recorded(found, ALL_FIGURES[release]["results"][name]["computed"])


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
    """The releases share a case, since the second then compiles nothing."""
    case = runs.CHAINS[name]
    for release in RELEASES:
        if f"chains_{name}" in ALL_FIGURES[release]["results"]:
            with jax.enable_x64(case.x64):
                earlier = load(f"chains_{name}", release)
                chains = case.run(None, initial=earlier, warmup=0)
                assert_on_the_marked_island(chains, case.point)
            assert abs(chains.acceptance_rate - earlier.acceptance_rate) < 0.1


@pytest.mark.slow
def test_chains_go_on_with_a_kernel_of_the_user(key):
    earlier, kernel = load("chains_subclass", "0.2"), load("kernel_subclass", "0.2")
    assert isinstance(kernel, subclasses.TunedWalk)
    chains = mc.mcmc.sample(key, answers.bell, earlier, kernel=kernel)
    assert_estimates(chains.expect(), 3)
    np.testing.assert_array_equal(chains.tuning["learned"], earlier.tuning["learned"])


@pytest.mark.slow
def test_chains_go_on_within_their_constraints(key):
    earlier = load("chains_constrained", "0.2")
    kernel = mc.mcmc.RandomWalk()
    chains = mc.mcmc.sample(key, subclasses.constrained, earlier, kernel=kernel, thin=20)
    assert_estimates(chains.expect(lambda p: p["w"]), 1 / 3)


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


def test_a_comparison_of_the_second_release():
    assert_estimates(load("comparison", "0.2")["plain"].estimate, 1)


def test_a_bound_is_a_number():
    np.testing.assert_allclose(np.exp(load("bound")), np.sqrt(2 * np.pi / np.e), rtol=1e-2)


def test_a_batch_of_laws_from_vmap():
    np.testing.assert_array_equal(load("law_from_vmap", "0.2").mean, [0, 1, 2])


@each("laws")
def test_a_law_has_its_class_and_parameters(release, name):
    law, recorded = load(name, release), ALL_FIGURES[release]["laws"][name]
    if kind := getattr(mc, name.split("_")[1], None):
        assert isinstance(law, kind)
    assert held(law, recorded["held"]) == recorded["held"]


@pytest.mark.slow
@each("laws", by_kind_of_law)
def test_a_law_has_its_figures_and_draws(key, release, name):
    law, recorded = load(name, release), ALL_FIGURES[release]["laws"][name]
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


def test_the_spin_models_of_the_second_release():
    assert load("model_Ising", "0.2").energy(np.ones((3, 4), int)) == -24
    field = load("model_MarkovRandomField", "0.2")
    fresh = mc.lattice.MarkovRandomField([(0, 1), (1, 2)], [[1.0, 0.5], [0.5, 1.0]])
    assert field.energy(np.array([0, 1, 1])) == fresh.energy(np.array([0, 1, 1]))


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
    expected = path(runs.KERNELS[name](), *problem)
    assert any((x != x[0]).any() for x in jax.tree.leaves(expected))
    for release in RELEASES:
        found = path(load(f"kernel_{name}", release), *problem)
        jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_the_state_of_the_second_release():
    state, info = load("kernel_state", "0.2")
    assert info.accepted == (state.position != 0)
    np.testing.assert_allclose(state.log_density, runs.gaussian(state.position), rtol=1e-6)


def test_a_kernel_steps_from_a_saved_state(key):
    state, info = load("kernel_state")
    assert info.accepted == (state.position != runs.on_island(1)).any()
    kernel = mc.mcmc.RandomWalk(runs.SCALES)
    found = kernel.step(key, state, runs.islands)[0]
    fresh = kernel.step(key, kernel.init(state.position, runs.islands), runs.islands)[0]
    np.testing.assert_array_equal(found.position, fresh.position)


@each_release
def test_classic_generators_have_their_sequences(release):
    congruential, middle_square = load("classic", release)
    assert congruential.sequence(7, 4).tolist() == [6, 1, 8, 11]
    assert middle_square.sequence(1234, 3).tolist() == [5227, 3215, 3362]
