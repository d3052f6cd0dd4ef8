"""Gradients of a mean over draws that came through an accept test.

Such draws are not differentiable. But for a target proportional to exp(ℓ),

    d E[f] = E[df] + Cov(f, dℓ),

so it is enough that each draw carries its ℓ, differentiable with the position held fixed. The
draws are then tilted, or reweighted, by the change in ℓ, as in self-normalised importance sampling.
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
    draw_axes = tuple(range(weights.ndim))

    def attach(mean: Array, x: Array) -> Array:
        mean = lax.stop_gradient(mean)
        deviations = x.astype(mean.dtype) - mean
        leaf_weights = weights.reshape(weights.shape + (1,) * mean.ndim)
        # Dividing by the mean weight takes the place of the target's unknown constant.
        reweighted = jnp.mean(leaf_weights * deviations, draw_axes) / weights.mean()
        return with_derivatives(mean, reweighted.astype(mean.dtype))

    return jax.tree.map(attach, value, values)
