import errno
import json
import os
import signal

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._run import identity, segments, storage
from jaxmc._run.progress import Progress
from jaxmc._run.storage import Storage
from tests.run.toy_job import STEPS, walk


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def manifest(folder):
    return Storage(folder).read().manifest


def interrupt_walk(path, step):
    """Press Ctrl-C so that `step` steps are saved."""

    def press(self, done, describe):
        if done == step - 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segments, "_MOST_GROWTH", 1)
        patch.setattr(Progress, "show", press)
        with pytest.raises(KeyboardInterrupt):
            walk(path)
    assert manifest(path)["steps"] == step


@pytest.fixture
def halfway(tmp_path):
    interrupt_walk(tmp_path, 21)
    return tmp_path


def test_a_run_resumes_bit_for_bit_from_any_step(tmp_path):
    for step in (2, 10, 12, 14, 16, 30, 39):
        interrupt_walk(tmp_path, step)
    chex.assert_trees_all_equal(walk(tmp_path), walk())
    assert manifest(tmp_path)["steps"] == STEPS
    chex.assert_trees_all_equal(walk(tmp_path), walk())


def test_earlier_draws_are_not_written_again(halfway, monkeypatch):
    before, written, write = len(contents(halfway)["draws.bin"]), [], Storage.write

    def spy(self, manifest, arrays, new_draws):
        written.extend(blocks := list(new_draws))
        write(self, manifest, arrays, blocks)

    monkeypatch.setattr(Storage, "write", spy)
    walk(halfway)
    assert before > 0
    assert sum(map(len, written)) == len(contents(halfway)["draws.bin"]) - before


def test_what_a_crashed_save_left_is_ignored(halfway):
    with (halfway / "draws.bin").open("ab") as file:
        file.write(b"half a row")
    (halfway / "state.npz.partial").write_bytes(b"half a state")
    walk(halfway)
    chex.assert_trees_all_equal(walk(halfway), walk())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "`key` has other values"),
        ({"thin": 2}, "`thin` was 3 and is now 2"),
        ({"jump": lambda u: 1.001 * jnp.sqrt(u)}, "`jump` gives other values"),
    ],
)
def test_another_run_is_refused(halfway, change, message):
    before = contents(halfway)
    with pytest.raises(ValueError, match=message):
        walk(halfway, **change)
    assert contents(halfway) == before


def test_a_function_is_known_by_its_values(halfway):
    chex.assert_trees_all_close(walk(halfway, jump=lambda u: u**0.5), walk(), rtol=1e-6)


def test_another_stream_keeps_the_finished_work(halfway, monkeypatch):
    before = contents(halfway)["draws.bin"]
    monkeypatch.setattr(identity, "STREAM_VERSION", identity.STREAM_VERSION + 1)
    walk(halfway)
    assert contents(halfway)["draws.bin"].startswith(before)
    assert manifest(halfway)["steps"] == STEPS


@pytest.mark.parametrize("name", ["state.npz", "draws.bin"])
def test_damage_never_gives_a_wrong_result(halfway, name):
    sound, whole = contents(halfway), walk()
    size, rng = len(sound[name]), np.random.default_rng(0)
    versions = [sound[name][:cut] for cut in (0, 1, size // 2, size - 1)]
    for place in rng.integers(size, size=100):
        versions.append(bytearray(sound[name]))
        versions[-1][place] ^= 1 << rng.integers(8)
    messages = []
    for version in versions:
        files = sound | {name: bytes(version)}
        for file, data in files.items():
            (halfway / file).write_bytes(data)
        try:
            chex.assert_trees_all_equal(walk(halfway), whole)  # the bit had no meaning
        except ValueError as error:
            messages.append(str(error))
            assert contents(halfway) == files
    assert len(messages) > len(versions) / 2
    assert all("left as it is" in message for message in messages)


@pytest.mark.parametrize("name", ["state.npz", "draws.bin"])
def test_a_lost_file_is_reported(halfway, name):
    (halfway / name).unlink()
    with pytest.raises(ValueError, match="is damaged"):
        walk(halfway)


def test_other_files_are_left_alone(tmp_path):
    np.savez(tmp_path / "state.npz", weights=np.ones(3))
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "draws.bin").write_text("mine")
    for path in (tmp_path, tmp_path / "state.npz", tmp_path / "notes"):
        with pytest.raises(ValueError, match="not a jaxmc checkpoint"):
            walk(path)
    assert {path.name for path in tmp_path.iterdir()} == {"state.npz", "notes"}
    assert contents(tmp_path / "notes") == {"draws.bin": b"mine"}


def test_nothing_is_unpickled(halfway):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (halfway / "sprung",)

    np.savez(halfway / "state.npz", manifest=np.array(Trap()))
    with pytest.raises(ValueError, match="is damaged"):
        walk(halfway)
    assert not (halfway / "sprung").exists()


def test_a_later_format_asks_for_an_upgrade(halfway):
    later = json.dumps(manifest(halfway) | {"format": storage.FORMAT + 1})
    np.savez(halfway / "state.npz", manifest=np.array(later))
    with pytest.raises(ValueError, match="Upgrade jaxmc"):
        walk(halfway)


@pytest.mark.parametrize("sound_writes", [0, 1])
def test_a_full_disk_loses_nothing(halfway, sound_writes):
    outcomes = iter([True] * sound_writes)

    def fsync(_):
        if not next(outcomes, False):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*repeat the call"):
            walk(halfway)
    assert manifest(halfway)["steps"] == 21
    chex.assert_trees_all_equal(walk(halfway), walk())


def test_two_runs_cannot_share_a_folder(halfway):
    first = Storage(halfway)
    first.claim()
    with pytest.raises(ValueError, match="in use by another run"):
        walk(halfway)
    first.release()
    assert walk(halfway).steps == STEPS


def test_a_law_is_known_by_its_public_parameters_alone():
    assert set(identity._parameters(mc.Categorical([1.0, 3.0]))) == {".probs", ".logits"}
