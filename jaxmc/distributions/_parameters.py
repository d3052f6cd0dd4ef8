"""How a law takes its parameters, checks them and holds them."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.sharding import call_auto_sharded
from jaxmc._core.checks import FINITE, POSITIVE, Constraint, as_floats, broadcast_shapes, require
from jaxmc._core.pytree import Extensible, Static, overridable, replace
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Numbers, Shape
from jaxmc._variates.gamma import SHAPE
from jaxmc.distributions._spelling import attribute_hint, check_keywords

Finite: TypeAlias = Annotated[Array, FINITE]
Positive: TypeAlias = Annotated[Array, POSITIVE]
Concentration: TypeAlias = Annotated[Array, SHAPE]
_NOTES = {"_layout", "_built_ranks", "_added_axes"}  # which a copy of a law keeps


class Parameters(Extensible):
    """Our laws annotate each parameter with its `Constraint`. A user's law overrides `valid`."""

    _constraints: ClassVar[dict[str, Constraint]] = {}
    _ranks: ClassVar[dict[str, int]] = {}  # of the fields that lack a constraint or are not numbers

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, kind in inspect.get_annotations(cls).items():
            for rule in getattr(kind, "__metadata__", ()):
                if isinstance(rule, Constraint):
                    cls._constraints = cls._constraints | {name: rule}
        if cls._is_ours and "__init__" in vars(cls):
            cls.__init__ = _lenient(cls.__init__)  # type: ignore[method-assign]

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if hint := attribute_hint(name):
                raise AttributeError(f"A {type(self).__name__} has no `{name}`. {hint}")
            return object.__getattribute__(self, name)  # for its error

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        for name, (value, kind) in self._bound(args, kwargs).items():
            is_number = isinstance(value, int | float | list | np.ndarray | np.generic)
            if is_number and kind not in (int, bool, "int", "bool"):
                value = on_device(value if hasattr(value, "dtype") else as_floats(name, value))
            setattr(self, name, value)
        with standard_promotion():
            require(
                self._valid.all(), type(self).__name__, self, "given parameters that are `valid`"
            )

    @overridable
    def valid(self) -> Any:
        """Whether the parameters are valid, for each law of the batch. By default, they are."""
        flags = (rule.holds(getattr(self, name)) for name, rule in self._constraints.items())
        return functools.reduce(operator.and_, flags, True)

    @property
    def _valid(self) -> Array:
        return jnp.asarray(self.valid)

    @property
    def _is_declared(self) -> bool:
        """Whether every field has a constraint, and so is a number for each law of the batch."""
        return self._is_ours or vars(self).keys() - _NOTES == self._constraints.keys()

    def _declared_batch(self) -> Shape:
        ranks = dict.fromkeys(self._constraints, 0) | self._ranks
        shapes = ((getattr(self, name).shape, rank) for name, rank in ranks.items())
        return jnp.broadcast_shapes(*(shape[: len(shape) - rank] for shape, rank in shapes))

    @property
    def _dtype(self) -> Any:
        """The float type of the parameters, and so of densities and probabilities."""
        declared = self._is_ours and [vars(self)[name] for name in self._constraints]
        arrays = (x for x in jax.tree.leaves(declared or self) if isinstance(x, Array | np.ndarray))
        floats = [x.dtype for x in arrays if x.dtype.kind == "f"]
        return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats or [np.float64]))

    # The tree's structure keeps the ranks of the leaves as built, to show the axes `vmap` adds.

    @property
    def _added(self) -> Shape:
        return vars(self).get("_added_axes", ())

    @property
    def _lines_up(self) -> bool:
        """Whether the leaves would still broadcast rightly, with a new leading axis on each."""
        ranks = dict.fromkeys(self._constraints, 0) | self._ranks
        return self._is_ours and len({getattr(self, x).ndim - n for x, n in ranks.items()}) < 2

    def _flatten(self) -> tuple[list[Any], tuple[Static, ...]]:
        children, static = super()._flatten()
        built = vars(self).get("_built_ranks")
        if built is None:
            leaves = () if self._lines_up else jax.tree.leaves(children)
            built = tuple(getattr(x, "ndim", 0) for x in leaves)
            if self._is_ours:
                vars(self)["_built_ranks"] = built
        return children, (*static, Static(built))

    @classmethod
    def _unflatten(cls, static: tuple[Static, ...], children: Any) -> Any:
        law, built = super()._unflatten(static[:-1], children), static[-1].value
        vars(law)["_built_ranks"] = built
        if built:
            pairs = zip(jax.tree.leaves(children), built, strict=False)
            added = {x.shape[: max(x.ndim - n, 0)] for x, n in pairs if hasattr(x, "ndim")}
            vars(law)["_added_axes"] = added.pop() if len(added) == 1 else ()
        return law

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, as if built from them, and no checks run."""
        return replace(self, **fields, _built_ranks=None, _added_axes=())

    def _set_parameters(self, **values: Numbers) -> dict[str, Any]:
        """Check the values against their constraints and store them in one float type.

        Returns them as checked: a host value is still on the host, and known even under `jit`.
        """
        arrays = {name: as_floats(name, value) for name, value in values.items()}
        broadcast_shapes(**{name: array.shape for name, array in arrays.items()})
        typed = [arrays[name] for name, value in values.items() if not _is_weak(value)]
        dtype = np.result_type(*(array.dtype for array in typed or arrays.values()))
        for name, array in arrays.items():
            if array.dtype != dtype:
                arrays[name] = array = as_floats(name, array, dtype)
            self._constraints[name].check(name, array)
            setattr(self, name, on_device(array))
        return arrays

    def _as_floats(self, name: str, value: Numbers) -> Array:
        """`value` in the law's float type, or in its own if that is wider."""
        if _is_weak(value):
            return as_floats(name, value, self._dtype)
        array = as_floats(name, value)
        return as_floats(name, array, np.promote_types(array.dtype, self._dtype))


def _lenient(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that works under JAX's strict settings, and knows other libraries' keywords."""

    @functools.wraps(init)
    def wrapper(law: Any, /, *args: Any, **kwargs: Any) -> None:
        def fields(*args: Any, **kwargs: Any) -> dict[str, Any]:
            init(law, *args, **kwargs)
            return vars(law)

        try:
            with standard_promotion(), allow_transfers_and_infs():
                vars(law).update(call_auto_sharded(fields, args, kwargs))
        except TypeError:
            check_keywords(type(law).__name__, init, kwargs)
            raise

    return wrapper


@allow_transfers_and_infs()
def on_device(array: Any) -> Array:
    """`jnp.asarray`, which for a number on the host costs ten times as much as a compiled call."""
    if isinstance(array, Array):
        return jnp.asarray(array, array.dtype) if _is_weak(array) else array
    return jnp.array(array) if array.ndim else _identity(array)


_identity = jax.jit(lambda x: x)


def _is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, traced or not, which takes the type of its company."""
    return type(value) in (bool, int, float) or getattr(value, "weak_type", False)
