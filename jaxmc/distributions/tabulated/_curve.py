"""A user's function of one number, in a form that a law can keep.

The function itself could leak a tracer, or see a variable change after the law is built. So the law
keeps the program that the function was traced to. A program cannot be pickled, so a pickle holds
the function, and loading traces it again.
"""

import copy
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.loops import varying
from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.pytree import Metadata, Pytree, replace
from jaxmc._core.types import Function, default_float
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.programs.compiling import Skeleton
from jaxmc._tracing.programs.functions import as_program, evaluate_number
from jaxmc._tracing.programs.partition import combine, partition
from jaxmc._tracing.programs.program import Program, holds_tracers


class _CurveRecipe(NamedTuple):
    """What it takes to trace a curve again."""

    name: str
    function: Function | None  # None if it closed over a tracer, which must not be kept
    args_arrays: int  # how many arrays `args` held. They are the program's last constants.
    args_skeleton: Skeleton


class Curve(Pytree):
    """`function(x, *args)` for one number x. Its leaves are the arrays that the function reads."""

    program: Program
    _recipe: Metadata
    _static = ("_recipe",)

    def __init__(self, name: str, function: Function, args: Any = (), dtype: Any = None) -> None:
        check_callable(name, function)
        args = as_args(args)
        self.program = as_program(evaluate_number, name, function, _any_number(dtype), args)

        arrays, skeleton = partition(args)
        recipe = _CurveRecipe(
            name=name, function=function, args_arrays=len(arrays), args_skeleton=skeleton
        )
        closed_over, _ = _split_last(self.program.constants, len(arrays))
        if holds_tracers(closed_over):
            recipe = recipe._replace(function=None)
        self._recipe = Metadata(recipe)

    def __call__(self, x: Array) -> Array:
        """The function at each element of `x`."""
        (argument,) = self.program.argument_types
        values = jax.vmap(self.program)(x.astype(argument.dtype).ravel())
        return values.astype(default_float()).reshape(x.shape)

    def differentiable_where(
        self, wanted: Array, x: Array, *, typical: Array, value: Array | None = None
    ) -> Array:
        """The function, with derivatives only where `wanted`, so that no NaN comes from elsewhere.

        `typical` is a point at which it is smooth. `value` is its value at `x`, if that is known.
        """
        if value is None:
            value = self(x)
        value = lax.stop_gradient(value)
        wanted &= jnp.isfinite(value)
        safe_x = jnp.where(wanted, x, typical)
        return with_derivatives(value, jnp.where(wanted, self(safe_x), 0))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Curve":
        constants = copy.deepcopy(self.program.constants, memo)
        return replace(self, program=Program.of(self.program.code, constants))

    def __getstate__(self) -> dict[str, Any]:
        recipe = self._recipe.held
        code = self.program.code
        *constant_types, x_type = (variable.aval for variable in code.jaxpr.invars)
        # The constants may hold a batch of laws, so the arguments of one law are made up.
        _, args_types = _split_last(constant_types, recipe.args_arrays)
        args = combine([_zero_of(kind) for kind in args_types], recipe.args_skeleton)
        call = (recipe.name, recipe.function, args, x_type.dtype)
        if recipe.function is None or not Curve(*call).program.code.resembles(code):
            raise pickle.PicklingError(
                f"This law cannot be pickled: `{recipe.name}` closed over a traced value, or no "
                "longer computes what it did when the law was built. Pass what varies in `args`."
            )
        return {"call": call, "count": recipe.args_arrays, "constants": self.program.constants}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fresh = Curve(*fields["call"])
        constants = fields["constants"]
        if len(constants) != len(fresh.program.constants):
            # Another version of JAX found other arrays in the closure. Those of `args` still fit.
            closed_over, _ = _split_last(fresh.program.constants, fields["count"])
            _, from_args = _split_last(constants, fields["count"])
            constants = closed_over + from_args
        vars(self).update(vars(fresh), program=Program.of(fresh.program.code, constants))


def _any_number(dtype: Any) -> Array | jax.ShapeDtypeStruct:
    """The x to trace with. By default it is a float."""
    if dtype is None:
        dtype = default_float()
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    if manual_axes:
        # Inside `shard_map` a program is typed by what x varies over, and it must serve any x.
        return varying(jnp.zeros((), dtype), frozenset(manual_axes))
    return jax.ShapeDtypeStruct((), dtype)


def _zero_of(kind: Any) -> Any:
    """A value that JAX traces to this abstract type."""
    zero = np.zeros(kind.shape, kind.dtype)
    if kind.weak_type and not kind.shape:
        return zero.item()
    return zero


def _split_last(items: list[Any], count: int) -> tuple[list[Any], list[Any]]:
    split = len(items) - count
    return items[:split], items[split:]
