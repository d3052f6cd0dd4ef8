"""A user's function of one number, in a form that a distribution can keep."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.loops import varying
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Function, default_float
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.functions import as_program, evaluate_number
from jaxmc._tracing.program import Program


class Curve(Pytree):
    """The function itself could leak a tracer, or see a variable change after the law is built."""

    program: Program

    def __init__(self, name: str, function: Function, args: Any = (), dtype: Any = None) -> None:
        check_callable(name, function)
        x: Any = jax.ShapeDtypeStruct((), dtype or default_float())
        # Inside `shard_map` it must serve any x, and a program is typed by what x varies over.
        if axes := jax.sharding.get_abstract_mesh().manual_axes:
            x = varying(jnp.zeros((), x.dtype), frozenset(axes))
        self.program = as_program(evaluate_number, name, function, x, as_args(args))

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
