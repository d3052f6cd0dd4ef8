"""How a law takes its parameters, checks them and holds them as a pytree.

A field that is annotated with a `Constraint`, such as `scale: Positive`, is a declared parameter.
Its check, the law's `valid` and its `batch_shape` then follow from the annotation.
"""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.sharding import call_auto_sharded
from jaxmc._core.checks import FINITE, POSITIVE, Constraint, as_floats, broadcast_shapes
from jaxmc._core.pytree import Extensible, Static, replace
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Numbers, Shape
from jaxmc._variates.gamma import GAMMA_SHAPE
from jaxmc.distributions._hints import attribute_hint, check_keywords

Finite: TypeAlias = Annotated[Array, FINITE]
Positive: TypeAlias = Annotated[Array, POSITIVE]
Concentration: TypeAlias = Annotated[Array, GAMMA_SHAPE]

AnyLaw = TypeVar("AnyLaw", bound="Parameters")

# Attributes that flattening leaves on a law, and that are not among its fields.
_BOOKKEEPING = ("_layout", "_built_ranks", "_added_axes")


class Parameters(Extensible):
    """The pytree beneath every law.

    `jax.vmap` returns a law with a new leading axis on each leaf, and parameters of different
    ranks then broadcast wrongly. To notice this, the tree's structure records the rank that each
    leaf was built with, and unflattening compares the leaves with that record.
    """

    _constraints: ClassVar[dict[str, Constraint]] = {}
    # The axes of a field that are not batch axes. It declares a field that has no constraint, too.
    _event_ranks: ClassVar[dict[str, int]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, annotation in inspect.get_annotations(cls).items():
            for note in getattr(annotation, "__metadata__", ()):
                if isinstance(note, Constraint):
                    cls._constraints = cls._constraints | {name: note}
        if "__init__" in vars(cls):
            cls.__init__ = _as_constructor(cls.__init__)  # type: ignore[method-assign]

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name):
            hint = attribute_hint(name)
            if hint is not None:
                raise AttributeError(f"A {type(self).__name__} has no `{name}`. {hint}")
            return object.__getattribute__(self, name)  # for its error

    def _set_parameters(self, **values: Numbers) -> dict[str, Any]:
        """Check the values against their constraints and store them in one float type.

        Returns them as checked: a host value is still on the host, and known even under `jit`.
        """
        arrays = {name: as_floats(name, value) for name, value in values.items()}
        broadcast_shapes(**{name: array.shape for name, array in arrays.items()})

        # Python numbers take the type of the arrays beside them, if there are any.
        typed = [arrays[name] for name, value in values.items() if not _is_weak(value)]
        dtype = np.result_type(*(array.dtype for array in typed or arrays.values()))
        for name in arrays:
            if arrays[name].dtype != dtype:
                arrays[name] = as_floats(name, arrays[name], dtype)
            self._constraints[name].check(name, arrays[name])
            setattr(self, name, on_device(arrays[name]))
        return arrays

    @property
    def _added_axes(self) -> Shape:
        """The leading axes that `vmap` gave the leaves, unless the law `_broadcasts_over_vmap`."""
        return vars(self).get("_added_axes", ())

    @property
    def _broadcasts_over_vmap(self) -> bool:
        """Whether the hooks would still be right with a new leading axis on every leaf."""
        ranks = declared_ranks(self)
        if ranks is None:
            return False
        batch_ranks = {jnp.ndim(getattr(self, name)) - rank for name, rank in ranks.items()}
        return len(batch_ranks) <= 1

    def _flatten(self) -> tuple[list[Any], tuple[Static, ...]]:
        children, static = super()._flatten()
        built_ranks = vars(self).get("_built_ranks")
        if built_ranks is None:
            built_ranks = ()
            if not self._broadcasts_over_vmap:
                built_ranks = tuple(getattr(x, "ndim", 0) for x in jax.tree.leaves(children))
            # They are kept for the next call, unless they would then be taken for a field.
            if not self._is_field("_built_ranks"):
                vars(self)["_built_ranks"] = built_ranks
        return children, (*static, Static(built_ranks))

    @classmethod
    def _unflatten(cls, static: tuple[Static, ...], children: Any) -> Any:
        law = super()._unflatten(static[:-1], children)
        built_ranks = static[-1].value
        vars(law)["_built_ranks"] = built_ranks
        if built_ranks:
            vars(law)["_added_axes"] = _common_new_axes(jax.tree.leaves(children), built_ranks)
        return law


def _common_new_axes(leaves: list[Any], built_ranks: tuple[int, ...]) -> Shape:
    """The leading axes that all arrays have gained. If they disagree, it was not `vmap`'s doing."""
    gained = set()
    for leaf, rank in zip(leaves, built_ranks, strict=False):
        if hasattr(leaf, "ndim"):
            gained.add(leaf.shape[: max(leaf.ndim - rank, 0)])
    if len(gained) != 1:
        return ()
    return gained.pop()


def with_fields(law: AnyLaw, **fields: Any) -> AnyLaw:
    """A copy with other fields, as if built from them, and no checks run."""
    copy = replace(law, **fields)
    vars(copy).pop("_built_ranks", None)
    vars(copy).pop("_added_axes", None)
    return copy


def declared_ranks(law: Parameters) -> dict[str, int] | None:
    """The event rank of each field that holds arrays, or None if one of them is not declared."""
    declared = dict.fromkeys(law._constraints, 0) | law._event_ranks
    ranks = {}
    for name, value in vars(law).items():
        if name in _BOOKKEEPING or name in law._static:
            continue
        if not isinstance(value, Array) and not jax.tree.leaves(value):
            continue
        if name not in declared:
            return None
        ranks[name] = declared[name]
    return ranks


def declared_batch_shape(law: Parameters) -> Shape | None:
    """The shape that the parameters broadcast to, or None if one of them is not declared."""
    ranks = declared_ranks(law)
    if ranks is None:
        return None
    batch_shapes = []
    for name, rank in ranks.items():
        shape = jnp.shape(getattr(law, name))
        batch_shapes.append(shape[: len(shape) - rank])
    return jnp.broadcast_shapes(*batch_shapes)


def meets_constraints(law: Parameters) -> Any:
    """Whether every declared parameter does, element by element."""
    holds: Any = True
    for name, constraint in law._constraints.items():
        holds = holds & constraint.holds(getattr(law, name))
    return holds


def float_type(law: Parameters) -> np.dtype:
    """The widest type among the law's floats, and at least float32. With none, the default."""
    dtypes = []
    for leaf in jax.tree.leaves(list(vars(law).values())):
        if isinstance(leaf, Array | np.ndarray) and leaf.dtype.kind == "f":
            dtypes.append(leaf.dtype)
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *dtypes or [np.float64]))


def set_fields(law: Parameters, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """The default constructor. Numbers become float arrays, unless annotated `int` or `bool`."""
    for name, (value, annotation) in law._bound(args, kwargs).items():
        is_number = isinstance(value, int | float | list | np.ndarray | np.generic)
        if is_number and annotation not in (int, bool, "int", "bool"):
            if not hasattr(value, "dtype"):
                value = as_floats(name, value)
            value = on_device(value)
        setattr(law, name, value)


def _as_constructor(init: Callable[..., None]) -> Callable[..., None]:
    """`init`, made to work on sharded inputs and under JAX's strict settings, and to give hints."""

    @functools.wraps(init)
    def constructor(law: Any, /, *args: Any, **kwargs: Any) -> None:
        def make_fields(*args: Any, **kwargs: Any) -> dict[str, Any]:
            init(law, *args, **kwargs)
            return vars(law)

        try:
            with standard_promotion(), allow_transfers_and_infs():
                vars(law).update(call_auto_sharded(make_fields, args, kwargs))
        except TypeError:
            check_keywords(type(law).__name__, init, kwargs)
            raise

    return constructor


def as_floats_of_at_least(name: str, value: Numbers, dtype: np.dtype) -> Array:
    """`value` in a law's float type, or in its own if that is wider."""
    if _is_weak(value):
        return as_floats(name, value, dtype)
    array = as_floats(name, value)
    return as_floats(name, array, np.promote_types(array.dtype, dtype))


@allow_transfers_and_infs()
def on_device(array: Any) -> Array:
    """`array` as a JAX array whose type is not weak."""
    if isinstance(array, Array):
        return jnp.asarray(array, array.dtype) if _is_weak(array) else array
    if array.ndim:
        return jnp.array(array)
    # For one number on the host, `jnp.array` costs ten times as much as a compiled call.
    return _identity(array)


_identity = jax.jit(lambda x: x)


def _is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, traced or not, whose type gives way to any other."""
    return type(value) in (bool, int, float) or getattr(value, "weak_type", False)
