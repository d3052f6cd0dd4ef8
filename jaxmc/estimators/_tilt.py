"""Gradients of a mean over draws that came through an accept test.

Such draws are not differentiable. But for a target proportional to exp(ℓ),

    d E[f] = E[df] + Cov(f, dℓ),

so it is enough that each draw carries its ℓ, differentiable with the position held fixed.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import Tree


def tilt(value: Tree, values: Tree, log_densities: Array, *, where: Array | bool = True) -> Tree:
    """`value`, the mean of `values`, with the derivatives of the expectation, to any order.

    The draws lie on the leading axes of `values` that `log_densities` has. They are reweighted
    by exp(ℓ - ℓ held fixed), which is 1 and has the derivative dℓ. Only draws marked in `where`
    count.
    """
    weights = where * jnp.exp(log_densities - lax.stop_gradient(log_densities))
    axes = tuple(range(weights.ndim))

    def attach(mean: Array, x: Array) -> Array:
        mean = lax.stop_gradient(mean)
        each = weights.reshape(weights.shape + (1,) * mean.ndim)
        moved = jnp.mean(each * (x.astype(mean.dtype) - mean), axes) / weights.mean()
        return with_derivatives(mean, moved.astype(mean.dtype))

    return jax.tree.map(attach, value, values)


@jax.custom_jvp
def with_derivatives(value: Array, source: Array) -> Array:
    """`value` with the derivatives of `source`, which is not computed unless they are taken."""
    return value


@with_derivatives.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivatives(*primals), tangents[1]


def guarded(draws: Tree, inputs: Tree, message: str) -> Tree:
    """`draws`, unless `inputs` are being differentiated: then a `TypeError` with `message`.

    Call it where the user reads the draws, so that other uses of the result stay differentiable.
    """
    traced = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer)]
    return _guard(message, draws, traced) if traced else draws


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, draws: Tree, inputs: list[Array]) -> Tree:
    return draws


@_guard.defjvp
def _(message: str, primals: Tree, tangents: Tree) -> Tree:
    raise TypeError(message)
