"""Estimating covariances from all chains, and taking a metric's factor from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.mcmc._metrics import dot
from jaxmc.mcmc.adaptation._warmup import Warmup

# About ten times float32's epsilon. A correlation matrix's smaller eigenvalues are rounding.
_LEAST_EIGENVALUE = 1e-6


class WelfordStep(NamedTuple):
    """The new count and mean, and the deviations of the new values from the old and the new mean.

    The product of the two deviations, summed over the chains, is what the scatter matrix gains.
    """

    num_draws: Array
    mean: Array
    from_old_mean: Array
    from_new_mean: Array


def welford_step(
    warmup: Warmup, x: Array, *, is_counted: Array, num_draws: Array, mean: Array
) -> WelfordStep:
    """Welford's (1962) update of a count and a mean, with a value from each counted chain."""
    from_old_mean = jnp.where(is_counted, x - mean[..., None], 0)
    new_count = num_draws + warmup.sum(is_counted)
    shift = warmup.sum(from_old_mean) / jnp.maximum(new_count, 1)
    from_new_mean = jnp.where(is_counted, from_old_mean - shift[..., None], 0)
    return WelfordStep(
        num_draws=new_count,
        mean=mean + shift,
        # At first there is no old mean, and a far origin in its place would magnify rounding.
        from_old_mean=jnp.where(num_draws > 0, from_old_mean, from_new_mean),
        from_new_mean=from_new_mean,
    )


def eigen(matrix: Array, *, least: ArrayLike = -jnp.inf) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, rising and at least `least`, and its eigenvectors."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    # Rounding picks the vectors' signs, and a flipped axis would send the chains along other
    # paths. So each is made to point along a fixed vector that has no symmetry.
    guide = jnp.exp(jnp.linspace(0, 1, vectors.shape[-1], dtype=vectors.dtype))
    alignment = dot(guide, vectors)
    vectors = jnp.where(alignment[..., None, :] < 0, -vectors, vectors)
    return jnp.maximum(values, least), vectors


class FittedFactor(NamedTuple):
    """A metric's factor, its inverse, and the greatest variance of the positions that it leaves."""

    factor: Array
    inverse: Array
    widest_variance: Array


def fit_dense_factor(covariances: Array, least_product: Array) -> FittedFactor:
    """A square root of the covariance of the positions, which is the first of the `covariances`.

    If that of the gradients follows, it is a root of the geometric mean of the first and the
    inverse of the second. Their product is taken to have no eigenvalue under `least_product`.
    """
    # The correlation matrix is decomposed, so that unequal scales cost no precision.
    scale = jnp.sqrt(jnp.diagonal(covariances[0]))
    scale = jnp.where(scale > 0, scale, 1)
    correlation = covariances[0] / scale / scale[:, None]
    values, vectors = eigen(correlation, least=_LEAST_EIGENVALUE)
    root = scale[:, None] * vectors * jnp.sqrt(values)
    inverse = (vectors / scale[:, None] / jnp.sqrt(values)).T
    if len(covariances) == 1:
        return FittedFactor(factor=root, inverse=inverse, widest_variance=jnp.ones((), root.dtype))

    # In the coordinates of `root` the positions have the covariance I. So the geometric mean is
    # the gradients' covariance to the power -1/2, and its root has the power -1/4.
    gradient_covariance = dot(root.T, dot(covariances[1], root))
    values, vectors = eigen(gradient_covariance, least=least_product)
    return FittedFactor(
        factor=dot(root, vectors * values**-0.25),
        inverse=dot((vectors * values**0.25).T, inverse),
        widest_variance=jnp.sqrt(values[-1]),
    )
