"""The folders in `format1` are half-finished runs. Every release must resume them.

Never write them again: a change that breaks these tests needs a migration.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from tests.helpers import assert_estimates

FOLDERS = Path(__file__).with_name("format1")


def estimate(folder):
    options = {"proposal": mc.Normal(0.5, 1.5), "controls": (lambda x: x, 0.0)}
    return mc.expect(jax.random.key(1), jnp.exp, mc.Normal(), 2**22, checkpoint=folder, **options)


def chains(folder):
    return mc.mcmc.sample(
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


def test_an_estimate_resumes(tmp_path):
    folder = shutil.copytree(FOLDERS / "estimate", tmp_path / "run")
    found = estimate(folder)
    assert found.n == 2**22
    assert_estimates(found, np.exp(0.5))
    # Had the saved half been dropped or misread, the error or the mean weight would show it.
    np.testing.assert_allclose(found.variance, estimate(None).variance, rtol=0.05)
    assert abs(found.log_normalizer) < 1e-3


def test_chains_resume_with_their_draws(tmp_path):
    folder = shutil.copytree(FOLDERS / "chains", tmp_path / "run")
    saved = np.fromfile(folder / "draws.bin", "<f4").reshape(-1, 8).T
    found = chains(folder)
    assert 0 < saved.shape[1] < 600
    np.testing.assert_array_equal(found.draws[:, : saved.shape[1]], saved)
    assert_estimates(found.expect(), 0.5)
