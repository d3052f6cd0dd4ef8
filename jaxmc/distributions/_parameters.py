"""How a law takes its parameters, checks them and holds them."""

import functools
import inspect
import operator
from typing import Annotated, Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import FINITE, POSITIVE, Constraint, as_floats, broadcast_shapes, require
from jaxmc._core.pytree import Extensible, overridable
from jaxmc._core.types import Numbers, Shape, on_purpose
from jaxmc._variates.gamma import SHAPE

Finite: TypeAlias = Annotated[Array, FINITE]
Positive: TypeAlias = Annotated[Array, POSITIVE]
Concentration: TypeAlias = Annotated[Array, SHAPE]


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

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        for name, (value, kind) in self._bound(args, kwargs).items():
            is_number = isinstance(value, int | float | list | np.ndarray | np.generic)
            if is_number and kind not in (int, bool, "int", "bool"):
                value = on_device(value if hasattr(value, "dtype") else as_floats(name, value))
            setattr(self, name, value)
        require(self._valid.all(), type(self).__name__, self, "given parameters that are `valid`")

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
        return self._is_ours or vars(self).keys() - {"_layout"} == self._constraints.keys()

    def _declared_batch(self) -> Shape:
        ranks = dict.fromkeys(self._constraints, 0) | self._ranks
        shapes = ((getattr(self, name).shape, rank) for name, rank in ranks.items())
        return jnp.broadcast_shapes(*(shape[: len(shape) - rank] for shape, rank in shapes))

    @property
    def _dtype(self) -> Any:
        """The float type of the parameters, and so of densities and probabilities."""
        arrays = (x for x in jax.tree.leaves(self) if isinstance(x, Array | np.ndarray))
        floats = [x.dtype for x in arrays if x.dtype.kind == "f"]
        return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats or [np.float64]))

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


@on_purpose()
def on_device(array: Any) -> Array:
    """`jnp.asarray`, which for a number on the host costs ten times as much as a compiled call."""
    if isinstance(array, Array):
        return jnp.asarray(array, array.dtype) if _is_weak(array) else array
    return jnp.array(array) if array.ndim else _identity(array)


_identity = jax.jit(lambda x: x)


def _is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, traced or not, which takes the type of its company."""
    return type(value) in (bool, int, float) or getattr(value, "weak_type", False)
