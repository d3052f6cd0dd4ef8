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
        return _by_partials(lambda *x: function(*jax.tree.unflatten(structure, x)))(*leaves)

    return cast(F, wrapper)


def with_partials(*partials: Callable[..., Array]) -> Callable[[F], F]:
    """Give a function of arrays its derivative in each as a formula, of the same arguments.

    That is for a value whose own derivatives would cancel, or be slow.
    """

    def decorate(function: F) -> F:
        differentiable = jax.custom_jvp(function)

        @functools.partial(differentiable.defjvp, symbolic_zeros=True)
        def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            value, pairs = differentiable(*primals), zip(partials, tangents, strict=True)
            terms = (t * slope(*primals) for slope, t in pairs if not isinstance(t, SymbolicZero))
            return value, sum(terms, jnp.zeros_like(value))

        return cast(F, differentiable)

    return decorate


@jax.custom_jvp
def divide(x: Array, y: Array) -> Array:
    """x / y. JAX's own derivative squares y, which leaves float32's range beyond 10^±19."""
    return x / y


divide.defjvps(
    lambda dx, q, x, y: jnp.broadcast_to(dx / y, q.shape), lambda dy, q, x, y: -q / y * dy
)


def _by_partials(function: Callable[..., Tree]) -> Callable[..., Tree]:
    def with_partial(index: int, *x: Array) -> tuple[Tree, Tree]:
        def vary(value: Array) -> Tree:
            return function(*x[:index], value, *x[index + 1 :])

        value, partial = jax.jvp(vary, (x[index],), (jnp.ones_like(x[index]),))
        return value, jax.tree.map(lambda y, dy: jnp.where(y == -jnp.inf, 0, dy), value, partial)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Tree, Tree]:
        values, terms = [], []
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                value, partial = _by_partials(functools.partial(with_partial, index))(*primals)
                values.append(value)
                terms.append(jax.tree.map(functools.partial(jnp.multiply, tangent), partial))
        value = values[0] if values else differentiable(*primals)
        return value, jax.tree.map(lambda y, *dy: sum(dy, jnp.zeros_like(y)), value, *terms)

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable
