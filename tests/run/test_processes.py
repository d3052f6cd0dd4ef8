"""Real processes: killed, interrupted, and joined into one mesh."""

import contextlib
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmc._run.storage import Storage
from tests.helpers import assert_within
from tests.run import runs

ROOT = Path(__file__).parents[2]
PATIENCE = 300  # seconds, to end a test that hangs


@contextlib.contextmanager
def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=environment,
        **pipes,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def steps_saved(folder):
    saved = Storage(folder).read()
    return 0 if saved is None else saved.manifest["steps"]


def last_save(folder):
    state = folder / "state.npz"
    return state.stat().st_mtime_ns if state.exists() else None


def wait_for_saves(process, folder, count):
    seen, deadline = {last_save(folder)}, time.monotonic() + PATIENCE
    while len(seen) <= count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        seen.add(last_save(folder))
        time.sleep(0.001)


@pytest.mark.parametrize("name", ["estimate", "chains"])
def test_a_run_that_is_killed_and_interrupted_ends_as_an_unbroken_one(name, tmp_path):
    moments, progress = random.Random(0), [0]
    for stop in (signal.SIGKILL, signal.SIGINT):
        with started("-m", "tests.run.runs", name, tmp_path) as process:
            wait_for_saves(process, tmp_path, 4)
            time.sleep(moments.uniform(0, 0.03))
            process.send_signal(stop)
            _, errors = process.communicate(timeout=PATIENCE)
        assert process.returncode == -stop, errors
        progress.append(steps_saved(tmp_path))
    resumed, unbroken = (getattr(runs, name)(checkpoint=folder) for folder in (tmp_path, None))
    assert np.all(np.diff([*progress, steps_saved(tmp_path)]) > 0)
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


def test_two_processes_share_one_estimate_and_one_set_of_chains(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = ["examples/many_hosts.py", "--coordinator", address, "--processes", 2, "-n", 1e7]
    command += ["--checkpoint", tmp_path, "--rank"]
    with started(*command, 0) as leader, started(*command, 1) as follower:
        (printed, errors), (echoed, more_errors) = (
            process.communicate(timeout=PATIENCE) for process in (leader, follower)
        )
    assert leader.returncode == follower.returncode == 0, errors + more_errors
    assert "2 processes, 2 devices" in printed
    assert "±" not in echoed
    results = np.array(re.findall(r"([\d.]+) ± ([\d.]+).*exact ([\d.]+)", printed), float)
    assert len(results) == 2
    assert_within(results[:, 0], results[:, 2], results[:, 1])
    assert steps_saved(tmp_path / "price") > 0
    assert steps_saved(tmp_path / "chains") > 0
