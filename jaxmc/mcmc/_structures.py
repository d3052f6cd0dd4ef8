"""Entries whose elements constrain one another, and the changes of variable that free them.

Each acts on the last axis or two of an entry. The log Jacobians hold their constants, for a
density of the elements that determine the rest: all but the last of a simplex, and the lower
triangle of a matrix.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.pytree import Pytree

_RING = 16  # an angle's radius has this many degrees of freedom, and so varies by a sixth


class Structure(Pytree):
    """A set of vectors or matrices. If it is `freed`, kernels see free coordinates in its place."""

    freed: bool
    _static = ("freed",)
    axes: ClassVar[int]
    expected: ClassVar[str]

    def holds(self, x: Any) -> Array:
        raise NotImplementedError

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The user's value for a kernel's `z`, and the log Jacobian (-inf outside the set)."""
        if not self.freed:
            return z, jnp.where(self.holds(z), 0, -jnp.inf).sum()
        return self._constrain(z)

    def free(self, x: Array) -> Array:
        return self._free(jnp.asarray(x)) if self.freed else x

    def crowding(self, x: Array) -> Array | None:
        """Each element's `crowding` of the edge of the set, if floats can run out there."""
        return None

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _free(self, x: Array) -> Array:
        raise NotImplementedError


def crowding(x: Array, limit: Any) -> Array:
    """4 within a few floats of `limit`, -1 in the next 15 times as many, and otherwise 0.

    Its mean is positive only if the density has a spike at the limit, whose tip floats cut off.
    """
    floats = np.finfo(x.dtype)
    near = jnp.maximum(4 * floats.eps * jnp.abs(limit), 16 * floats.tiny)
    gap = jnp.abs(x - limit)
    return 5 * (gap < near).astype(np.int32) - (gap < 16 * near).astype(np.int32)


def _tolerance(x: Array) -> float:
    """Of an equality, which a start that was typed or computed in float32 must meet."""
    return 1e-4 if jnp.issubdtype(x.dtype, jnp.floating) else 0


class Simplex(Structure):
    """The softmax of a vector that sums to zero, in an orthonormal basis (Egozcue et al., 2003)."""

    axes, expected = 1, "positive and sum to 1 along its last axis"

    def holds(self, x: Array) -> Array:
        inside = x > 0 if self.freed else x >= 0
        return inside.all(-1) & (abs(x.sum(-1) - 1) <= _tolerance(x))

    def crowding(self, x: Array) -> Array | None:
        return crowding(x, 0) if self.freed else None

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        size, total = z.shape[-1] + 1, z.sum(-1, keepdims=True)
        root = math.sqrt(size)
        logs = jax.nn.log_softmax(jnp.concatenate([z - total / (size + root), -total / root], -1))
        return jnp.exp(logs), logs.sum() + total.size * math.log(root)

    def _free(self, x: Array) -> Array:
        logs = jnp.log(x) - jnp.log(x).mean(-1, keepdims=True)
        return logs[..., :-1] - logs[..., -1:] / (math.sqrt(x.shape[-1]) + 1)


class Ordered(Structure):
    """The first element, and the logs of the gaps."""

    axes, expected = 1, "increasing along its last axis"

    def holds(self, x: Array) -> Array:
        return (x[..., 1:] > x[..., :-1]).all(-1)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        steps = jnp.concatenate([z[..., :1], jnp.exp(z[..., 1:])], -1)
        return jnp.cumsum(steps, -1), z[..., 1:].sum()

    def _free(self, x: Array) -> Array:
        return jnp.concatenate([x[..., :1], jnp.log(jnp.diff(x))], -1)


class Correlation(Structure):
    """The inverse tanh of the partial correlations of Lewandowski, Kurowicka and Joe (2009)."""

    axes, expected = 2, "symmetric and positive definite, with ones on its diagonal"

    def holds(self, x: Array) -> Array:
        return _is_covariance(x) & (abs(_diagonal(x) - 1) <= _tolerance(x)).all(-1)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        return _correlations(z, math.isqrt(2 * z.shape[-1]) + 1)

    def _free(self, x: Array) -> Array:
        return _partial_correlations(x)


class Covariance(Structure):
    """The logs of the standard deviations, and then the coordinates of the correlations."""

    axes, expected = 2, "symmetric and positive definite"

    def holds(self, x: Array) -> Array:
        return _is_covariance(x)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        size = math.isqrt(2 * z.shape[-1])
        logs, (matrix, slope) = z[..., :size], _correlations(z[..., size:], size)
        scales = jnp.exp(logs[..., :, None] + logs[..., None, :])
        return matrix * scales, slope + jnp.sum((size + 1) * logs + math.log(2))

    def _free(self, x: Array) -> Array:
        return jnp.concatenate([jnp.log(_diagonal(x)) / 2, _partial_correlations(x)], -1)


class Angle(Structure):
    """The direction of a point in the plane, so that chains pass freely between -π and π.

    The point's radius has a chi law of its own, which keeps it in a ring around the origin.
    """

    axes, expected = 0, "an angle in radians"

    def holds(self, x: Array) -> Array:
        return jnp.isfinite(x) if self.freed else abs(x) <= np.pi

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        half, square = _RING / 2, jnp.sum(z**2, -1)
        constant = math.log(2) + half * math.log(half) - math.lgamma(half)
        ring = (half - 1) * jnp.log(square) - half * square + constant
        return jnp.arctan2(z[..., 1], z[..., 0]), ring.sum()

    def _free(self, x: Array) -> Array:
        return jnp.stack([jnp.cos(x), jnp.sin(x)], -1)


STRUCTURES: dict[str, type[Structure]] = {
    kind.__name__.lower(): kind for kind in (Simplex, Ordered, Covariance, Correlation, Angle)
}


def _diagonal(x: Array) -> Array:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def _is_covariance(x: Array) -> Array:
    scales = jnp.sqrt(_diagonal(x))
    symmetric = abs(x - x.mT) <= _tolerance(x) * scales[..., None] * scales[..., None, :]
    return (symmetric & jnp.isfinite(jnp.linalg.cholesky(x))).all((-2, -1))


def _correlations(z: Array, size: int) -> tuple[Array, Array]:
    """A correlation matrix from the coordinates of its lower triangle, and the log Jacobian."""
    below, diagonal = np.tri(size, k=-1, dtype=bool), np.eye(size, dtype=bool)
    places = np.where(below, below.cumsum().reshape(size, size), 0)
    z = jnp.concatenate([jnp.zeros((*z.shape[:-1], 1), z.dtype), z], -1)[..., places]
    # Each element of a row of the Cholesky factor takes a share of the length that is left.
    log_left = math.log(2) - jnp.logaddexp(z, -z)
    factor = jnp.where(diagonal, 1, jnp.tanh(z)) * jnp.exp(jnp.cumsum(log_left, -1) - log_left)
    matrix = jnp.matmul(factor, factor.mT, precision=lax.Precision.HIGHEST)
    slope = jnp.sum(log_left * (below * (size - np.arange(size))).astype(z.dtype))
    return jnp.where(diagonal, 1, (matrix + matrix.mT) / 2), slope


def _partial_correlations(x: Array) -> Array:
    factor = jnp.linalg.cholesky(x)
    rows, columns = np.tril_indices(x.shape[-1], -1)
    left = lax.cumsum(factor**2, x.ndim - 1, reverse=True)
    return jnp.arcsinh(factor[..., rows, columns] / jnp.sqrt(left[..., rows, columns + 1]))
