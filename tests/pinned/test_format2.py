"""Half-finished runs in checkpoint format 2 resume, and the results that came with it unpickle.

As in `runs`, each folder was begun by the call with `mark=0` and holds the work of `mark=1`. The
saved log normalisers of particles were instead raised by one. The pickles are of `mark=0`.
"""

import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within
from tests.pinned import STORED, runs
from tests.pinned.test_checkpoints import assert_on_the_marked_island, read_state

FOLDER = STORED / "format2"
LOG_ROOT_TAU = np.log(2 * np.pi) / 2


def bell(x):
    return -jnp.sum((x - 3) ** 2) / 2


def first_two(x):
    return x[:2]


def wide(checkpoint, mark=0):
    """Past 200 dimensions, the metric has a part of low rank."""
    options = {"chains": 8, "warmup": 400, "draws": 500, "keep": first_two}
    key = jax.random.key(1 + mark)
    return mc.mcmc.sample(key, bell, np.zeros(201), checkpoint=checkpoint, **options)


def tally(checkpoint, mark=0):
    options = {"edges": [0, 1, 2], "checkpoint": checkpoint}
    return mc.tally(jax.random.key(1), lambda u: u + mark, mc.Uniform(), 2**22, **options)


def adaptive(checkpoint, mark=0):
    options = {"proposal": "adaptive", "checkpoint": checkpoint}
    return mc.integrate(jax.random.key(1), lambda x: 2 * x + mark, 0, 1, 2**22, **options)


def smc(checkpoint):
    return mc.smc(jax.random.key(1), bell, mc.Normal(np.zeros(2), 30), 2048, checkpoint=checkpoint)


def rare_event(checkpoint):
    return mc.rare_event(jax.random.key(1), jnp.sum, mc.Normal(), 4, 4096, checkpoint=checkpoint)


@pytest.fixture
def copied(tmp_path):
    def copy(name):
        assert read_state(FOLDER / name)[0]["format"] == 2
        return shutil.copytree(FOLDER / name, tmp_path / "run")

    return copy


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_saved_rows_lead(chains, name):
    """A row holds two coordinates and then four statistics, each of eight chains."""
    rows = np.fromfile(FOLDER / name / "draws.bin", "<f4").reshape(-1, 6, 8).transpose(2, 0, 1)
    count = rows.shape[1]
    assert 0 < count < 500
    np.testing.assert_array_equal(chains.draws[:, :count], rows[..., :2])
    np.testing.assert_array_equal(chains.stats["energy"][:, :count], rows[..., 5])


def test_chains_resume_with_their_statistics(copied):
    chains = runs.CHAINS["hmc_dense"].run(copied("hmc"))
    assert_saved_rows_lead(chains, "hmc")
    assert_on_the_marked_island(chains)


@pytest.mark.slow
def test_chains_resume_with_a_metric_of_low_rank(copied):
    chains = wide(copied("wide"))
    assert_saved_rows_lead(chains, "wide")
    assert_estimates(chains.expect(), 3)


@pytest.mark.slow
def test_a_tally_holds_the_saved_draws(copied):
    manifest = read_state(FOLDER / "tally")[0]
    share = manifest["steps"] * manifest["settings"]["chunk"] / 2**22
    assert 0.1 < share < 1
    found = tally(copied("tally"))
    assert_estimates(found.quantile(0.9), 2 - 0.1 / share)
    np.testing.assert_allclose(found.histogram.value, [1 - share, share], atol=1e-5)


@pytest.mark.slow
def test_an_adaptive_estimate_holds_the_saved_values(copied):
    assert 1.8 < adaptive(copied("adaptive")).value < 2  # 30 of its 32 chunks bear the mark


@pytest.mark.slow
def test_particles_hold_the_saved_normalizers(copied):
    found = smc(copied("smc"))
    assert_within(found.log_normalizer, 2 * LOG_ROOT_TAU + 1, found.log_normalizer_stderr)
    assert_estimates(found.expect(), 3)


@pytest.mark.slow
def test_a_rare_event_holds_the_saved_chances(copied):
    assert_estimates(rare_event(copied("rare_event")), np.e * stats.norm.sf(4))


@pytest.mark.slow
def test_the_pickles_load_and_work(key):
    assert_estimates(load("tally").quantile(0.9), 0.9)
    assert_estimates(load("rare_event"), stats.norm.sf(4))
    assert_estimates(load("smc").expect(), 3)
    assert load("smc").samples.shape == (2048, 2)
    chains = load("wide")
    assert np.isfinite(chains.stats["energy"]).all()
    assert_estimates(mc.mcmc.sample(key, bell, chains, keep=first_two).expect(), 3)
    draws = mc.rejection_sample(key, bell, load("envelope"), 10_000)
    assert draws.ok
    assert_within(draws.samples.mean(), 3, 0.01)
