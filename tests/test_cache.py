"""A second process finds every program in JAX's persistent cache."""

import json
import os
import subprocess
import sys

import pytest

from tests.pages import ROOT

SCRIPT = """
import collections, json, sys, jax
from tests.pages import ROOT, run

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
printed = [text for _, text in run(ROOT / "README.md")]
print(json.dumps({"printed": printed, **events}))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_of_the_readme(tmp_path):
    def process(seed):
        environment = os.environ | {
            "PYTHONHASHSEED": seed
        }  # no program may depend on a set's order
        command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
        return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))

    first, second = process("1"), process("2")
    assert first["cache_misses"] > 0
    assert second["cache_hits"] == second["compile_requests_use_cache"] >= first["cache_misses"]
    assert second["printed"] == first["printed"]
