"""The multivariate normal law, singular covariances included."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, as_floats, broadcast_shapes, check_option
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import normal
from jaxmc._variates.covariance import check_covariance, correlate, factorize
from jaxmc._variates.normal import draw_normal
from jaxmc.distributions._base import Tailless


class MultivariateNormal(Tailless):
    """The law of loc + A z for standard normals z, where A Aᵀ is the covariance.

    Give `covariance`, of shape [..., d, d], or a ready `factor` A, of shape [..., d, r] for any
    r. `method` chooses the factor of a covariance: "cholesky", or "eigh" for eigenvectors.

    A singular law has its density on the subspace that it fills, as in SciPy. Its derivative in
    `covariance` is NaN: pass `factor` to differentiate its draws.

    >>> law = mc.MultivariateNormal([0.0, 5.0], [[1.0, 1.0], [1.0, 1.0]])
    >>> x = law.sample(key, (1000,))
    >>> print(f"{abs(x[:, 1] - x[:, 0] - 5).max():.4f}")
    0.0000
    """

    loc: Array
    _matrix: Array
    _method: str | None
    """How to factor `_matrix`, or None if it is the factor."""
    _static = ("_method",)
    _ranks: ClassVar[dict[str, int]] = {"loc": 1, "_matrix": 2}

    def __init__(
        self,
        loc: Numbers,
        covariance: Numbers | None = None,
        *,
        factor: Numbers | None = None,
        method: str = "cholesky",
    ) -> None:
        check_option("method", method, ("cholesky", "eigh"))
        if (covariance is None) == (factor is None):
            raise TypeError("Pass either `covariance` or `factor`, and not both.")
        name, given = ("covariance", covariance) if factor is None else ("factor", factor)
        centre, matrix = as_floats("loc", loc), as_floats(name, given)
        if factor is None:
            check_covariance(name, matrix)
        elif matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"`factor` must be a matrix or a batch; got shape {matrix.shape}.")
        FINITE.check("loc", centre)
        FINITE.check(name, matrix)
        size = matrix.shape[-2]
        if centre.shape[-1:] not in ((), (size,)):
            raise ValueError(
                f"`loc` must be a number or have a last axis of length {size}, to match `{name}`; "
                f"got shape {centre.shape}."
            )
        broadcast_shapes(loc=centre.shape[:-1], **{name: matrix.shape[:-2]})
        dtype = jnp.result_type(matrix, centre) if centre.ndim else matrix.dtype
        self.loc = jnp.asarray(centre if centre.ndim else jnp.full(size, centre), dtype)
        self._matrix = jnp.asarray(matrix)  # its own type sets what rounding can explain
        self._method = method if factor is None else None

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        if self._method:
            return self._matrix
        return jnp.matmul(self._matrix, self._matrix.mT, precision=lax.Precision.HIGHEST)

    @property
    def factor(self) -> Array:
        """The matrix that multiplies the standard normals."""
        matrix = factorize(self._matrix, self._method).matrix if self._method else self._matrix
        return matrix.astype(self._dtype)

    def __repr__(self) -> str:
        name = "covariance" if self._method else "factor"
        return f"MultivariateNormal(loc={self.loc}, {name}={self._matrix})"

    @property
    def valid(self) -> Array:
        centred = FINITE.holds(self.loc).all(-1)
        if self._method:
            return centred & factorize(self._matrix, self._method).valid
        return centred & FINITE.holds(self._matrix).all((-2, -1))

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    @property
    def _dtype(self) -> Any:
        return self.loc.dtype

    @property
    def uniforms_shape(self) -> Shape:
        return self.batch_shape + self._matrix.shape[-1:]

    @property
    def _degenerate(self) -> Array:
        return self._triangular()[2]

    def _draw(self, bits: Bits) -> Array:
        z = draw_normal(bits.elements(self.uniforms_shape), self._dtype)
        return self.loc + correlate(self.factor, z)

    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        return self.loc + correlate(self.factor, normal.quantile(lower, upper))

    def _triangular(self) -> tuple[Array, Array, Array]:
        """The deviations, a triangular factor of the correlations, and whether it is singular."""
        root, size = self.factor, self.loc.shape[-1]
        variance = jnp.sum(root * root, -1)
        deviation = lax.stop_gradient(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
        root = root / deviation[..., None]
        if self._method != "cholesky":
            missing = jnp.zeros_like(root, shape=(*root.shape[:-1], max(size - root.shape[-1], 0)))
            root = jnp.linalg.qr(jnp.concatenate([root, missing], -1).mT)[1].mT
        if self._method:
            return deviation, root, factorize(self._matrix, self._method).singular
        pivots = abs(jnp.diagonal(root, axis1=-2, axis2=-1))
        return deviation, root, (pivots <= _rounding(root)).any(-1)

    def log_density(self, x: Array) -> Array:
        deviation, root, singular = self._triangular()
        identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
        lower = jnp.where(singular[..., None, None], identity, root)
        pivots = abs(jnp.diagonal(lower, axis1=-2, axis2=-1))
        infinite = jnp.isinf(x).any(-1)
        x = jnp.where(infinite[..., None], self.loc, x)
        offset = (x - self.loc) / deviation
        z = correlate(solve_triangular(lower, identity, lower=True), offset)
        value = -jnp.sum(z / 2 * z + jnp.log(pivots * deviation * math.sqrt(2 * math.pi)), -1)

        def with_singular(value: Array) -> Array:
            size = (abs(x) + abs(self.loc)) / deviation
            flat = _log_prob_on_subspace(offset, size, deviation, lax.stop_gradient(root))
            # The subspace moves with the matrix, so there is no derivative in it.
            flat += _without_derivative(jnp.sum(self._matrix, (-2, -1)), singular)
            return jnp.where(singular, flat, value)

        value = lax.cond(singular.any(), with_singular, lambda value: value, value)
        return jnp.where(infinite, -np.inf, value)

    def moments(self) -> tuple[Array, Array]:
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1).astype(self._dtype)
        return self.loc, variance


@jax.custom_jvp
def _without_derivative(x: Array, where: Array) -> Array:
    """Zero, with a NaN derivative in `x` at `where`."""
    return jnp.zeros_like(x)


_without_derivative.defjvps(lambda dx, _, x, where: dx * jnp.where(where, np.nan, 0), None)


def _rounding(root: Array) -> float:
    return 16 * root.shape[-1] ** 0.5 * float(np.finfo(root.dtype).eps)


def _log_prob_on_subspace(offset: Array, size: Array, deviation: Array, root: Array) -> Array:
    """The density by the pseudo-inverse. Rounding may take a point `size` × eps off it."""
    axes, lengths, _ = jnp.linalg.svd(root)
    kept = lengths > _rounding(root)
    along = correlate(axes.mT, offset)
    z = jnp.where(kept, along / jnp.where(kept, lengths, 1), 0)
    # The kept axes come first, so their volume is that of the first pivots.
    pivots = jnp.diagonal(jnp.linalg.qr(deviation[..., None] * axes)[1], axis1=-2, axis2=-1)
    log_volume = jnp.log(jnp.where(kept, abs(pivots) * lengths * math.sqrt(2 * math.pi), 1))
    slack = _rounding(root) * (correlate(abs(axes.mT), size) + abs(along).max(-1, keepdims=True))
    outside = (~kept & (abs(along) > slack)).any(-1)
    return jnp.where(outside, -np.inf, -jnp.sum(z / 2 * z + log_volume, -1))
