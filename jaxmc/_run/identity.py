"""Telling whether a call is the one that wrote a checkpoint."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.bits import STREAM_VERSION
from jaxmc._core.types import Tree, default_float
from jaxmc._run.storage import Saved, named_arrays, unnamed_arrays

_ROUNDINGS = 256  # by which a function's value may move, as after an upgrade of JAX
_MEASURED = (".u_error", ".log_normalizer")  # which may be all rounding


class Identity(NamedTuple):
    """What makes two calls the same run, by the names of the user's arguments.

    `settings` are plain JSON values, and `data` are trees that must match exactly. A function
    has no lasting name, so `values(points)` evaluates each at points that the checkpoint keeps.
    `bit_dependent` names those that may themselves draw from our random stream.
    """

    settings: dict[str, Any]
    data: dict[str, Tree]
    points: Callable[[], Tree]
    values: Callable[[Tree], dict[str, Tree]]
    bit_dependent: tuple[str, ...] = ()

    def record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The manifest entries and the arrays by which a later call is recognised."""
        points = self.points()
        arrays = named_arrays("points", points)
        for name, values in self.values(points).items():
            arrays |= named_arrays(f"values/{name}", values)
        return self._description(), arrays

    def differences(self, saved: Saved) -> list[str]:
        """How this call differs from the saved one, in words."""
        now, then = self._description(), saved.manifest
        found = [
            f"`{name}` was {then['settings'].get(name)!r} and is now {value!r}"
            for name, value in now["settings"].items()
            if then["settings"].get(name) != value
        ]
        found += [
            f"`{name}` has other values"
            for name, digest in now["data"].items()
            if then["data"].get(name) != digest
        ]
        if found:
            return found
        points = unnamed_arrays("points", saved.arrays, jax.eval_shape(self.points))
        if points is None:
            return ["the draws have another shape or type"]
        skipped = self.bit_dependent if then["stream"] != STREAM_VERSION else ()
        return [
            f"`{name}` gives other values"
            for name, values in self.values(points).items()
            if name not in skipped and not _agree(f"values/{name}", values, saved.arrays)
        ]

    def _description(self) -> dict[str, Any]:
        settings = self.settings | {"precision": default_float().name}
        return {
            "stream": STREAM_VERSION,
            "settings": json.loads(json.dumps(settings)),
            "data": {name: _digest(tree) for name, tree in self.data.items()},
        }


def parameters(tree: Tree) -> dict[str, Any]:
    """The public arrays of a law or a kernel, to go among its `values`.

    Some are computed, and so may move by rounding. Private ones may change with a release.
    """
    leaves = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}
    return {
        name: x
        for name, x in leaves.items()
        if hasattr(x, "dtype") and "._" not in name and not name.endswith(_MEASURED)
    }


def _digest(tree: Tree) -> str:
    """A hash of the values, alike for a Python number, a NumPy array and a JAX array."""
    digest = hashlib.sha256()
    for name, array in named_arrays("", tree).items():
        if array.dtype.hasobject:  # known by its effect on the functions' values
            continue
        array = array.astype(_traced_dtype(array.dtype))
        digest.update(f"{name} {array.dtype.name} {array.shape} ".encode() + array.tobytes())
    return digest.hexdigest()


def _traced_dtype(dtype: np.dtype) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(dtype) if dtype.kind in "iufc" else dtype


def _agree(prefix: str, values: Tree, arrays: dict[str, np.ndarray]) -> bool:
    now = named_arrays(prefix, values)
    then = {name: x for name, x in arrays.items() if f"{name}/".startswith(f"{prefix}/")}
    # A law or a kernel may gain a parameter, lose one or broadcast one in a later release.
    loose = {name for name in now.keys() | then.keys() if name.rpartition("/")[2][:1] in ".["}
    for name in loose & now.keys() & then.keys():
        with contextlib.suppress(ValueError):
            now[name], then[name] = np.broadcast_arrays(now[name], then[name])
    shared = now.keys() & then.keys()
    return now.keys() ^ then.keys() <= loose and all(_close(now[x], then[x]) for x in shared)


def _close(value: np.ndarray, saved: np.ndarray) -> bool:
    if (value.shape, value.dtype) != (saved.shape, saved.dtype):
        return False
    if saved.dtype.kind != "f":
        return np.array_equal(value, saved)
    tolerance = _ROUNDINGS * np.finfo(saved.dtype).eps
    sizes = np.abs(saved[np.isfinite(saved) & (saved != 0)])
    typical = np.median(sizes) if sizes.size else 0
    return np.allclose(value, saved, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
