"""Telling whether a call is the one that wrote a checkpoint.

Options and data can be compared exactly. A function cannot: it has no lasting name, and its traced
program changes with the version of JAX. So it is known by its values at a few probe points, which
the checkpoint keeps.
"""

import contextlib
import hashlib
import json
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.bits import STREAM_VERSION
from jaxmc._core.types import Tree, default_float
from jaxmc._run.naming import named_arrays, unnamed_arrays
from jaxmc._run.storage import Saved
from jaxmc._tracing.programs.compiling import compiled_unoptimized

_ROUNDINGS = 256  # by which a function's value may move, as after an upgrade of JAX
_MEASURED = (".u_error", ".log_normalizer")  # attributes of a law that may be all rounding

Probe = Callable[[Tree], Tree]


class Identity(NamedTuple):
    """What makes two calls the same run. Each entry bears the name of one of the user's arguments.

    Attributes:
        settings: plain JSON values.
        data: trees of arrays, which must match exactly.
        points: makes the probe points of a new run.
        probes: for each of the user's functions, laws and kernels, its values at the points.
        objects: the laws and kernels among those, whose parameters are compared too.
        bit_dependent: the probes that may draw from our random stream. They are not compared
            if the stream has changed since the save.
    """

    settings: dict[str, Any]
    data: dict[str, Tree]
    points: Callable[[], Tree]
    probes: dict[str, Probe]
    objects: Mapping[str, Any] = MappingProxyType({})
    bit_dependent: tuple[str, ...] = ()

    def record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The manifest entries and the arrays by which a later call is recognised."""
        points = self.points()
        arrays = named_arrays("points", points)
        for name, values in self._values(points).items():
            arrays |= named_arrays(f"values/{name}", values)
        return self._description(), arrays

    def differences(self, saved: Saved) -> list[str]:
        """How this call differs from the saved one, in words."""
        return self._exact_differences(saved.manifest) or self._probed_differences(saved)

    def _exact_differences(self, manifest: dict[str, Any]) -> list[str]:
        description = self._description()
        found = []
        for name, value in description["settings"].items():
            saved_value = manifest["settings"].get(name)
            if saved_value != value:
                found.append(f"`{name}` was {saved_value!r} and is now {value!r}")
        for name, digest in description["data"].items():
            if manifest["data"].get(name) != digest:
                found.append(f"`{name}` has other values")
        return found

    def _probed_differences(self, saved: Saved) -> list[str]:
        points = unnamed_arrays("points", saved.arrays, like=jax.eval_shape(self.points))
        if points is None:
            return ["the draws have another shape or type"]
        same_stream = saved.manifest["stream"] == STREAM_VERSION
        found = []
        for name, values in self._values(points).items():
            is_comparable = same_stream or name not in self.bit_dependent
            if is_comparable and not _agree(f"values/{name}", values, saved.arrays):
                found.append(f"`{name}` gives other values")
        return found

    def _description(self) -> dict[str, Any]:
        settings = self.settings | {"precision": default_float().name}
        return {
            "stream": STREAM_VERSION,
            "settings": json.loads(json.dumps(settings)),  # as they will be read back
            "data": {name: _digest(tree) for name, tree in self.data.items()},
        }

    def _values(self, points: Tree) -> dict[str, Tree]:
        values = _probed(self.probes, points)
        for name, owner in self.objects.items():
            values[name] = (values[name], _parameters(owner))
        return values


@compiled_unoptimized
def _probed(probes: dict[str, Probe], points: Tree) -> dict[str, Tree]:
    return {name: probe(points) for name, probe in probes.items()}


def _parameters(owner: Tree) -> dict[str, Any]:
    """The public arrays of a law or a kernel. Private ones may change with a release."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(owner):
        name = jax.tree_util.keystr(path)
        if "._" in name or name.endswith(_MEASURED):
            continue
        if type(leaf) is float:
            found[name] = np.float32(leaf)
        elif hasattr(leaf, "dtype"):
            found[name] = leaf
    return found


def _digest(tree: Tree) -> str:
    """A hash of the values, alike for a Python number, a NumPy array and a JAX array."""
    digest = hashlib.sha256()
    for name, array in named_arrays("", tree).items():
        if array.dtype.hasobject:  # known by its effect on the functions' values
            continue
        if array.dtype.kind in "iufc":
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        digest.update(f"{name} {array.dtype.name} {array.shape} ".encode() + array.tobytes())
    return digest.hexdigest()


def _agree(prefix: str, values: Tree, arrays: dict[str, np.ndarray]) -> bool:
    """Whether `values` are, to rounding, the saved `arrays` whose names begin with `prefix`."""
    current = named_arrays(prefix, values)
    saved = {name: x for name, x in arrays.items() if f"{name}/".startswith(f"{prefix}/")}
    # A law or a kernel may gain a parameter, lose one or broadcast one in a later release.
    if not all(map(_is_parameter, current.keys() ^ saved.keys())):
        return False
    for name in current.keys() & saved.keys():
        pair: Any = current[name], saved[name]
        if _is_parameter(name):
            with contextlib.suppress(ValueError):
                pair = np.broadcast_arrays(*pair)
        if not _is_close(*pair):
            return False
    return True


def _is_parameter(name: str) -> bool:
    """Whether a saved name ends in a path from `_parameters`, such as ".loc" or "[0]"."""
    return name.rpartition("/")[2][:1] in ".["


def _is_close(value: np.ndarray, saved: np.ndarray) -> bool:
    if value.shape != saved.shape or value.dtype != saved.dtype:
        return False
    if saved.dtype.kind != "f":
        return np.array_equal(value, saved)
    tolerance = _ROUNDINGS * np.finfo(saved.dtype).eps
    # A value near zero may be the difference of two of the typical size.
    sizes = np.abs(saved[np.isfinite(saved) & (saved != 0)])
    typical = np.median(sizes) if sizes.size else 0
    return np.allclose(value, saved, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
