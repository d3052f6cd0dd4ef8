"""The multivariate normal and t laws, singular ones included."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import FINITE, as_floats, broadcast_shapes, check_option
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import gamma, normal
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import LOG_SQRT_2PI, scaled_exp
from jaxmc._numerics.stirling import digamma_rise, log1pmx, stirling_error
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._variates.covariance import check_covariance, correlate, factorize
from jaxmc._variates.gamma import draw_log_gamma
from jaxmc._variates.inversion import log_lower
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._parameters import Concentration, with_fields
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._student import POWER_LAW_FROM, student_moments
from jaxmc.distributions.named._whitening import (
    TriangularForm,
    Whitened,
    exact_matmul,
    principal_axes,
    whiten,
)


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

    def _log_radial_density(self, z: Array, rank: Array) -> Array:
        """The log density of z, given its dimension."""
        raise NotImplementedError

    def _set_loc_and_matrix(self, loc: Numbers, name: str, given: Any, method: str | None) -> None:
        centre = as_floats("loc", loc)
        matrix = as_floats(name, given)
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

        if centre.ndim:
            self.loc = jnp.asarray(centre, jnp.result_type(matrix, centre))
        else:  # one number has no say in the type
            self.loc = jnp.asarray(jnp.full(size, centre), matrix.dtype)
        self._matrix = jnp.asarray(matrix)  # its own type sets what rounding can explain
        self._method = method
        self._rotation = None

    @property
    def valid(self) -> Array:
        valid = super().valid & FINITE.holds(self.loc).all(-1)
        if self._method:
            return valid & factorize(self._matrix, self._method).valid
        return valid & FINITE.holds(self._matrix).all((-2, -1))

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    @property
    def _dtype(self) -> Any:
        return self.loc.dtype

    @property
    def _factor(self) -> Array:
        if self._method:
            return factorize(self._matrix, self._method).matrix.astype(self._dtype)
        return self._matrix.astype(self._dtype)

    @property
    def _triangular_form(self) -> TriangularForm:
        form = TriangularForm.of(self._factor, is_triangular=self._method == "cholesky")
        if self._method:  # rounding in a covariance is magnified in its factor
            return form._replace(singular=factorize(self._matrix, self._method).singular)
        return form

    def _whiten(self, x: Array) -> Whitened:
        return whiten(self._triangular_form, self.loc, x, self._matrix)

    @property
    def _is_degenerate(self) -> Array:
        return self._triangular_form.singular

    @property
    def _rank(self) -> Array:
        """The dimension of the subspace that the law fills."""
        return self._whiten(self.loc).rank

    @property
    def _normals_shape(self) -> Shape:
        return self.batch_shape + self._matrix.shape[-1:]

    def _for_points(self, *, principal: bool) -> Self:
        if principal and self._method:
            return with_fields(self, _rotation=_find_rotation(lax.stop_gradient(self)))
        return with_fields(self, _rotation=())

    def _correlated_normals(self, lower: Array, upper: Array) -> Array:
        """A z, for the standard normals z of these uniforms."""
        factor = self._factor
        rotation = self._rotation
        if rotation is None:
            rotation = self._for_points(principal=True)._rotation
        # The rotation is held fixed, since eigenvectors have no derivative if eigenvalues repeat.
        if isinstance(rotation, Array):
            factor = exact_matmul(factor, rotation)
        return correlate(factor, normals_for_matmul(lower, upper))

    @unguarded
    def log_density(self, x: Array) -> Array:
        # An infinite element would give NaN in the matrix product.
        is_infinite = jnp.isinf(x).any(-1)
        point = self._whiten(jnp.where(is_infinite[..., None], self.loc, x))
        log_density = self._log_radial_density(point.z, point.rank) - point.log_volume
        return jnp.where(is_infinite, -np.inf, log_density)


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
            self._set_loc_and_matrix(loc, "covariance", covariance, method)
        else:
            self._set_loc_and_matrix(loc, "factor", factor, method=None)

    @property
    def covariance(self) -> Array:
        """The covariance matrix."""
        if self._method:
            return self._matrix
        return exact_matmul(self._matrix, self._matrix.mT)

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
        return self.loc + self._correlated_normals(lower, upper)

    def _log_radial_density(self, z: Array, rank: Array) -> Array:
        return -jnp.sum(z / 2 * z, -1) - rank * LOG_SQRT_2PI

    def moments(self) -> tuple[Array, Array]:
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1).astype(self._dtype)
        return self.loc, variance

    def _entropy(self) -> Array:
        return self._rank / 2 - self.log_density(self.loc)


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
        self._set_loc_and_matrix(loc, "scale_matrix", scale_matrix, method="cholesky")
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

    # V / df is Gamma(a) / a for a = df / 2. It is kept in logs, since it may underflow.

    def _draw(self, bits: Bits) -> Array:
        a = self.df / 2
        z = draw_normals(bits, self._normals_shape, self._dtype)
        log_gamma = draw_log_gamma(bits.fork("radius").elements(self.batch_shape), a)
        return self._stretch(correlate(self._factor, z), log_gamma - jnp.log(a))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        a = self.df / 2
        first = Uniforms(lower[..., 0], upper[..., 0])
        offset = gamma.quantile_offset(a, log_lower(first), log_lower(first.mirrored()))
        log_precision = offset + jnp.log(at_least_one(a) / a)
        normals = self._correlated_normals(lower[..., 1:], upper[..., 1:])
        return self._stretch(normals, log_precision)

    def _stretch(self, normals: Array, log_precision: Array) -> Array:
        """A draw, from its normal part and log(V / df)."""
        return self.loc + scaled_exp(normals, -log_precision[..., None] / 2)

    def _log_radial_density(self, z: Array, rank: Array) -> Array:
        a = self.df / 2
        half = rank / 2
        # log Γ(a + half) - log Γ(a) - half log a, from Stirling's formula with its error.
        log_peak = a * log1pmx(half / a) + (half - 0.5) * jnp.log1p(half / a)
        log_peak += stirling_error(a + half) - stirling_error(a) - rank * LOG_SQRT_2PI

        # Far out the squares would overflow, so z is scaled down, and the 1 beside them is dropped.
        size = lax.stop_gradient(abs(z).max(-1) / jnp.sqrt(self.df))
        is_far = size > POWER_LAW_FROM
        size = jnp.where(is_far, size, 1)
        square = jnp.sum((z / (size * jnp.sqrt(self.df))[..., None]) ** 2, -1)
        log1p_square = jnp.log1p(jnp.where(is_far, square - 1, square)) + 2 * jnp.log(size)
        return log_peak - (a + half) * log1p_square

    def moments(self) -> tuple[Array, Array]:
        squared_scale = jnp.diagonal(self._matrix, axis1=-2, axis2=-1).astype(self._dtype)
        return student_moments(self.df[..., None], self.loc, jnp.sqrt(squared_scale))

    def _entropy(self) -> Array:
        a = self.df / 2
        half = self._rank / 2
        return (a + half) * digamma_rise(a, half) - self.log_density(self.loc)


def normals_for_matmul(lower: Array, upper: Array) -> Array:
    """Normal quantiles, behind a selection that changes no value.

    On a CPU a matrix product would take in their polynomial, and make an array of each
    coefficient. It stops at a selection.
    """
    return jnp.where(lower == upper, 0, normal.quantile(lower, upper))


@compiled
def _find_rotation(law: Elliptical) -> Array:
    factor = law._factor
    axes, _ = principal_axes(exact_matmul(factor.mT, factor))
    return axes
