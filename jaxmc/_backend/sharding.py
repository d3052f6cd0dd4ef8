"""Running a call where its inputs are: on their platform, and spread over their mesh.

Under explicit mesh axes, each operation must say how its result is split. So a call runs with
those axes made automatic, where XLA splits the work, and only its result is typed again.
"""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmc._backend.hardware import on_platform_of
from jaxmc._core.pytree import Pytree
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Shape, Tree

P = ParamSpec("P")
R = TypeVar("R")


def auto_sharded(function: Callable[P, R]) -> Callable[P, R]:
    """Let a public function take arrays on any devices and in any layout."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return call_auto_sharded(function, args, kwargs)

    return wrapper


def call_auto_sharded(function: Callable[..., R], args: Any, kwargs: Any) -> R:
    """`auto_sharded(function)(*args, **kwargs)`."""
    leaves = jax.tree.leaves((args, kwargs))
    with on_platform_of(leaves):
        layout = ExplicitSharding.of(leaves)
        return layout.run(function, args, kwargs) if layout else function(*args, **kwargs)


class ExplicitSharding(NamedTuple):
    """A mesh with explicit axes, and the shape and layout of each input that it splits."""

    mesh: AbstractMesh
    devices: Mesh | None  # the same mesh, if an input that is not traced shows it
    inputs: list[tuple[Shape, PartitionSpec]]

    @classmethod
    def of(cls, leaves: list[Any]) -> "ExplicitSharding | None":
        arrays = [x for x in leaves if is_explicit(x)]
        mesh = jax.typeof(arrays[0]).sharding.mesh if arrays else jax.sharding.get_abstract_mesh()
        if not mesh.explicit_axes:
            return None
        known = (x.sharding.mesh for x in arrays if not isinstance(x, jax.core.Tracer))
        specs = ((x.shape, jax.typeof(x).sharding.spec) for x in arrays)
        return cls(mesh, next(known, None), [(shape, spec) for shape, spec in specs if any(spec)])

    def run(self, function: Callable[..., R], args: Any, kwargs: Any) -> R:
        """The call with automatic axes. Its result is explicit, unless the caller's are not."""
        outer, devices = jax.sharding.get_abstract_mesh(), self._eager_devices()
        automatic = _automatic(devices or self.mesh)
        token = _CURRENT.set(self if outer != _automatic(self.mesh) else _CURRENT.get() or self)
        try:
            with _using(automatic):
                args, kwargs = _mapped(functools.partial(_untyped, automatic), (args, kwargs))
                result = function(*args, **kwargs)
        finally:
            _CURRENT.reset(token)
        if outer == _automatic(self.mesh):
            return result
        with _using(devices or self.mesh):
            return self.typed(result, devices)

    def typed(self, tree: Tree, devices: Mesh | None = None) -> Tree:
        """`tree` with explicit axes again."""

        def cast(x: Any) -> Any:
            if not isinstance(x, Array) or jax.typeof(x).sharding.mesh.empty:
                return x
            return _moved(x, NamedSharding(devices or self.mesh, self._spec(x.shape)))

        return _mapped(cast, tree)

    def _spec(self, shape: Shape) -> PartitionSpec:
        """An axis is split as an input's axis of its length is, and the other axes are whole."""
        entries: list[Any] = [None] * len(shape)
        for own, spec in self.inputs:
            for axis, entry in enumerate(spec):
                broadcast = axis + len(shape) - len(own)
                for place in (broadcast, axis, *range(len(shape))):
                    fits = 0 <= place < len(shape) and shape[place] == own[axis]
                    taken = set(jax.tree.leaves(entries)).intersection(jax.tree.leaves(entry))
                    if fits and not entries[place] and not taken:
                        entries[place] = entry
        return PartitionSpec(*entries)

    def _eager_devices(self) -> Mesh | None:
        try:
            current = jax.sharding.get_mesh()
        except ValueError:  # under a transformation
            return None
        return self.devices or (None if current.empty else current)


_CURRENT: contextvars.ContextVar[ExplicitSharding | None] = contextvars.ContextVar(
    "layout", default=None
)


def is_explicit(x: Any) -> bool:
    """Whether `x` is an array whose type has explicit mesh axes."""
    return isinstance(x, Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def may_be_split() -> bool:
    """Whether XLA may spread the arrays of the current trace over several devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def in_either_mode(function: Callable[..., R], *args: Any) -> R:
    """A user's function, under the user's own explicit axes if it will not run without them.

    That is so if it closes over an array with such axes, or names one in an `out_sharding`.
    """
    layout, inner = _CURRENT.get(), jax.sharding.get_abstract_mesh()
    if layout is None or inner != _automatic(layout.mesh):
        return function(*args)
    with contextlib.suppress(ValueError):  # a fault of any other kind is raised again below
        return function(*args)
    with _using(layout.mesh):
        result = function(*layout.typed(args))
    return untyped(result)


def as_traced(function: Callable[..., R], inputs: list[Any], kinds: list[Any]) -> R:
    """A function traced at these types, of inputs that may have lost their explicit axes."""
    meshes = (x.sharding.mesh for x in kinds if x.sharding.mesh.explicit_axes)
    mesh = next(meshes, None)
    if mesh is None or jax.sharding.get_abstract_mesh() != _automatic(mesh):
        return function(*inputs)

    def cast(x: Any, kind: Any) -> Any:
        if kind.sharding.mesh == _automatic(mesh) or jax.typeof(x).sharding.mesh.empty:
            return x
        return _moved(x, NamedSharding(mesh, kind.sharding.spec))

    with _using(mesh):
        result = function(*map(cast, inputs, kinds))
    return untyped(result)


def untyped(tree: Tree) -> Tree:
    """`tree` with no explicit axes, for use under the current automatic ones."""
    return _mapped(functools.partial(_untyped, jax.sharding.get_abstract_mesh()), tree)


def _untyped(mesh: Any, x: Any) -> Any:
    if isinstance(x, Mesh):
        return _automatic(x)
    if not is_explicit(x):
        return x
    return _moved(
        x, NamedSharding(mesh, x.sharding.spec if isinstance(mesh, Mesh) else PartitionSpec())
    )


def _moved(x: Array, sharding: NamedSharding) -> Array:
    with allow_transfers_and_infs():
        if isinstance(sharding.mesh, Mesh):
            return jax.device_put(x, sharding)
        return jax.sharding.reshard(x, sharding)


def _automatic(mesh: Any) -> Any:
    kinds = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    return mesh.update(axis_types=kinds)


@contextlib.contextmanager
def _using(mesh: Any) -> Iterator[None]:
    with (jax.set_mesh if isinstance(mesh, Mesh) else jax.sharding.use_abstract_mesh)(mesh):
        yield


def _mapped(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """`jax.tree.map`, which keeps the order of a dict, and reaches the owner of a method."""

    def visit(x: Any) -> Any:
        if type(x) is dict:
            return {name: _mapped(function, value) for name, value in x.items()}
        if type(x) is types.MethodType and isinstance(x.__self__, Pytree):
            return types.MethodType(x.__func__, _mapped(function, x.__self__))
        return function(x)

    return jax.tree.map(visit, tree, is_leaf=lambda x: type(x) is dict)
