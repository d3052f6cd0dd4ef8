"""The linear algebra behind a metric."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def eigen(matrix: Array, least: Any = -jnp.inf) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix in rising order, and its eigenvectors."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    # Rounding picks their signs, and a flipped axis would send the chains along other paths.
    leaning = dot(jnp.exp(jnp.linspace(0, 1, vectors.shape[-1], dtype=vectors.dtype)), vectors)
    vectors = jnp.where(leaning[..., None, :] < 0, -vectors, vectors)
    return jnp.maximum(values, least), vectors


def balanced_root(covariances: Array, least: Array) -> tuple[Array, Array, Array]:
    """A root of the metric, its inverse, and the greatest variance that it leaves.

    `covariances` stacks that of the positions and, if there is one, that of the gradients. The
    metric is then the geometric mean of the first and the inverse of the second, whose product
    is taken to have no eigenvalue under `least`.
    """
    # The correlation matrix is decomposed, so that unequal scales cost no precision.
    scale = jnp.sqrt(jnp.diagonal(covariances[0]))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = eigen(covariances[0] / scale / scale[:, None], 1e-6)
    root = scale[:, None] * vectors * jnp.sqrt(values)
    inverse = (vectors / scale[:, None] / jnp.sqrt(values)).T
    if len(covariances) == 1:
        return root, inverse, jnp.ones((), root.dtype)
    values, vectors = eigen(dot(root.T, dot(covariances[1], root)), least)
    root, inverse = dot(root, vectors * values**-0.25), dot((vectors * values**0.25).T, inverse)
    return root, inverse, jnp.sqrt(values[-1])
