"""Derivatives of elementwise functions that the branches not taken cannot spoil."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.types import Tree

F = TypeVar("F", bound=Callable[..., Any])
Tangents = tuple[Any, ...]  # each is an array, or a `SymbolicZero`


def elementwise(function: F) -> F:
    """Differentiate `function` by forward mode, whichever mode the caller asks for.

    Reverse mode multiplies the NaN of a `where` branch not taken by zero and gets NaN, and it
    cannot cross a `while_loop`. Forward mode selects, and one pass for each input gives that
    input's whole diagonal Jacobian. The same holds for derivatives of any order. An output of
    -inf, the log of an impossible event, has derivative 0, so that a caller can mask it.

    The arguments are pytrees of arrays that broadcast together, and the outputs are floats.
    `function` must not close over traced values.
    """

    @functools.wraps(function)
    def wrapper(*args: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(args)

        def of_leaves(*leaves: Array) -> Tree:
            return function(*jax.tree.unflatten(structure, leaves))

        return _with_forward_partials(of_leaves)(*leaves)

    return cast(F, wrapper)


def _with_forward_partials(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`elementwise`, for a function whose arguments are arrays."""
    differentiable = jax.custom_jvp(function)

    def jvp(primals: tuple[Array, ...], tangents: Tangents) -> tuple[Tree, Tree]:
        values = []
        terms = []
        for index, tangent in enumerate(tangents):
            if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                continue
            # The partial derivative is elementwise too, so higher orders get the same rule.
            value_and_partial = functools.partial(_value_and_partial, function, index)
            value, partial = _with_forward_partials(value_and_partial)(*primals)
            values.append(value)
            terms.append(jax.tree.map(functools.partial(jnp.multiply, tangent), partial))

        # Each pass gives the value as well, so it needs a pass of its own only if there was none.
        value = values[0] if values else differentiable(*primals)
        return value, jax.tree.map(_sum_like, value, *terms)

    differentiable.defjvp(jvp, symbolic_zeros=True)
    return differentiable


def _value_and_partial(function: Callable[..., Tree], index: int, *x: Array) -> tuple[Tree, Tree]:
    """`function(*x)`, and its derivative in `x[index]`."""

    def of_one_argument(argument: Array) -> Tree:
        return function(*x[:index], argument, *x[index + 1 :])

    def zero_if_impossible(output: Array, slope: Array) -> Array:
        return jnp.where(output == -jnp.inf, 0, slope)

    value, partial = jax.jvp(of_one_argument, (x[index],), (jnp.ones_like(x[index]),))
    return value, jax.tree.map(zero_if_impossible, value, partial)


def _sum_like(value: Array, *terms: Array) -> Array:
    """The sum of the terms, in the shape of `value` even if there is none."""
    return sum(terms, jnp.zeros_like(value))


def with_partials(*partials: Callable[..., Array]) -> Callable[[F], F]:
    """Give a function of arrays its derivative in each as a formula, of the same arguments.

    That is for a value whose own derivatives would cancel, or be slow.
    """

    def decorate(function: F) -> F:
        differentiable = jax.custom_jvp(function)

        def jvp(primals: tuple[Array, ...], tangents: Tangents) -> tuple[Array, Array]:
            value = differentiable(*primals)
            change = jnp.zeros_like(value)
            for partial, tangent in zip(partials, tangents, strict=True):
                if not isinstance(tangent, SymbolicZero):
                    change = change + tangent * partial(*primals)
            return value, change

        differentiable.defjvp(jvp, symbolic_zeros=True)
        return cast(F, differentiable)

    return decorate


@jax.custom_jvp
def divide(x: Array, y: Array) -> Array:
    """x / y. JAX's own derivative squares y, which leaves float32's range beyond 10^±19."""
    return x / y


def _divide_jvp_in_x(x_tangent: Array, quotient: Array, x: Array, y: Array) -> Array:
    return jnp.broadcast_to(x_tangent / y, quotient.shape)


def _divide_jvp_in_y(y_tangent: Array, quotient: Array, x: Array, y: Array) -> Array:
    return -quotient / y * y_tangent


divide.defjvps(_divide_jvp_in_x, _divide_jvp_in_y)
