"""The linear algebra of a law loc + A z: from a point back to z, and the principal axes of A.

The work is done on the scale of the correlations, so that variables in very different units are
not taken for a singular law. If A is singular, z comes from its pseudo-inverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._backend import loops
from jaxmc._variates.covariance import correlate

_ROUNDINGS = 16  # a choice: for each root of the dimension, a length this many eps counts as 0


class TriangularForm(NamedTuple):
    """A Aᵀ as the covariance of `deviation` × (`root` z)."""

    deviation: Array  # of each variable, or 1 where that is 0
    root: Array  # a lower triangular factor of the correlations
    singular: Array

    @classmethod
    def of(cls, factor: Array, *, is_triangular: bool) -> "TriangularForm":
        variance = jnp.sum(factor * factor, -1)
        deviation = lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
        root = factor / deviation[..., None]
        if not is_triangular:
            # If Aᵀ = Q R, then A Aᵀ = Rᵀ R. Columns of zeros make R square.
            rows, columns = root.shape[-2:]
            missing = jnp.zeros_like(root, shape=(*root.shape[:-1], max(rows - columns, 0)))
            root = jnp.linalg.qr(jnp.concatenate([root, missing], -1).mT).R.mT
        singular = (pivots(root) <= _rounding(root)).any(-1)
        return cls(deviation=deviation, root=root, singular=singular)


class Whitened(NamedTuple):
    """A point as loc + A z."""

    z: Array
    rank: Array  # the dimension of z
    log_volume: Array  # of the image of a unit cube under A, or inf if the point is off its span


def whiten(form: TriangularForm, loc: Array, x: Array, matrix: Array) -> Whitened:
    """The z of the points `x`. `matrix` is the parameter that `form` was made from."""
    deviation, root, singular = form
    offset = (x - loc) / deviation

    identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
    invertible = jnp.where(singular[..., None, None], identity, root)
    # The inverse is found once, and each point then takes one product.
    z = correlate(solve_triangular(invertible, identity, lower=True), offset)
    log_volume = jnp.log(pivots(invertible) * deviation).sum(-1)
    regular = Whitened(
        z=z,
        rank=jnp.full(singular.shape, z.shape[-1], z.dtype),
        log_volume=jnp.broadcast_to(log_volume, z.shape[:-1]).astype(z.dtype),
    )

    def with_singular() -> Whitened:
        magnitude = (abs(x) + abs(loc)) / deviation
        flat = _whiten_on_subspace(offset, magnitude, deviation, lax.stop_gradient(root))
        # The subspace moves with the matrix, so there is no derivative in it.
        flat_log_volume = flat.log_volume + _without_derivative(jnp.sum(matrix, (-2, -1)), singular)
        return Whitened(
            z=jnp.where(singular[..., None], flat.z, regular.z),
            rank=jnp.where(singular, flat.rank, regular.rank),
            log_volume=jnp.where(singular, flat_log_volume, regular.log_volume),
        )

    return loops.cond(singular.any(), with_singular, lambda: regular)


def _whiten_on_subspace(offset: Array, magnitude: Array, deviation: Array, root: Array) -> Whitened:
    """By the pseudo-inverse. Rounding may take a point `magnitude` × eps off the subspace."""
    axes, lengths, _ = jnp.linalg.svd(root)
    is_kept = lengths > _rounding(root)
    along = correlate(axes.mT, offset)
    z = jnp.where(is_kept, along / jnp.where(is_kept, lengths, 1), 0)

    # The kept axes come first, so their volume is that of the first pivots.
    stretches = pivots(jnp.linalg.qr(deviation[..., None] * axes).R)
    log_volume = jnp.log(jnp.where(is_kept, stretches * lengths, 1)).sum(-1)

    magnitude_along = correlate(abs(axes.mT), magnitude) + abs(along).max(-1, keepdims=True)
    outside = (~is_kept & (abs(along) > _rounding(root) * magnitude_along)).any(-1)
    return Whitened(
        z=z, rank=is_kept.sum(-1).astype(z.dtype), log_volume=jnp.where(outside, np.inf, log_volume)
    )


def pivots(triangle: Array) -> Array:
    return abs(jnp.diagonal(triangle, axis1=-2, axis2=-1))


def _rounding(root: Array) -> float:
    return _ROUNDINGS * root.shape[-1] ** 0.5 * float(np.finfo(root.dtype).eps)


@jax.custom_jvp
def _without_derivative(x: Array, where: Array) -> Array:
    """Zero, with a NaN derivative in `x` at `where`."""
    return jnp.zeros_like(x)


_without_derivative.defjvps(lambda dx, _, x, where: dx * jnp.where(where, np.nan, 0), None)


def exact_matmul(a: Array, b: Array) -> Array:
    """The product in the full precision of the floats, which an accelerator does not default to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def principal_axes(gram: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of AᵀA, largest first. Equal ones keep their order."""
    negated_values, vectors = jnp.linalg.eigh(-lax.stop_gradient(gram))
    return vectors, -negated_values
