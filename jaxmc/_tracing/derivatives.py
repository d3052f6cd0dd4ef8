"""Values that borrow their derivatives from others, or refuse to have any.

JAX calls a custom rule only if one of its inputs is being differentiated. So a rule is also the
way to notice a derivative, and to warn or raise only then.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core.primitives import remat_p

from jaxmc._backend.sharding import batched_like
from jaxmc._core.status import warn
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.program import Program


@jax.custom_jvp
def with_derivatives(value: Array, source: Array) -> Array:
    """`value` with the derivatives of `source`, which is not computed unless they are taken."""
    # `vmap` must see the source, or it would batch the rule and not the value.
    return batched_like(value, jnp.astype(source, jnp.result_type(value)))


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


def rematerialized(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`jax.checkpoint(function, prevent_cse=False)`, for use inside a `custom_jvp` rule.

    Reverse mode transposes the `jax.jvp` that such a rule takes. Under the flag `jax_remat3` the
    `jvp` of a checkpoint is ordinary code, and memory would grow with the length of a run. The
    older primitive survives it, so that is bound here whatever the flag says.
    """

    def call(x: Array) -> Array:
        program = Program(function, x)
        (result,) = remat_p.bind(
            *program.constants,
            x,
            jaxpr=program.code.jaxpr,
            prevent_cse=False,
            differentiated=False,
            policy=None,
        )
        return result

    return call
