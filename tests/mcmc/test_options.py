"""A start for each chain, stopping at an ESS, and what a result says of its steps."""

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.mcmc import HMC, Gibbs, Metropolis
from tests.helpers import assert_estimates, assert_mean
from tests.mcmc.test_driver import CENTRE, START, log_density, run


@pytest.fixture(scope="module")
def chains():
    return run(jax.random.key(0), kernel=HMC())


def test_each_chain_starts_where_it_is_told(key):
    starts, stay = np.arange(5.0), Metropolis(lambda key, x: x, symmetric=True)
    with pytest.warns(mc.ReliabilityWarning, match="stuck"):
        chains = mc.mcmc.sample(key, jnp.sin, starts, per_chain=True, kernel=stay, draws=8)
    np.testing.assert_array_equal(chains.draws[:, -1], starts)


@pytest.mark.parametrize(
    ("initial", "options", "error", "words"),
    [
        (START, {}, ValueError, "leading axis"),
        ({"s": np.ones(4), "x": np.zeros((3, 2))}, {}, ValueError, "leading axis"),
        ({"s": np.ones(4), "x": np.zeros((4, 2))}, {"chains": 8}, ValueError, "`chains` must be 4"),
        ({"s": np.arange(4.0), "x": np.zeros((4, 2))}, {}, ValueError, "inside `bounds`"),
        ({"s": np.ones(2), "x": np.array([[0, 0], [1e30, 0]])}, {}, ValueError, "of chain 1"),
        (mc.Normal(), {}, TypeError, "starts themselves"),
    ],
)
def test_bad_starts_get_a_remedy(key, initial, options, error, words):
    with pytest.raises(error, match=words):
        run(key, initial, per_chain=True, **options)


@pytest.mark.slow
def test_a_run_stops_at_its_ess_and_stays_stopped(key, tmp_path):
    short, whole = run(key, ess=700, checkpoint=tmp_path), run(key)
    rows = short.draws["s"].shape[1]
    assert rows < 2000
    chex.assert_trees_all_equal(short.draws, jax.tree.map(lambda x: x[:, :rows], whole.draws))
    for method in ("bulk", "tail"):
        assert arviz.ess(short.to_arviz(), method=method).to_array().min() >= 700
    assert abs(short.acceptance_rate - whole.acceptance_rate) < 0.02
    chex.assert_trees_all_equal(run(key, ess=700, checkpoint=tmp_path), short)
    with pytest.raises(ValueError, match="`ess` was 700"):
        run(key, ess=800, checkpoint=tmp_path)


def test_an_ess_out_of_reach_is_flagged_or_refused(key):
    with pytest.warns(mc.ReliabilityWarning, match="effective sample size"):
        assert run(key, ess=10**5).draws["s"].shape == (16, 2000)
    with pytest.raises(ValueError, match="eager"):
        jax.jit(lambda key: run(key, ess=400))(key)
    with pytest.raises(ValueError, match="store=False"):
        run(key, ess=400, store=False)


def test_stats_describe_each_draw(chains):
    stats = chains.stats
    assert {x.shape for x in stats.values()} == {(16, 2000)}
    written = jax.vmap(jax.vmap(lambda p: log_density(p, CENTRE)))(chains.draws)
    np.testing.assert_allclose(stats["log_density"], written, atol=1e-5)
    assert stats["divergence"].sum() == chains.divergences
    moved = np.diff(chains.draws["s"]) != 0
    assert_mean((moved - stats["acceptance"][:, 1:]).ravel(), 0)
    kinetic = stats["energy"] + written + np.log(chains.draws["s"])
    assert_mean(kinetic.mean(1), 3 / 2)


def test_arviz_reads_the_energy_and_the_divergences(chains):
    data = chains.to_arviz()
    assert set(data.sample_stats) == {"lp", "acceptance_rate", "diverging", "energy"}
    assert data.sample_stats["diverging"].dtype == bool
    assert np.all((arviz.bfmi(data) > 0.7) & (arviz.bfmi(data) < 1.5))


def test_tuning_holds_the_metric_and_the_work(chains):
    tuning = chains.tuning
    np.testing.assert_allclose(tuning["metric"][1:, 1:], np.eye(2), atol=0.05)
    assert 0.1 < tuning["step_size"] < 2
    assert 0.25 * tuning["steps"] < tuning["gradients"] / (16 * 3000) < 1.5 * tuning["steps"]


@pytest.mark.slow
def test_gradients_are_counted_exactly(key):
    assert run(key, kernel=HMC(step_size=0.8, steps=1)).tuning["gradients"] == 16 * 3000


def test_a_kernel_that_tracks_no_density_has_stats_too(key):
    kernel = Gibbs({"x": lambda key, p: mc.random.normal(key)})
    chains = mc.mcmc.sample(key, lambda p: -(p["x"] ** 2) / 2, {"x": 0.0}, kernel=kernel)
    np.testing.assert_allclose(chains.stats["log_density"], -(chains.draws["x"] ** 2) / 2, 1e-6)
    assert np.isnan(chains.stats["energy"]).all()
    assert "energy" not in chains.to_arviz().sample_stats
    assert chains.tuning["gradients"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("wanted", [0.65, 0.97])
def test_hmc_accepts_the_share_that_is_asked_for(key, wanted):
    kernel = HMC(acceptance=wanted)
    chains = mc.mcmc.sample(key, lambda x: -x @ x / 2, np.zeros(40), kernel=kernel)
    np.testing.assert_allclose(1 - chains.acceptance_rate, 1 - wanted, rtol=0.2)


@pytest.mark.parametrize(
    "options", [{"acceptance": 1}, {"acceptance": [0.8] * 2}, {"acceptance": 0.8, "step_size": 0.1}]
)
def test_a_bad_acceptance_is_refused(options):
    with pytest.raises(ValueError, match="`acceptance`"):
        HMC(**options)


@pytest.mark.slow
def test_an_accelerators_loops_take_the_same_steps(key, chains, tuned):
    tuned(waits_for_host=True)
    found = run(key, kernel=HMC())
    assert_estimates(found.expect(lambda p: jnp.append(p["x"], p["s"])), [*CENTRE, 1])
    np.testing.assert_allclose(found.tuning["gradients"], chains.tuning["gradients"], rtol=0.3)
