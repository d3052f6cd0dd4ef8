"""The names under which checkpoints hold a run's state, and the migration from format 1.

Format 1 lacks two things. Its rows of draws end before the statistics of each step, and its state
has none of the parts whose saved names bear the mark `@2`.
"""

from typing import Any

import numpy as np

from jaxmc._compat.history import lineage
from jaxmc._compat.pickles import HISTORIES

CHAINS = "lanes"
"""What the files call the part of a carry that has an axis of chains, and their number."""

_SHORT_ROWS = "short_rows"  # in a manifest: how many rows format 1 wrote, and their bytes
_NEW_IN_FORMAT_2 = "@2"
_UNKNOWN_IN_FORMAT_1 = "@2?"  # a total since the run's start, which cannot begin afresh


def saved_names(kind: type) -> tuple[str, ...] | None:
    """What a checkpoint calls the fields of this class, if that is fixed."""
    for name in lineage(kind):
        for history in HISTORIES:
            if name in history.saved_names:
                return history.saved_names[name]
    return None


def upgraded_manifest(manifest: dict[str, Any], rows: int, draw_bytes: int) -> dict[str, Any]:
    """The manifest to go on with, for a save that holds so many `rows` of draws."""
    if manifest["format"] == 1:
        return manifest | {_SHORT_ROWS: [rows, draw_bytes]}
    return manifest


def upgraded_state(
    manifest: dict[str, Any], saved: dict[str, np.ndarray], initial: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The `saved` arrays, with those that their format lacks taken from a new run's."""
    if manifest["format"] != 1:
        return saved
    lacking = {}
    for name, array in initial.items():
        if _UNKNOWN_IN_FORMAT_1 in name:
            lacking[name] = np.full_like(array, np.nan)
        elif _NEW_IN_FORMAT_2 in name:
            lacking[name] = array
    return lacking | saved


def upgraded_draws(manifest: dict[str, Any], draws: bytes, leaf_bytes: list[int]) -> bytes | None:
    """`draws` with its short rows filled out with NaN, or None if they do not fit these leaves."""
    count, length = manifest.get(_SHORT_ROWS, (0, 0))
    if count == 0:
        return draws
    width = length // count
    if width not in np.cumsum([0, *leaf_bytes]):
        return None
    rows = np.full((count, sum(leaf_bytes)), 0xFF, np.uint8)  # a float of all ones is NaN
    rows[:, :width] = np.frombuffer(draws[:length], np.uint8).reshape(count, width)
    return rows.tobytes() + draws[length:]
