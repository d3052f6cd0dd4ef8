"""A user's function of one number, in a form that a distribution can keep."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Function, default_float
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.functions import evaluate_number


class Program(Pytree):
    """The traced program of `function(x, *args)`, with every array that it reads as a leaf.

    The function itself could leak a tracer, or see a variable change after the law was built.
    """

    _constants: list[Array]
    _jaxpr: Any
    _static = ("_jaxpr",)

    def __init__(self, name: str, function: Function, args: tuple[Any, ...], dtype: Any) -> None:
        def call(x: Array) -> Array:
            return evaluate_number(name, function, x, args).astype(default_float())

        closed = jax.make_jaxpr(call)(jax.ShapeDtypeStruct((), dtype))
        # A program is typed by the mesh axes that it varies over. It must serve any x there.
        if axes := jax.sharding.get_abstract_mesh().manual_axes:
            closed = jax.make_jaxpr(call)(lax.pcast(jnp.zeros((), dtype), axes, to="varying"))
        self._constants, self._jaxpr = list(map(jnp.asarray, closed.consts)), closed.jaxpr

    def __call__(self, x: Array) -> Array:
        """The function at each element of `x`."""

        wanted = self._jaxpr.invars[-1].aval.manual_axis_type.varying
        if missing := wanted - jax.typeof(x).manual_axis_type.varying:
            x = lax.pcast(x, tuple(missing), to="varying")

        def one(x: Array) -> Array:
            return jax.core.eval_jaxpr(self._jaxpr, self._constants, x)[0]

        return jax.vmap(one)(x.astype(self._jaxpr.invars[-1].aval.dtype).ravel()).reshape(x.shape)

    def where(self, wanted: Array, x: Array, typical: Array, value: Any = None) -> Array:
        """The function, with derivatives only where `wanted`, so that no NaN comes from elsewhere.

        `typical` is a point at which it is smooth. `value` is its value at `x`, if known.
        """
        value = lax.stop_gradient(self(x) if value is None else value)
        wanted &= jnp.isfinite(value)
        return with_derivatives(value, jnp.where(wanted, self(jnp.where(wanted, x, typical)), 0))
