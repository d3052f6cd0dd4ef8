"""Every public function takes arrays that are split along an explicit mesh axis."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.backend.on_a_mesh import GLOBAL, PARALLEL
from tests.programs import PROGRAMS

IN_CI = {
    "keys": ["random.gamma", "random.poisson", "random.categorical", "simulate", "RandomWalk"],
    "data": ["mean", "expect with args", "resample of weights", "a batch of laws"],
}
REST = [x for x in [*PROGRAMS, *PARALLEL, *GLOBAL] if x not in IN_CI["keys"] + IN_CI["data"]]


@pytest.mark.parametrize(
    "names",
    [
        *(pytest.param(names, id=kind, marks=pytest.mark.slow) for kind, names in IN_CI.items()),
        *(pytest.param([name], id=name, marks=pytest.mark.exhaustive) for name in REST),
    ],
)
def test_four_devices_give_the_answers_of_one(names):
    command = [sys.executable, "-m", "tests.backend.on_a_mesh", *names]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
