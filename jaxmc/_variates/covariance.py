"""Square roots of covariance matrices, singular ones included.

The Cholesky factor serves where it is sound, and scaled eigenvectors elsewhere. A covariance that
was itself computed is seldom exactly symmetric or semidefinite, so both are judged with a
tolerance. For that, each matrix is first scaled to a correlation matrix, so that the tolerances do
not depend on the units of its variables.
"""

import contextlib
import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import FINITE, concrete, nan_if_invalid
from jaxmc._core.types import known_size

# The factors of the tolerances are choices, and the tests pass a posterior covariance of 60
# variables in float32 with them. Here n is the number of variables, and ε the machine epsilon.
_EIGENVALUE_SLACK = 16  # times √n ε times the largest eigenvalue, by which one may be negative
_ASYMMETRY_SLACK = 8  # times n √ε: a difference of larger matrices may lose half its digits
_MOST_ASYMMETRY = 0.25  # for any n
_ZERO_EIGENVALUE = 4  # times ε times the largest eigenvalue, up to which one counts as 0
_EAGER_STRICTNESS = 2  # so that whatever passes `check_covariance` also passes in `factorize`

# An accelerator would otherwise multiply in fewer bits.
_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Factor(NamedTuple):
    """`matrix @ matrix.T` is the covariance. The flags have the shape of the batch."""

    matrix: Array
    valid: Array
    singular: Array


def correlate(matrix: Array, z: Array) -> Array:
    """`matrix @ z` for each vector along the last axis of `z`."""
    return jnp.einsum("...ij,...j->...i", matrix, z, precision=lax.Precision.HIGHEST)


@functools.partial(jax.jit, static_argnames="method")
def factorize(cov: Array, method: str = "cholesky") -> Factor:
    """The Cholesky factor, or scaled eigenvectors for "eigh", "svd" and singular matrices.

    The factor is NaN where `cov` is not valid, and its derivative is NaN where it is singular.
    """
    return _factorize(cov, method)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _factorize(cov: Array, method: str) -> Factor:
    if method == "cholesky":
        return _by_cholesky(cov)
    return _by_eigenvectors(cov)


@_factorize.defjvp
def _factorize_jvp(
    method: str, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Factor, Factor]:
    """Cholesky's rule, dL = L Φ(L⁻¹ dC L⁻ᵀ), where Φ keeps the lower half of a matrix.

    It moves any invertible factor to a factor of the moved matrix. So expectations get the right
    derivative where eigenvectors have none, as at the identity.
    """
    (cov,) = primals
    (cov_tangent,) = tangents
    factor = _factorize(cov, method)
    inverse = jnp.linalg.inv(nan_if_invalid(factor.matrix, ~factor.singular[..., None, None]))
    whitened = _matmul(_matmul(inverse, (cov_tangent + cov_tangent.mT) / 2), inverse.mT)

    n = cov.shape[-1]
    lower_half = (np.tri(n) - np.eye(n) / 2).astype(factor.matrix.dtype)
    matrix_tangent = _matmul(factor.matrix, whitened * lower_half)
    no_tangent: Any = np.zeros(factor.valid.shape, jax.dtypes.float0)
    return factor, Factor(matrix=matrix_tangent, valid=no_tangent, singular=no_tangent)


def _by_cholesky(cov: Array) -> Factor:
    # Scaling does not change Cholesky's rounding errors, so the usual case goes without it.
    lower = jnp.linalg.cholesky(cov / 2 + cov.mT / 2, symmetrize_input=False)
    variance = jnp.diagonal(cov, axis1=-2, axis2=-1)
    pivots = jnp.diagonal(lower, axis1=-2, axis2=-1)
    deviation = jnp.sqrt(variance)

    slack = _asymmetry_tolerance(cov) * deviation[..., None] * deviation[..., None, :]
    is_symmetric = (abs(cov - cov.mT) <= slack).all((-2, -1))
    # A squared pivot is the variance that the earlier variables leave unexplained.
    least_pivot = (2 * _ZERO_EIGENVALUE * _epsilon(cov)) ** 0.5
    is_definite = is_symmetric & (pivots > least_pivot * deviation).all(-1)

    def as_found() -> tuple[Array, Array]:
        return lower, is_definite

    def with_fallback() -> tuple[Array, Array]:
        fallback = _by_eigenvectors(cov)
        matrix = jnp.where(is_definite[..., None, None], lower, fallback.matrix)
        return matrix, fallback.valid | is_definite

    matrix, valid = lax.cond(is_definite.all(), as_found, with_fallback)
    return Factor(matrix=matrix, valid=valid, singular=~is_definite)


def _by_eigenvectors(cov: Array) -> Factor:
    scaled = _to_correlation(cov, jnp)
    eigenvalues, eigenvectors = jnp.linalg.eigh(scaled.correlation, symmetrize_input=False)
    is_positive = eigenvalues > _ZERO_EIGENVALUE * _epsilon(cov) * eigenvalues[..., -1:]
    root = eigenvectors * jnp.sqrt(jnp.where(is_positive, eigenvalues, 0))[..., None, :]

    is_symmetric, is_semidefinite = _within_tolerances(cov, eigenvalues, scaled.asymmetry)
    valid = is_symmetric & is_semidefinite
    matrix = nan_if_invalid(scaled.deviation[..., None] * root, valid[..., None, None])
    return Factor(matrix=matrix, valid=valid, singular=~is_positive.all(-1))


def check_covariance(name: str, cov: Any) -> None:
    """Raise if `cov` is not square, or is known not to be symmetric and semidefinite."""
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or cov.shape[-1] == 0:
        raise ValueError(
            f"`{name}` must be a square matrix or a batch of them; got shape {cov.shape}. "
            "For independent variables, use `jnp.diag(variances)`."
        )
    known = concrete(cov)
    if known is None or known.size == 0:
        return
    if np.isfinite(known).all() and (known == known.mT).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(known)  # the usual case, and far cheaper than eigenvalues
            return

    FINITE.check(name, known)
    scaled = _to_correlation(known.astype(np.float64), np)
    eigenvalues = np.linalg.eigvalsh(scaled.correlation)
    is_symmetric, is_semidefinite = _within_tolerances(
        known, eigenvalues, scaled.asymmetry, strictness=_EAGER_STRICTNESS
    )
    if not is_symmetric.all():
        raise ValueError(
            f"`{name}` must be symmetric; got {known}. If the difference is rounding, pass "
            f"`({name} + {name}.mT) / 2`."
        )
    if not is_semidefinite.all():
        raise ValueError(
            f"`{name}` must be positive semidefinite; got {known}, whose correlation matrix has "
            f"the eigenvalue {eigenvalues.min():.3g}. If that is rounding, add a little to the "
            "diagonal."
        )


class _ScaledCovariance(NamedTuple):
    """It holds arrays of NumPy or of JAX."""

    deviation: Any
    correlation: Any  # made symmetric
    asymmetry: Any  # the size of the difference between each entry and its mirror image


def _to_correlation(cov: Any, xp: ModuleType) -> _ScaledCovariance:
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    # A variable with no variance is measured in the units of the widest one.
    largest = abs(variance).max(-1, keepdims=True)
    scale = xp.sqrt(xp.where(variance > 0, variance, xp.where(largest > 0, largest, 1)))
    scaled = cov / scale[..., None] / scale[..., None, :]
    return _ScaledCovariance(
        deviation=xp.where(variance > 0, scale, 0),
        correlation=(scaled + scaled.mT) / 2,
        asymmetry=abs(scaled - scaled.mT),
    )


def _within_tolerances(
    cov: Any, eigenvalues: Any, asymmetry: Any, strictness: int = 1
) -> tuple[Any, Any]:
    """Whether `cov` is symmetric, and is semidefinite, by these facts of its correlation matrix."""
    by_rounding = _EIGENVALUE_SLACK * _variables(cov) ** 0.5 * _epsilon(cov) * eigenvalues[..., -1]
    # The asymmetry shows the size of the matrix's errors, which can move an eigenvalue as far.
    slack = by_rounding + (asymmetry**2).sum((-2, -1)) ** 0.5
    is_symmetric = strictness * asymmetry.max((-2, -1)) <= _asymmetry_tolerance(cov)
    is_semidefinite = strictness * eigenvalues[..., 0] >= -slack
    return is_symmetric, is_semidefinite


def _asymmetry_tolerance(cov: Any) -> float:
    return min(_ASYMMETRY_SLACK * _variables(cov) * _epsilon(cov) ** 0.5, _MOST_ASYMMETRY)


def _variables(cov: Any) -> int:
    """How many there are. A number that `jax.export` leaves open counts as 1."""
    return max(known_size(cov.shape[-1:]), 1)


def _epsilon(cov: Any) -> float:
    return float(np.finfo(cov.dtype).eps)
