"""The multivariate normal and t laws, singular ones included."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, as_floats, broadcast_shapes, check_option
from jaxmc._core.pytree import select
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import gamma, normal
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import LOG_ROOT_TAU, scaled_exp
from jaxmc._numerics.stirling import digamma_rise, log1pmx, stirling_error
from jaxmc._tracing.compiling import compiled
from jaxmc._variates.covariance import check_covariance, correlate, factorize
from jaxmc._variates.gamma import draw_log_gamma
from jaxmc._variates.inversion import log_lower
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._guards import guarded_log_density
from jaxmc.distributions._parameters import Concentration, with_fields
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._student import student_moments


class Elliptical(Tailless):
    """The law of loc + A z, where the density of z depends on its length alone."""

    loc: Array
    _matrix: Array
    _method: str | None
    """How to factor `_matrix`, or None if it is the factor."""
    _rotation: Array | tuple[()] | None
    """Of z, to the principal axes: None until it is needed, and empty if it is not to be used."""
    _static = ("_method",)
    _event_ranks: ClassVar[dict[str, int]] = {"loc": 1, "_matrix": 2, "_rotation": 2}
    _log_radial: ClassVar[Callable[..., Array]]  # the log density of z, given its dimension

    def _set_shape(self, loc: Numbers, name: str, given: Any, method: str | None) -> None:
        centre, matrix = as_floats("loc", loc), as_floats(name, given)
        if method:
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
        self._method, self._rotation = method, None

    @property
    def _factor(self) -> Array:
        matrix = factorize(self._matrix, self._method).matrix if self._method else self._matrix
        return matrix.astype(self._dtype)

    @property
    def valid(self) -> Array:
        centred = super().valid & FINITE.holds(self.loc).all(-1)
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
    def _is_degenerate(self) -> Array:
        return self._triangular()[2]

    @property
    def _rank(self) -> Array:
        """The dimension of the subspace that the law fills."""
        return self._whitened(self.loc)[1]

    @property
    def _normals_shape(self) -> Shape:
        return self.batch_shape + self._matrix.shape[-1:]

    def _for_points(self, *, principal: bool) -> Self:
        rotated = principal and self._method
        return with_fields(
            self, _rotation=_find_rotation(lax.stop_gradient(self)) if rotated else ()
        )

    def _spread(self, lower: Array, upper: Array) -> Array:
        """A z, for the standard normals z of these uniforms.

        The rotation is held fixed. Eigenvectors have no derivative where eigenvalues repeat.
        """
        factor, rotation = self._factor, self._rotation
        if rotation is None:
            rotation = self._for_points(principal=True)._rotation
        if isinstance(rotation, Array):
            factor = jnp.matmul(factor, rotation, precision=lax.Precision.HIGHEST)
        return correlate(factor, whole_normals(lower, upper))

    def _triangular(self) -> tuple[Array, Array, Array]:
        """The deviations, a triangular factor of the correlations, and whether it is singular."""
        root, size = self._factor, self.loc.shape[-1]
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

    def _whitened(self, x: Array) -> tuple[Array, Array, Array]:
        """z, its dimension, and the log of the volume that A gives it: inf off its subspace."""
        deviation, root, singular = self._triangular()
        identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
        lower = jnp.where(singular[..., None, None], identity, root)
        pivots = abs(jnp.diagonal(lower, axis1=-2, axis2=-1))
        offset = (x - self.loc) / deviation
        z = correlate(solve_triangular(lower, identity, lower=True), offset)
        rank = jnp.full(singular.shape, z.shape[-1], z.dtype)
        log_volume = jnp.broadcast_to(jnp.log(pivots * deviation).sum(-1), z.shape[:-1]).astype(
            z.dtype
        )

        def with_singular(z: Array, rank: Array, log_volume: Array) -> tuple[Array, Array, Array]:
            size = (abs(x) + abs(self.loc)) / deviation
            flat = _on_subspace(offset, size, deviation, lax.stop_gradient(root))
            # The subspace moves with the matrix, so there is no derivative in it.
            moved = _without_derivative(jnp.sum(self._matrix, (-2, -1)), singular)
            rank, log_volume = select(singular, (flat[1], flat[2] + moved), (rank, log_volume))
            return jnp.where(singular[..., None], flat[0], z), rank, log_volume

        parts = z, rank, log_volume
        return loops.cond(singular.any(), lambda: with_singular(*parts), lambda: parts)

    @unguarded
    def log_density(self, x: Array) -> Array:
        infinite = jnp.isinf(x).any(-1)
        z, rank, log_volume = self._whitened(jnp.where(infinite[..., None], self.loc, x))
        return jnp.where(infinite, -np.inf, self._log_radial(z, rank) - log_volume)


class MultivariateNormal(Elliptical):
    """The law of loc + A z for standard normals z, where A Aᵀ is the covariance.

    Give `covariance`, of shape [..., d, d], or a ready `factor` A, of shape [..., d, r] for any
    r. `method` chooses the factor of a covariance: "cholesky", or "eigh" for eigenvectors.
    Sobol, stratified and Latin points give their first coordinates to the principal components of
    a `covariance`. A given `factor` is used as it is.

    A singular law has its density on the subspace that it fills, as in SciPy. Its derivative in
    `covariance` is NaN: pass `factor` to differentiate its draws.

    Args:
        loc: the mean, of shape [..., d].
        covariance: a symmetric, positive semi-definite matrix.
        factor: the matrix A, in place of `covariance`.
        method: "cholesky" or "eigh".

    >>> law = mc.MultivariateNormal([0.0, 5.0], [[1.0, 1.0], [1.0, 1.0]])
    >>> x = law.sample(key, (1000,))
    >>> print(f"{abs(x[:, 1] - x[:, 0] - 5).max():.4f}")
    0.0000
    """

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
        if factor is None:
            self._set_shape(loc, "covariance", covariance, method)
        else:
            self._set_shape(loc, "factor", factor, None)

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        if self._method:
            return self._matrix
        return jnp.matmul(self._matrix, self._matrix.mT, precision=lax.Precision.HIGHEST)

    @property
    def factor(self) -> Array:
        """The matrix that multiplies the standard normals of plain draws."""
        return self._factor

    def __repr__(self) -> str:
        name = "covariance" if self._method else "factor"
        return f"MultivariateNormal(loc={self.loc}, {name}={self._matrix})"

    @property
    def uniforms_shape(self) -> Shape:
        return self._normals_shape

    def _draw(self, bits: Bits) -> Array:
        z = draw_normals(bits, self._normals_shape, self._dtype)
        return self.loc + correlate(self.factor, z)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        return self.loc + self._spread(lower, upper)

    def _log_radial(self, z: Array, rank: Array) -> Array:
        return -jnp.sum(z / 2 * z, -1) - rank * LOG_ROOT_TAU

    def moments(self) -> tuple[Array, Array]:
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1).astype(self._dtype)
        return self.loc, variance

    def _entropy(self) -> Array:
        return self._rank / 2 - guarded_log_density(self, self.loc)


class MultivariateStudentT(Elliptical):
    """The law of loc + X √(df / V), for X ~ MultivariateNormal(0, scale_matrix) and V ~ χ²(df).

    Its density is ∝ (1 + q / df)^(-(df + d) / 2), where q is the squared Mahalanobis distance.
    Its covariance is `scale_matrix` × df / (df - 2). The moments are NaN or infinite as for
    `StudentT`. Even points give their first coordinate to V, and the next to the principal
    components.

    Args:
        df: the degrees of freedom.
        loc: the centre, a number or of shape [..., d].
        scale_matrix: a symmetric, positive semidefinite matrix, of shape [..., d, d].

    >>> print(mc.MultivariateStudentT(4, [0.0, 1.0], [[1.0, 0.5], [0.5, 3.0]]).variance)
    [2. 6.]
    """

    df: Concentration

    def __init__(self, df: Numbers, loc: Numbers, scale_matrix: Numbers) -> None:
        self._set_shape(loc, "scale_matrix", scale_matrix, "cholesky")
        self._set_parameters(df=as_floats("df", df, self._dtype))
        broadcast_shapes(
            df=self.df.shape, loc=self.loc.shape[:-1], scale_matrix=self._matrix.shape[:-2]
        )

    @property
    def scale_matrix(self) -> Array:
        """The covariance of the normal part."""
        return self._matrix

    def __repr__(self) -> str:
        return f"MultivariateStudentT(df={self.df}, loc={self.loc}, scale_matrix={self._matrix})"

    @property
    def uniforms_shape(self) -> Shape:
        return (*self.batch_shape, 1 + self.loc.shape[-1])

    def _draw(self, bits: Bits) -> Array:
        a, z = self.df / 2, draw_normals(bits, self._normals_shape, self._dtype)
        log_gamma = draw_log_gamma(bits.fork("radius").elements(self.batch_shape), a)
        return self._stretched(correlate(self._factor, z), log_gamma - jnp.log(a))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        a, first = self.df / 2, Uniforms(lower[..., 0], upper[..., 0])
        offset = gamma.quantile_offset(a, log_lower(first), log_lower(first.mirrored()))
        log_share = offset + jnp.log(at_least_one(a) / a)
        return self._stretched(self._spread(lower[..., 1:], upper[..., 1:]), log_share)

    def _stretched(self, x: Array, log_share: Array) -> Array:
        """A draw, from its normal part and log(V / df)."""
        return self.loc + scaled_exp(x, -log_share[..., None] / 2)

    def _log_radial(self, z: Array, rank: Array) -> Array:
        a, half = self.df / 2, rank / 2
        # log Γ(a + half) - log Γ(a) - half log a, from Stirling's formula with its error.
        peak = a * log1pmx(half / a) + (half - 0.5) * jnp.log1p(half / a)
        peak += stirling_error(a + half) - stirling_error(a) - rank * LOG_ROOT_TAU
        # Far out the squares would overflow.
        size = lax.stop_gradient(abs(z).max(-1) / jnp.sqrt(self.df))
        far, size = size > 1e9, jnp.where(size > 1e9, size, 1)
        square = jnp.sum((z / (size * jnp.sqrt(self.df))[..., None]) ** 2, -1)
        return peak - (a + half) * (jnp.log1p(square - far) + 2 * jnp.log(size))

    def moments(self) -> tuple[Array, Array]:
        variance = jnp.diagonal(self._matrix, axis1=-2, axis2=-1).astype(self._dtype)
        return student_moments(self.df[..., None], self.loc, jnp.sqrt(variance))

    def _entropy(self) -> Array:
        a, half = self.df / 2, self._rank / 2
        return (a + half) * digamma_rise(a, half) - guarded_log_density(self, self.loc)


def whole_normals(lower: Array, upper: Array) -> Array:
    """Normal quantiles, for a matrix product.

    On a CPU the product would take in their polynomial, and make an array of each coefficient. It
    stops at a selection.
    """
    return jnp.where(lower == upper, 0, normal.quantile(lower, upper))


def principal_axes(gram: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of AᵀA, largest first. Equal ones keep their order."""
    values, vectors = jnp.linalg.eigh(-lax.stop_gradient(gram))
    return vectors, -values


@compiled
def _find_rotation(law: Elliptical) -> Array:
    factor = law._factor
    return principal_axes(jnp.matmul(factor.mT, factor, precision=lax.Precision.HIGHEST))[0]


@jax.custom_jvp
def _without_derivative(x: Array, where: Array) -> Array:
    """Zero, with a NaN derivative in `x` at `where`."""
    return jnp.zeros_like(x)


_without_derivative.defjvps(lambda dx, _, x, where: dx * jnp.where(where, np.nan, 0), None)


def _rounding(root: Array) -> float:
    return 16 * root.shape[-1] ** 0.5 * float(np.finfo(root.dtype).eps)


def _on_subspace(
    offset: Array, size: Array, deviation: Array, root: Array
) -> tuple[Array, Array, Array]:
    """`_whitened`, by the pseudo-inverse. Rounding may take a point `size` × eps off it."""
    axes, lengths, _ = jnp.linalg.svd(root)
    kept = lengths > _rounding(root)
    along = correlate(axes.mT, offset)
    z = jnp.where(kept, along / jnp.where(kept, lengths, 1), 0)
    # The kept axes come first, so their volume is that of the first pivots.
    pivots = jnp.diagonal(jnp.linalg.qr(deviation[..., None] * axes)[1], axis1=-2, axis2=-1)
    log_volume = jnp.log(jnp.where(kept, abs(pivots) * lengths, 1))
    slack = _rounding(root) * (correlate(abs(axes.mT), size) + abs(along).max(-1, keepdims=True))
    outside = (~kept & (abs(along) > slack)).any(-1)
    return z, kept.sum(-1).astype(z.dtype), jnp.where(outside, np.inf, log_volume.sum(-1))
