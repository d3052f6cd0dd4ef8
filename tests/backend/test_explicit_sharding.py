"""The public functions take arrays that are split along an explicit mesh axis.

The number of devices is fixed when JAX starts, so each group of cases runs in a process of its own.
"""

import subprocess
import sys

import pytest

from tests.backend.on_a_mesh import GLOBAL, PARALLEL
from tests.pages import ROOT

MAIN_DATA = [
    "mean",
    "importance",
    "pairs",
    "expect with args",
    "a gradient in data",
    "resample of weights",
    "a batch of laws",
    "a batch of tables",
]
# Of the programs that `vmap` runs on sharded keys, one for each mechanism.
MAIN_KEYS = ["random.gamma", "random.categorical", "kl_divergence", "simulate", "Tempering"]
SAMPLERS_AND_LAWS = [
    "random.normal",
    "random.poisson",
    "random.choice",
    "random.multinomial",
    "random.multivariate_normal",
    "Gamma",
    "Categorical",
    "MultivariateStudentT",
    "BrownianMotion",
    "Truncated",
    "Mixture",
    "Joint",
    "from_density",
    "from_pmf",
    "find_bound",
]
DRIVERS = [
    "rejection_sample",
    "Draws.expect",
    "sobol",
    "gradient",
    "adaptive",
    "tally",
    "estimators",
    "diagnostics",
    "HMC",
    "Gibbs",
    "Ising",
    "smc",
    "rare_event",
]
OTHER_DATA = [name for name in PARALLEL | GLOBAL if name not in MAIN_DATA]


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(MAIN_DATA, id="main data", marks=pytest.mark.slow),
        pytest.param(MAIN_KEYS, id="main keys", marks=pytest.mark.slow),
        pytest.param(OTHER_DATA, id="other data", marks=pytest.mark.exhaustive),
        pytest.param(SAMPLERS_AND_LAWS, id="samplers and laws", marks=pytest.mark.exhaustive),
        pytest.param(DRIVERS, id="drivers", marks=pytest.mark.exhaustive),
    ],
)
def test_four_devices_give_the_answers_of_one(names):
    command = [sys.executable, "-m", "tests.backend.on_a_mesh", *names]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
