"""Square roots of covariance matrices, singular ones included.

Each matrix is first scaled to a correlation matrix, so that the tolerances do not depend on
the units of its variables.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import FINITE, concrete, nan_if_invalid
from jaxmc._core.types import known_size

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Factor(NamedTuple):
    """`matrix @ matrix.T` is the covariance. The flags have the shape of the batch."""

    matrix: Array
    valid: Array
    singular: Array


def _order(cov: Any) -> int:
    return known_size(cov.shape[-1:]) or 1


def _tolerance(cov: Any) -> float:
    """The negative eigenvalue, beside the largest, that the rounding of each entry explains."""
    return 16 * _order(cov) ** 0.5 * float(np.finfo(cov.dtype).eps)


def _most_asymmetry(cov: Any) -> float:
    """A posterior covariance is a difference of larger matrices, and may lose half its digits."""
    return min(8 * _order(cov) * float(np.finfo(cov.dtype).eps) ** 0.5, 0.25)


def _verdict(values: Any, asymmetry: Any, cov: Any, strictness: int = 1) -> tuple[Any, Any]:
    """Whether a correlation matrix with these eigenvalues is symmetric, and is semidefinite.

    Its asymmetry shows the size of its errors, which can move an eigenvalue as far.
    """
    slack = _tolerance(cov) * values[..., -1] + (asymmetry**2).sum((-2, -1)) ** 0.5
    symmetric = strictness * asymmetry.max((-2, -1)) <= _most_asymmetry(cov)
    return symmetric, strictness * values[..., 0] >= -slack


def _standardized(cov: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The standard deviations, the correlation matrix, and the asymmetry that was removed."""
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    largest = abs(variance).max(-1, keepdims=True)
    scale = xp.sqrt(xp.where(variance > 0, variance, xp.where(largest > 0, largest, 1)))
    scaled = cov / scale[..., None] / scale[..., None, :]
    deviation = xp.where(variance > 0, scale, 0)
    return deviation, (scaled + scaled.mT) / 2, abs(scaled - scaled.mT)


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
    _, correlation, asymmetry = _standardized(known.astype(np.float64), np)
    values = np.linalg.eigvalsh(correlation)
    # Twice as strict, so that whatever passes here passes in `factorize`.
    symmetric, semidefinite = _verdict(values, asymmetry, known, strictness=2)
    if not symmetric.all():
        raise ValueError(
            f"`{name}` must be symmetric; got {known}. If the difference is rounding, pass "
            f"`({name} + {name}.mT) / 2`."
        )
    if not semidefinite.all():
        raise ValueError(
            f"`{name}` must be positive semidefinite; got {known}, whose correlation matrix has "
            f"the eigenvalue {values.min():.3g}. If that is rounding, add a little to the diagonal."
        )


@functools.partial(jax.jit, static_argnames="method")
def factorize(cov: Array, method: str = "cholesky") -> Factor:
    """The Cholesky factor, or scaled eigenvectors for "eigh", "svd" and singular matrices.

    The factor is NaN where `cov` is not valid, and its derivative is NaN where it is singular.
    """
    return Factor(*_factorize(cov, method == "cholesky"))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _factorize(cov: Array, triangular: bool) -> tuple[Array, Array, Array]:
    rounding = 4 * float(np.finfo(cov.dtype).eps)

    def by_eigenvectors() -> tuple[Array, Array, Array]:
        deviation, correlation, asymmetry = _standardized(cov, jnp)
        values, vectors = jnp.linalg.eigh(correlation, symmetrize_input=False)
        kept = values > rounding * values[..., -1:]
        root = vectors * jnp.sqrt(jnp.where(kept, values, 0))[..., None, :]
        valid = jnp.logical_and(*_verdict(values, asymmetry, cov))
        return (
            nan_if_invalid(deviation[..., None] * root, valid[..., None, None]),
            valid,
            ~kept.all(-1),
        )

    if not triangular:
        return by_eigenvectors()
    # Scaling does not change Cholesky's rounding errors, so the usual case goes without it.
    lower = jnp.linalg.cholesky(cov / 2 + cov.mT / 2, symmetrize_input=False)
    deviation, pivots = (jnp.diagonal(x, axis1=-2, axis2=-1) for x in (cov, lower))
    deviation = jnp.sqrt(deviation)
    slack = _most_asymmetry(cov) * deviation[..., None] * deviation[..., None, :]
    symmetric = (abs(cov - cov.mT) <= slack).all((-2, -1))
    definite = symmetric & (pivots > (2 * rounding) ** 0.5 * deviation).all(-1)

    def repaired() -> tuple[Array, Array]:
        root, valid, _ = by_eigenvectors()
        return jnp.where(definite[..., None, None], lower, root), valid | definite

    return *lax.cond(definite.all(), lambda: (lower, definite), repaired), ~definite


@_factorize.defjvp
def _factorize_jvp(triangular: bool, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Cholesky's rule. It moves any invertible factor to a factor of the moved matrix.

    So expectations get the right derivative where eigenvectors have none, as at the identity.
    """
    matrix, valid, singular = _factorize(primals[0], triangular)
    inverse = jnp.linalg.inv(nan_if_invalid(matrix, ~singular[..., None, None]))
    change = _matmul(_matmul(inverse, (tangents[0] + tangents[0].mT) / 2), inverse.mT)
    half = np.tri(matrix.shape[-1], dtype=matrix.dtype) - np.eye(matrix.shape[-1], dtype=bool) / 2
    flag = np.zeros(valid.shape, jax.dtypes.float0)
    return (matrix, valid, singular), (
        _matmul(matrix, change * half.astype(matrix.dtype)),
        flag,
        flag,
    )


def correlate(matrix: Array, z: Array) -> Array:
    """`matrix @ z` for each vector along the last axis of `z`."""
    return jnp.einsum("...ij,...j->...i", matrix, z, precision=lax.Precision.HIGHEST)
