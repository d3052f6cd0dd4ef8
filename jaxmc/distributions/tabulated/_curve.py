"""A user's function of one number, in a form that a distribution can keep."""

import copy
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.loops import varying
from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.pytree import Metadata, Pytree, replace
from jaxmc._core.types import Function, default_float
from jaxmc._tracing.compiling import combine, partition
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.functions import as_program, evaluate_number
from jaxmc._tracing.program import Program, holds_tracers


class Curve(Pytree):
    """The function itself could leak a tracer, or see a variable change after the law is built.

    A program cannot be pickled, so a pickle holds the function, and loading traces it again.
    """

    program: Program
    _recipe: Metadata  # the name, the function, and `args` less their arrays
    _static = ("_recipe",)

    def __init__(self, name: str, function: Function, args: Any = (), dtype: Any = None) -> None:
        check_callable(name, function)
        x: Any = jax.ShapeDtypeStruct((), dtype or default_float())
        # Inside `shard_map` it must serve any x, and a program is typed by what x varies over.
        if axes := jax.sharding.get_abstract_mesh().manual_axes:
            x = varying(jnp.zeros((), x.dtype), frozenset(axes))
        args = as_args(args)
        self.program = as_program(evaluate_number, name, function, x, args)
        arrays, skeleton = partition(args)
        leaks = holds_tracers(self.program.constants[: -len(arrays) or None])
        self._recipe = Metadata((name, None if leaks else function, len(arrays), skeleton))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Curve":
        return replace(
            self, program=Program.of(self.program.code, copy.deepcopy(self.program.constants, memo))
        )

    def __getstate__(self) -> dict[str, Any]:
        (name, function, count, skeleton), code = self._recipe.held, self.program.code
        *kinds, x = (x.aval for x in code.jaxpr.invars)
        # The constants may hold a batch of laws, so the arguments of one are made up.
        zeros = [np.zeros(kind.shape, kind.dtype) for kind in kinds[len(kinds) - count :]]
        weak = (kind.weak_type and not kind.shape for kind in kinds[len(kinds) - count :])
        args = combine(
            [y.item() if flag else y for y, flag in zip(zeros, weak, strict=True)], skeleton
        )
        if function is None or not Curve(name, function, args, x.dtype).program.code.resembles(
            code
        ):
            raise pickle.PicklingError(
                f"This law cannot be pickled: `{name}` closed over a traced value, or no longer "
                "computes what it did when the law was built. Pass what varies in `args`."
            )
        return {
            "call": (name, function, args, x.dtype),
            "count": count,
            "constants": self.program.constants,
        }

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fresh, saved = Curve(*fields["call"]), fields["constants"]
        # Another version of JAX may hoist other arrays. Those of `args` come last in any.
        constants = fresh.program.constants
        kept = len(saved) if len(saved) == len(constants) else fields["count"]
        constants = constants[: len(constants) - kept] + saved[len(saved) - kept :]
        vars(self).update(vars(fresh), program=Program.of(fresh.program.code, constants))

    def __call__(self, x: Array) -> Array:
        """The function at each element of `x`."""
        values = jax.vmap(self.program)(x.astype(self.program.argument_types[0].dtype).ravel())
        return values.astype(default_float()).reshape(x.shape)

    def where(self, wanted: Array, x: Array, typical: Array, value: Any = None) -> Array:
        """The function, with derivatives only where `wanted`, so that no NaN comes from elsewhere.

        `typical` is a point at which it is smooth. `value` is its value at `x`, if known.
        """
        value = lax.stop_gradient(self(x) if value is None else value)
        wanted &= jnp.isfinite(value)
        return with_derivatives(value, jnp.where(wanted, self(jnp.where(wanted, x, typical)), 0))
