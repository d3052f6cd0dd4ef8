import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import scratch_bytes


@pytest.mark.parametrize(
    ("case", "shown"),
    [
        pytest.param("smc", "power", marks=pytest.mark.slow),
        pytest.param("rare_event", "threshold", marks=pytest.mark.slow),
        pytest.param("inside_shard_map", "", marks=pytest.mark.exhaustive),
    ],
)
def test_on_three_devices(case, shown, tmp_path):
    command = [sys.executable, "-m", "tests.particles.sharded", case, str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert shown in done.stdout


@pytest.mark.slow
def test_the_data_is_met_by_a_block_of_particles_at_a_time(key):
    def evidence(x):
        law = mc.Normal(np.zeros(4))
        return mc.smc(key, lambda w: -jnp.sum(jnp.tanh(x @ w) ** 2), law, 2**16).log_normalizer

    rows = 1000
    assert scratch_bytes(evidence, jax.ShapeDtypeStruct((rows, 4), float)) < 2**16 * rows * 4 / 4
