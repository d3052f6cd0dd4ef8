"""From the correlation that a user asks of a copula to that of its latent normals."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import Constraint, concrete, nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc._variates.covariance import check_covariance
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._quadrature import tail_rule
from jaxmc.distributions.combined._mehler import LatentPairs, Steps, solve_latent

_CORRELATION = Constraint("between -1 and 1", lambda x: abs(x) <= 1 + 1e-6)
# A choice: how far float32's rounding may put a correlation past its bound, or a diagonal off 1.
_SLACK = 1e-5


def as_correlation(value: Numbers, size: int, dtype: Any) -> Any:
    """A checked matrix, from a matrix or one number for every pair."""
    matrix = _CORRELATION.checked("correlation", value, dtype)
    if not matrix.ndim:
        xp = jnp if isinstance(matrix, jax.Array) else np  # a host value stays checkable
        matrix = xp.where(np.eye(size, dtype=bool), 1, matrix).astype(dtype)
    if matrix.shape != (size, size):
        raise ValueError(
            f"`correlation` must be a number or a {size} × {size} matrix, to match `marginals`; "
            f"got shape {matrix.shape}."
        )
    known = concrete(matrix)
    if known is not None and not _is_correlation(known):
        raise ValueError(f"`correlation` must be symmetric with 1 on its diagonal; got {known}.")
    return matrix


def _is_correlation(matrix: Any) -> Any:
    is_symmetric = (abs(matrix - matrix.T) <= _SLACK).all()
    has_unit_diagonal = (abs(matrix.diagonal() - 1) <= _SLACK).all()
    return is_symmetric & has_unit_diagonal & _CORRELATION.holds(matrix).all()


def latent_correlation(marginals: tuple[Distribution, ...], wanted: Any, kind: str) -> Array:
    """The latent matrix. If `wanted` cannot be attained it raises, or is NaN when traced."""
    latent, least, greatest = _find_latent(marginals, wanted, kind=kind)
    known: list[Any] = [concrete(x) for x in (wanted, latent, least, greatest)]
    if all(x is not None for x in known):
        _check_attained(kind, *known)
    return latent


@compiled_unoptimized
def _find_latent(
    marginals: tuple[Distribution, ...], wanted: Array, *, kind: str
) -> tuple[Array, Array, Array]:
    """The latent matrix, NaN if a pair is out of range; and the range of each pair i < j."""
    rows, columns = np.triu_indices(len(wanted), 1)
    symmetric = (wanted + wanted.T) / 2
    target = symmetric[rows, columns]

    exact = _latent_in_closed_form(marginals, target, kind)
    if exact is None:
        steps = [Steps.from_rule(tail_rule(law), ranks=kind == "spearman") for law in marginals]
        pairs = solve_latent(jax.tree.map(lambda *x: jnp.concatenate(x), *steps), symmetric)
    else:
        ones = jnp.ones_like(target)
        pairs = LatentPairs(latent=exact, least=-ones, greatest=ones)

    upper = jnp.zeros_like(symmetric).at[rows, columns].set(pairs.latent)
    latent = upper + upper.T + jnp.eye(len(symmetric), dtype=symmetric.dtype)
    valid = _is_correlation(wanted) & _is_attainable(target, pairs.least, pairs.greatest).all()
    return nan_if_invalid(latent, valid), *lax.stop_gradient((pairs.least, pairs.greatest))


def _latent_in_closed_form(
    marginals: tuple[Distribution, ...], target: Array, kind: str
) -> Array | None:
    """Without ties, a rank correlation is that of the normals, whatever the marginals are."""
    if kind == "latent":
        return target
    if kind == "kendall":
        return jnp.sin(math.pi / 2 * target)
    if kind == "spearman" and not any(law._has_atoms for law in marginals):
        return 2 * jnp.sin(math.pi / 6 * target)
    return None


def _is_attainable(target: Any, least: Any, greatest: Any) -> Any:
    return (least - _SLACK <= target) & (target <= greatest + _SLACK)


def _check_attained(
    kind: str, wanted: np.ndarray, latent: np.ndarray, least: np.ndarray, greatest: np.ndarray
) -> None:
    rows, columns = np.triu_indices(len(wanted), 1)
    target = wanted[rows, columns]
    for pair in np.flatnonzero(~_is_attainable(target, least, greatest)):
        which = f"marginals {rows[pair]} and {columns[pair]}"
        if np.isnan(greatest[pair]):
            raise ValueError(
                f"A {kind.title()} correlation needs a finite, positive variance, which one of "
                f"{which} lacks. Use `kind='spearman'` for heavy tails, or `kind='latent'`."
            )
        raise ValueError(
            f"`correlation` must be between {least[pair]:.6g} and {greatest[pair]:.6g} for "
            f"{which}, which attain no other {kind.title()} correlation; got {target[pair]:.6g}."
        )
    # Each pair was solved alone, so together they may not form a correlation matrix.
    try:
        check_covariance("correlation", latent)
    except ValueError:
        raise ValueError(
            "`correlation` is attainable pair by pair but not all at once: the latent matrix "
            f"{latent} has the eigenvalue {np.linalg.eigvalsh(latent)[0]:.3g}, and must be "
            "positive semidefinite. Move the correlations towards 0."
        ) from None
