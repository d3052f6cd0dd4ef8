"""Values that borrow their derivatives from others, or refuse to have any.

JAX calls a custom rule only if one of its inputs is being differentiated. So a rule is also the
way to notice a derivative, and to warn or raise only then.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.status import warn
from jaxmc._core.types import Tree


@jax.custom_jvp
def with_derivatives(value: Array, source: Array) -> Array:
    """`value` with the derivatives of `source`, which is not computed unless they are taken."""
    # XLA folds this. `vmap` must see the source, or it would batch the rule and not the value.
    return jnp.where(True, value, jnp.astype(source, jnp.result_type(value)))


@with_derivatives.defjvp
def _with_derivatives_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    _, source_tangent = tangents
    return with_derivatives(*primals), source_tangent


def depending_on(inputs: list[Any]) -> Array:
    """A zero that is being differentiated whenever one of `inputs` is."""
    zero = jnp.float32(0)
    total = zero
    for x in inputs:
        if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating):
            total += x.sum().astype(zero.dtype)
    return with_derivatives(zero, total)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stop_gradient_with_warning(message: str, x: Array) -> Array:
    """`x` as a constant, with a `ReliabilityWarning` if it was being differentiated."""
    return x


@stop_gradient_with_warning.defjvp
def _warn_of_derivative(
    message: str, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    warn(message)
    return jax.lax.stop_gradient(primals[0]), jnp.zeros_like(tangents[0])


def forbid_derivatives(draws: Tree, inputs: Tree, message: str) -> Tree:
    """`draws`, unless `inputs` are being differentiated: then a `TypeError` with `message`.

    Call it where the user reads the draws, so that other uses of the result stay differentiable.
    """
    tracers = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer)]
    if not tracers:
        return draws
    return _guard(message, draws, tracers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, draws: Tree, inputs: list[Array]) -> Tree:
    return draws


@_guard.defjvp
def _refuse_derivative(message: str, primals: Tree, tangents: Tree) -> Tree:
    raise TypeError(message)


# Names that other packages import from here.
guarded = forbid_derivatives
held_with_warning = stop_gradient_with_warning
