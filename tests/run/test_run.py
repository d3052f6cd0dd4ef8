import io
import sys

import chex
import jax
import numpy as np
import pytest

from jaxmc._run import progress
from tests.run.toy_job import ROWS, STEPS, THIN, walk


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_segments_give_what_one_loop_gives():
    chex.assert_trees_all_equal(walk(), jax.jit(walk)())


def test_the_last_of_each_thinned_group_is_kept():
    outcome, unthinned = walk(), walk(thin=1)
    assert outcome.steps == STEPS
    np.testing.assert_array_equal(outcome.records["x"][-1], outcome.carry.chains["x"])
    every_third = unthinned.records["x"][::-THIN]
    np.testing.assert_array_equal(outcome.records["x"][::-1][: -(-ROWS // THIN)], every_third)


@pytest.mark.parametrize(
    ("stream", "wanted", "long", "shown"),
    [
        (Terminal, None, True, True),
        (Terminal, None, False, False),
        (Terminal, False, True, False),
        (io.StringIO, None, True, False),
        (io.StringIO, True, False, True),
    ],
)
def test_who_sees_a_progress_bar(monkeypatch, stream, wanted, long, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1 if long else 1e9)
    monkeypatch.setattr(sys, "stderr", stream())
    total = float(walk(progress=wanted).carry.shared["total"])
    text = sys.stderr.getvalue()
    assert ("100%" in text and f"total {total:.0f}" in text) if shown else text == ""


def test_a_traced_call_is_quiet(capsys):
    jax.block_until_ready(jax.jit(lambda: walk(progress=True))())
    assert capsys.readouterr().err == ""


def test_bad_options_are_named(tmp_path):
    with pytest.raises(TypeError, match="`mesh`"):
        walk(mesh=jax.devices())
    with pytest.raises(TypeError, match="`progress`"):
        walk(progress="yes")
    with pytest.raises(TypeError, match="`checkpoint`"):
        walk(True)
    with pytest.raises(ValueError, match="`checkpoint` needs an eager call"):
        jax.jit(lambda: walk(tmp_path))()
