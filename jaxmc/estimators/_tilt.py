"""Gradients of a mean over draws that came through an accept test.

Such draws are not differentiable. But for a target proportional to exp(ℓ),

    d E[f] = E[df] + Cov(f, dℓ),

so it is enough that each draw carries its ℓ, differentiable with the position held fixed.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._tracing.derivatives import with_derivatives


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
