"""Half-finished runs of release 0.1.0 resume, with their saved work. `runs` says how that shows."""

import json
import shutil
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_estimates, assert_within
from tests.pinned import STORED, runs
from tests.pinned.objects import load

IN_WARMUP = sorted(folder.name for folder in (STORED / "checkpoints").glob("*_in_warmup"))


@pytest.fixture
def copied(tmp_path):
    return lambda folder: shutil.copytree(STORED / "checkpoints" / folder, tmp_path / "run")


def read_state(folder):
    with np.load(folder / "state.npz") as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("manifest").item()), arrays


def write_state(folder, manifest, arrays):
    np.savez(folder / "state.npz", manifest=np.array(json.dumps(manifest)), **arrays)


def saved_draws(folder):
    return (folder / "draws.bin").read_bytes() if read_state(folder)[0]["draws_bytes"] else b""


def assert_begins_with(chains, saved):
    """A row of `draws.bin` holds each leaf in turn, with the chains on the last axis."""
    leaves = [np.moveaxis(np.asarray(x), 0, -1) for x in jax.tree.leaves(chains.draws)]
    rows = np.hstack([x.reshape(len(x), -1) for x in leaves]).tobytes()
    assert len(saved) < len(rows)
    assert rows.startswith(saved)


def assert_on_the_marked_island(chains, point=runs.identity):
    x = np.asarray(point(chains.draws))
    assert (x[..., 0] > 0).all()
    z = np.asarray(runs.standardized(x))
    moments = np.concatenate([z, z**2, z.prod(-1, keepdims=True)], -1)
    exact = [0, 0, 1, 1, runs.CORRELATION]
    assert_within(moments.mean((0, 1)), exact, mc.mcmc.mcse(moments.astype(np.float32)))
    assert chains.ok


def cases(names, quick):
    """`make test` takes those that begin with a name in `quick`, and CI the rest too."""
    return [pytest.param(x, marks=() if x.startswith(quick) else pytest.mark.slow) for x in names]


@pytest.mark.parametrize(
    "name", cases(runs.ESTIMATES, ("simulator", "sobol", "self_", "tolerance"))
)
def test_an_estimate_holds_the_saved_values(copied, name):
    case, folder = runs.ESTIMATES[name], copied(name)
    manifest, _ = read_state(folder)
    with jax.enable_x64(case.x64):
        found = case.run(folder)
    assert found.ok
    if name == "tolerance":
        assert 1.96 * found.stderr <= manifest["settings"]["atol"]
    else:
        assert found.n == manifest["settings"]["n"]
    share = manifest["steps"] * manifest["settings"]["chunk"] / found.n
    assert 0 < share < 1
    for value, stderr, exact in zip(
        *map(jax.tree.leaves, (found.value, found.stderr, case.exact)), strict=True
    ):
        assert np.all(20 * np.asarray(stderr) < share)
        assert_within(value, exact + share, stderr)


def test_an_estimate_holds_the_saved_spread(copied):
    found = runs.ESTIMATES["vector_and_scalar"].run(copied("vector_and_scalar"))
    np.testing.assert_allclose(found.variance, 2.0**2 + 0.5**2, rtol=2e-3)


FOLDERS = [*runs.CHAINS, *(x for x in IN_WARMUP if x.removesuffix("_in_warmup") in runs.CHAINS)]


@pytest.mark.parametrize("folder", cases(FOLDERS, ("hmc_dense", "gibbs", "blackjax")))
def test_chains_go_on_from_the_saved_state(copied, folder):
    case, path = runs.CHAINS[folder.removesuffix("_in_warmup")], copied(folder)
    saved = saved_draws(path)
    assert bool(saved) != (folder in IN_WARMUP)
    with jax.enable_x64(case.x64):
        chains = case.run(path)
        assert_begins_with(chains, saved)
        assert_on_the_marked_island(chains, case.point)


def test_a_run_that_went_on_from_an_earlier_one_resumes(copied):
    folder = copied("going_on")
    saved = saved_draws(folder)
    chains = runs.CHAINS["random_walk"].run(folder, initial=load("chains_random_walk"), warmup=0)
    assert saved
    assert_begins_with(chains, saved)
    assert_on_the_marked_island(chains)


@pytest.mark.parametrize("name", ["sweep", "sweep_in_warmup"])
def test_a_magnet_keeps_the_saved_sign(copied, name):
    folder = copied(name)
    saved = saved_draws(folder)
    chains = runs.spins(folder)
    assert_begins_with(chains, saved)
    assert_estimates(chains.expect(), runs.MAGNETIZATION)


# The marked entry jumps half way, which the verdict may see.
@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("name", ["running_mean", "running_mean_in_warmup"])
def test_a_running_mean_holds_the_saved_steps(copied, name):
    folder = copied(name)
    share = max(read_state(folder)[0]["steps"] - 400, 0) / 5000
    found = runs.RUNNING_MEAN.run(folder).expect()
    np.testing.assert_allclose(found.value["marked"] - found.value["x"][1], share, atol=1e-4)
    assert_within(found.value["x"], runs.on_island(1), found.stderr["x"])
    assert_within(found.value["square"], 1, found.stderr["square"])


# The folders in `stored/format1` bear no mark, so these two tests put one in their copies.
UNMARKED = STORED / "format1"


def test_a_weighted_estimate_with_a_control_resumes(tmp_path):
    def estimate(folder):
        options = {"proposal": mc.Normal(0.5, 1.5), "controls": (lambda x: x, 0.0)}
        key = jax.random.key(1)
        return mc.expect(key, jnp.exp, mc.Normal(), 2**22, checkpoint=folder, **options)

    folder = shutil.copytree(UNMARKED / "estimate", tmp_path / "run")
    manifest, arrays = read_state(folder)
    terms, mark = "shared/accumulator/terms", 1 / 32
    arrays[f"{terms}/centre"][-1] += mark / 2.0 ** arrays[f"{terms}/exponent"][-1]
    write_state(folder, manifest, arrays)
    share = manifest["steps"] * manifest["settings"]["chunk"] / 2**22

    found = estimate(folder)
    assert found.n == 2**22
    assert 20 * found.stderr < share * mark
    assert_estimates(found, np.exp(0.5) + share * mark)
    np.testing.assert_allclose(found.variance, estimate(None).variance, rtol=0.05)
    assert abs(found.log_normalizer) < 1e-3


def test_bounded_chains_resume(tmp_path):
    folder = shutil.copytree(UNMARKED / "chains", tmp_path / "run")
    saved = np.fromfile(folder / "draws.bin", "<f4").reshape(-1, 8)[::-1].tobytes()
    (folder / "draws.bin").write_bytes(saved)
    manifest, arrays = read_state(folder)
    write_state(folder, manifest | {"draws_crc32": zlib.crc32(saved)}, arrays)

    chains = mc.mcmc.sample(
        jax.random.key(1),
        lambda x, rate: -rate * x,
        1.0,
        args=(2.0,),
        bounds=(0, jnp.inf),
        chains=8,
        warmup=300,
        draws=600,
        checkpoint=folder,
    )
    assert saved
    assert_begins_with(chains, saved)
    assert_estimates(chains.expect(), 0.5)
