"""Running a call where its inputs are: on their platform, and spread over their mesh.

The axes of a JAX mesh are explicit or automatic. Under explicit axes, an array's type says how it
is split, and each operation must say how its result is. Under automatic axes XLA decides. So a
call whose inputs have explicit axes runs in three steps: the axes of the inputs are made
automatic, the function runs, and the axes of its result are made explicit again.
"""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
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
        sharding = ExplicitSharding.of(leaves)
        if sharding is None:
            return function(*args, **kwargs)
        return sharding.run(function, args, kwargs)


class ExplicitSharding(NamedTuple):
    """A mesh with explicit axes, and the shape and layout of each input that it splits."""

    mesh: AbstractMesh
    devices: Mesh | None  # the same mesh with its devices, if the value of an input shows them
    split_inputs: list[tuple[Shape, PartitionSpec]]

    @classmethod
    def of(cls, leaves: list[Any]) -> Self | None:
        """That of a call with these inputs, or None if no explicit axes are in play."""
        arrays = [x for x in leaves if _is_explicit(x)]
        mesh = jax.sharding.get_abstract_mesh()
        if arrays:
            mesh = jax.typeof(arrays[0]).sharding.mesh
        if not mesh.explicit_axes:
            return None
        split_inputs = []
        for x in arrays:
            spec = jax.typeof(x).sharding.spec
            if any(spec):
                split_inputs.append((x.shape, spec))
        return cls(mesh=mesh, devices=_concrete_mesh(arrays), split_inputs=split_inputs)

    def run(self, function: Callable[..., R], args: Any, kwargs: Any) -> R:
        """The call with automatic axes. Its result is explicit, unless the caller's are not."""
        caller_is_automatic = jax.sharding.get_abstract_mesh() == _automatic(self.mesh)
        devices = self._eager_devices()
        automatic = _automatic(devices or self.mesh)

        # When one function of the library calls another, the user's sharding is the outer call's.
        users_sharding = self
        if caller_is_automatic:
            users_sharding = _USERS_SHARDING.get() or self
        token = _USERS_SHARDING.set(users_sharding)
        try:
            with _using(automatic):
                args, kwargs = _to_automatic((args, kwargs), automatic)
                result = function(*args, **kwargs)
        finally:
            _USERS_SHARDING.reset(token)

        if caller_is_automatic:
            return result
        with _using(devices or self.mesh):
            return self.to_explicit(result, devices)

    def to_explicit(self, tree: Tree, devices: Mesh | None = None) -> Tree:
        """`tree` with explicit axes again."""

        def convert(x: Any) -> Any:
            if not isinstance(x, Array) or jax.typeof(x).sharding.mesh.empty:
                return x
            spec = self._spec_for(x.shape)
            # Under a bare `grad` the devices cannot be set as the current mesh, so a constant
            # that was made on one device must be sent to them by name.
            if self.devices is not None and not isinstance(x, jax.core.Tracer):
                return _reshard(x, NamedSharding(self.devices, spec))
            return _reshard(x, NamedSharding(devices or self.mesh, spec))

        return _map_arrays(convert, tree)

    def _spec_for(self, shape: Shape) -> PartitionSpec:
        """An axis is split as an input's axis of its length is, and the other axes are whole."""
        entries: list[Any] = [None] * len(shape)
        for input_shape, spec in self.split_inputs:
            for input_axis, entry in enumerate(spec):
                # The axis that broadcasting would match is tried first, then the same position.
                broadcast_axis = input_axis + len(shape) - len(input_shape)
                for axis in (broadcast_axis, input_axis, *range(len(shape))):
                    fits = 0 <= axis < len(shape) and shape[axis] == input_shape[input_axis]
                    # An axis of the mesh can split only one axis of an array.
                    is_used = set(jax.tree.leaves(entries)) & set(jax.tree.leaves(entry))
                    if fits and not entries[axis] and not is_used:
                        entries[axis] = entry
        return PartitionSpec(*entries)

    def _eager_devices(self) -> Mesh | None:
        """The devices on which operations run at once, or None if they are being staged."""
        try:
            current = jax.sharding.get_mesh()
        except ValueError:  # under a transformation
            return None
        if self.devices is None and not current.empty:
            return current
        return self.devices


_USERS_SHARDING: contextvars.ContextVar[ExplicitSharding | None] = contextvars.ContextVar(
    "users_sharding", default=None
)


def batched_like(x: Array, other: Array) -> Array:
    """`x`, which `vmap` now batches whenever it batches `other`, an array of the same shape.

    It costs nothing, since XLA folds the selection away.
    """
    return jnp.where(True, x, other)


def may_be_split() -> bool:
    """Whether XLA may spread the arrays of the current trace over several devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def in_either_mode(function: Callable[..., R], *args: Any) -> R:
    """A user's function, under the user's own explicit axes if it will not run without them.

    That is so if it closes over an array with such axes, or names one in an `out_sharding`.
    """
    sharding = _USERS_SHARDING.get()
    current_mesh = jax.sharding.get_abstract_mesh()
    if sharding is None or current_mesh != _automatic(sharding.mesh):
        return function(*args)
    with contextlib.suppress(ValueError):  # a fault of any other kind is raised again below
        return function(*args)
    with _using(sharding.mesh):
        result = function(*sharding.to_explicit(args))
    return _to_automatic(result, current_mesh)


def as_traced(function: Callable[..., R], inputs: list[Any], kinds: list[Any]) -> R:
    """A function traced at these types, of inputs that may have lost their explicit axes."""
    explicit_meshes = [kind.sharding.mesh for kind in kinds if kind.sharding.mesh.explicit_axes]
    if not explicit_meshes:
        return function(*inputs)
    mesh = explicit_meshes[0]
    automatic = _automatic(mesh)
    if jax.sharding.get_abstract_mesh() != automatic:
        return function(*inputs)

    def convert(x: Any, kind: Any) -> Any:
        if kind.sharding.mesh == automatic or jax.typeof(x).sharding.mesh.empty:
            return x
        return _reshard(x, NamedSharding(mesh, kind.sharding.spec))

    with _using(mesh):
        result = function(*map(convert, inputs, kinds))
    return _to_automatic(result, automatic)


def _is_explicit(x: Any) -> bool:
    """Whether `x` is an array whose type has explicit mesh axes."""
    return isinstance(x, Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def _concrete_mesh(arrays: list[Array]) -> Mesh | None:
    """The mesh of the first array whose value is known, as it is under a bare `grad` too."""
    for array in arrays:
        value: Any = array
        if isinstance(array, jax.core.Tracer):
            value = array.to_concrete_value()
        if value is not None:
            return value.sharding.mesh
    return None


def _to_automatic(tree: Tree, mesh: Mesh | AbstractMesh) -> Tree:
    """`tree` with no explicit axes, for use under the automatic ones of `mesh`."""

    def convert(x: Any) -> Any:
        if isinstance(x, Mesh):
            return _automatic(x)
        if not _is_explicit(x):
            return x
        if isinstance(mesh, Mesh):  # an eager array keeps its layout, so that nothing moves
            return _reshard(x, NamedSharding(mesh, jax.typeof(x).sharding.spec))
        return _reshard(x, NamedSharding(mesh, PartitionSpec()))

    return _map_arrays(convert, tree)


def _reshard(x: Array, sharding: NamedSharding) -> Array:
    with allow_transfers_and_infs():
        if isinstance(sharding.mesh, Mesh):
            return jax.device_put(x, sharding)
        return jax.sharding.reshard(x, sharding)


def _automatic(mesh: Any) -> Any:
    """The same mesh, with its explicit axes made automatic."""
    kinds = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    return mesh.update(axis_types=kinds)


@contextlib.contextmanager
def _using(mesh: Mesh | AbstractMesh) -> Iterator[None]:
    if isinstance(mesh, Mesh):
        with jax.set_mesh(mesh):
            yield
    else:
        with jax.sharding.use_abstract_mesh(mesh):
            yield


def _map_arrays(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """`jax.tree.map`, which keeps the order of a dict, and reaches the owner of a method."""

    def visit(x: Any) -> Any:
        if type(x) is dict:
            return {name: _map_arrays(function, value) for name, value in x.items()}
        if type(x) is types.MethodType and isinstance(x.__self__, Pytree):
            return types.MethodType(x.__func__, _map_arrays(function, x.__self__))
        return function(x)

    return jax.tree.map(visit, tree, is_leaf=lambda x: type(x) is dict)
