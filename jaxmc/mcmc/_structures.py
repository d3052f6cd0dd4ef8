"""Entries whose elements constrain one another, and the changes of variable that remove that.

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
from jaxmc.mcmc._metrics import dot
from jaxmc.mcmc._positions import is_float

# A choice: an angle's radius has this many degrees of freedom, and so varies by a sixth.
_RING_FREEDOM = 16
_EQUALITY_TOLERANCE = 1e-4  # a choice, which a start that was typed or computed in float32 meets

# `spike_score` compares a band of a few floats at a limit with one that is 16 times as wide.
_NEAR_FLOATS = 4
_BAND_RATIO = 16
SPIKE_WEIGHT = 4  # the root of that ratio


def spike_score(x: Array, limit: Any) -> Array:
    """`SPIKE_WEIGHT` within a few floats of `limit`, -1 in the rest of a wider band, and else 0.

    Its mean is positive only if the density has a spike at the limit, whose tip floats cut off.
    """
    floats = np.finfo(x.dtype)
    near = jnp.maximum(_NEAR_FLOATS * floats.eps * jnp.abs(limit), _BAND_RATIO * floats.tiny)
    gap = jnp.abs(x - limit)
    in_near_band = (gap < near).astype(np.int32)
    in_wide_band = (gap < _BAND_RATIO * near).astype(np.int32)
    return (SPIKE_WEIGHT + 1) * in_near_band - in_wide_band


class Structure(Pytree):
    """A set of vectors or matrices. If it `is_transformed`, kernels see free coordinates instead.

    A subclass says how many last `axes` make one member, and what is `expected` of it in words.
    """

    is_transformed: bool
    _static = ("is_transformed",)
    axes: ClassVar[int]
    expected: ClassVar[str]

    def holds(self, x: Any) -> Array:
        raise NotImplementedError

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The user's value for a kernel's `z`, and the log Jacobian (-inf outside the set)."""
        if not self.is_transformed:
            return z, jnp.where(self.holds(z), 0, -jnp.inf).sum()
        return self._constrain(z)

    def unconstrain(self, x: Array) -> Array:
        """The kernel's coordinates for the user's `x`."""
        if not self.is_transformed:
            return x
        return self._unconstrain(jnp.asarray(x))

    def spike_score(self, x: Array) -> Array | None:
        """Each element's `spike_score` at the edge of the set, if floats can run out there."""
        return None

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _unconstrain(self, x: Array) -> Array:
        raise NotImplementedError


class Simplex(Structure):
    """The softmax of a vector that sums to zero, in an orthonormal basis (Egozcue et al., 2003)."""

    axes = 1
    expected = "positive and sum to 1 along its last axis"

    def holds(self, x: Array) -> Array:
        is_inside = x > 0 if self.is_transformed else x >= 0
        return is_inside.all(-1) & (abs(x.sum(-1) - 1) <= _tolerance(x))

    def spike_score(self, x: Array) -> Array | None:
        if not self.is_transformed:
            return None
        return spike_score(x, 0)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        size = z.shape[-1] + 1
        root = math.sqrt(size)
        total = z.sum(-1, keepdims=True)
        # A reflection takes (z, 0) into the plane of zero sum, and needs no matrix.
        logits = jnp.concatenate([z - total / (size + root), -total / root], -1)
        logs = jax.nn.log_softmax(logits)
        simplices = total.size
        return jnp.exp(logs), logs.sum() + simplices * math.log(root)

    def _unconstrain(self, x: Array) -> Array:
        logits = jnp.log(x) - jnp.log(x).mean(-1, keepdims=True)
        return logits[..., :-1] - logits[..., -1:] / (math.sqrt(x.shape[-1]) + 1)


class Ordered(Structure):
    """The first element, and the logs of the gaps."""

    axes = 1
    expected = "increasing along its last axis"

    def holds(self, x: Array) -> Array:
        return (x[..., 1:] > x[..., :-1]).all(-1)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        steps = jnp.concatenate([z[..., :1], jnp.exp(z[..., 1:])], -1)
        return jnp.cumsum(steps, -1), z[..., 1:].sum()

    def _unconstrain(self, x: Array) -> Array:
        return jnp.concatenate([x[..., :1], jnp.log(jnp.diff(x))], -1)


class Correlation(Structure):
    """The inverse tanh of the partial correlations of Lewandowski, Kurowicka and Joe (2009)."""

    axes = 2
    expected = "symmetric and positive definite, with ones on its diagonal"

    def holds(self, x: Array) -> Array:
        return _is_covariance(x) & (abs(_diagonal(x) - 1) <= _tolerance(x)).all(-1)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        size = math.isqrt(2 * z.shape[-1]) + 1  # there are size × (size - 1) / 2 coordinates
        return _constrain_correlation(z, size)

    def _unconstrain(self, x: Array) -> Array:
        return _unconstrain_correlation(x)


class Covariance(Structure):
    """The logs of the standard deviations, and then the coordinates of the correlations."""

    axes = 2
    expected = "symmetric and positive definite"

    def holds(self, x: Array) -> Array:
        return _is_covariance(x)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        size = math.isqrt(2 * z.shape[-1])  # there are size × (size + 1) / 2 coordinates
        log_deviations = z[..., :size]
        correlation, log_jacobian = _constrain_correlation(z[..., size:], size)
        scales = jnp.exp(log_deviations[..., :, None] + log_deviations[..., None, :])
        # A deviation σ scales size - 1 covariances, and its variance has the slope 2σ².
        log_jacobian += jnp.sum((size + 1) * log_deviations + math.log(2))
        return correlation * scales, log_jacobian

    def _unconstrain(self, x: Array) -> Array:
        return jnp.concatenate([jnp.log(_diagonal(x)) / 2, _unconstrain_correlation(x)], -1)


class Angle(Structure):
    """The direction of a point in the plane, so that chains pass freely between -π and π.

    The point's radius has a chi law of its own, which keeps it in a ring around the origin.
    """

    axes = 0
    expected = "an angle in radians"

    def holds(self, x: Array) -> Array:
        if self.is_transformed:
            return jnp.isfinite(x)
        return abs(x) <= np.pi

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        # The squared radius has a gamma law with mean 1. It is normalised, so it adds no mass.
        shape = _RING_FREEDOM / 2
        squared_radius = jnp.sum(z**2, -1)
        log_constant = math.log(2) + shape * math.log(shape) - math.lgamma(shape)
        log_ring = (shape - 1) * jnp.log(squared_radius) - shape * squared_radius + log_constant
        return jnp.arctan2(z[..., 1], z[..., 0]), log_ring.sum()

    def _unconstrain(self, x: Array) -> Array:
        return jnp.stack([jnp.cos(x), jnp.sin(x)], -1)


STRUCTURES: dict[str, type[Structure]] = {
    "simplex": Simplex,
    "ordered": Ordered,
    "covariance": Covariance,
    "correlation": Correlation,
    "angle": Angle,
}


def _tolerance(x: Array) -> float:
    if is_float(x):
        return _EQUALITY_TOLERANCE
    return 0


def _diagonal(x: Array) -> Array:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def _is_covariance(x: Array) -> Array:
    scales = jnp.sqrt(_diagonal(x))
    is_symmetric = abs(x - x.mT) <= _tolerance(x) * scales[..., None] * scales[..., None, :]
    # The factor of a matrix that is not positive definite is NaN.
    return (is_symmetric & jnp.isfinite(jnp.linalg.cholesky(x))).all((-2, -1))


def _constrain_correlation(z: Array, size: int) -> tuple[Array, Array]:
    """A correlation matrix from the coordinates of its lower triangle, and the log Jacobian."""
    is_below = np.tri(size, k=-1, dtype=bool)
    is_diagonal = np.eye(size, dtype=bool)
    # The coordinates fill the lower triangle by rows. All other places read a zero put before them.
    places = np.where(is_below, is_below.cumsum().reshape(size, size), 0)
    zero = jnp.zeros((*z.shape[:-1], 1), z.dtype)
    z = jnp.concatenate([zero, z], -1)[..., places]

    # A row of the Cholesky factor has length 1. Each element takes tanh(z) of the length that is
    # left, and leaves sech(z) of it.
    log_sech = math.log(2) - jnp.logaddexp(z, -z)
    length_left = jnp.exp(jnp.cumsum(log_sech, -1) - log_sech)
    factor = jnp.where(is_diagonal, 1, jnp.tanh(z)) * length_left
    matrix = dot(factor, factor.mT)
    # Rounding must not spoil the symmetry or the diagonal, which a user's density may rely on.
    matrix = jnp.where(is_diagonal, 1, (matrix + matrix.mT) / 2)

    powers = np.where(is_below, size - np.arange(size), 0)
    return matrix, jnp.sum(log_sech * powers.astype(z.dtype))


def _unconstrain_correlation(x: Array) -> Array:
    """The inverse of that, which ignores any scale of the rows and columns."""
    factor = jnp.linalg.cholesky(x)
    rows, columns = np.tril_indices(x.shape[-1], -1)
    squared_length_left = lax.cumsum(factor**2, x.ndim - 1, reverse=True)
    # An element over the length that follows it is tanh(z) / sech(z).
    length_after = jnp.sqrt(squared_length_left[..., rows, columns + 1])
    return jnp.arcsinh(factor[..., rows, columns] / length_after)
