"""Control variates, as a regression on the triangular factor that the moments hold.

If R is the controls' square of that factor, and r is an output's column beside it, the fitted
coefficients are β = R⁻¹ r. The estimate subtracts β · d from the output's mean, where d is how far
the controls' means are from their known values. That is r · (R⁻ᵀ d), so one triangular solve serves
all the outputs.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.elements import Elements
from jaxmc._core.types import Tree
from jaxmc.estimators.accumulator._moments import Moments


def regress_out(table: Array, factor: Array) -> tuple[Array, Array]:
    """Each column of `table` less its fit on the controls, and R⁻ᵀ d for the first column.

    `table` has a row for each quantity, and `factor` a row for each control.
    """
    controls = len(factor)
    if controls == 0:
        return table, table[:0, 0]
    whitened = _solve(factor, table[:controls], transposed=True)
    return table - jnp.matmul(factor.T, whitened, precision="highest"), whitened[:, 0]


def control_slopes(moments: Moments, control_errors: Array) -> Array:
    """The s for which a draw with the controls z has the weight 1 - s · (z - mean z) in a fit."""
    factor = moments.factor[: len(control_errors)]
    return _solve(factor, control_errors[:, None], transposed=False)[:, 0]


def _solve(factor: Array, table: Array, *, transposed: bool) -> Array:
    """Solve with the controls' triangle of `factor`. A collinear control gets zeros."""
    triangle = jnp.triu(factor[:, : len(factor)])
    is_dropped = jnp.diagonal(triangle) == 0
    invertible = triangle + jnp.diag(is_dropped)
    solution = jax.scipy.linalg.solve_triangular(invertible, table, trans=int(transposed))
    return jnp.where(is_dropped[:, None], 0, solution)


def ravel_like(name: str, tree: Tree, controls: Elements, dtype: DTypeLike) -> Array:
    """The user's `tree` as a flat array, after broadcasting it to one draw of the `controls`."""
    parts = []
    try:
        for leaf, shape in zip(_leaves_like(tree, controls), controls.shapes, strict=True):
            parts.append(jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).ravel())
    except ValueError:
        raise ValueError(
            f"`{name}` must match one draw of the controls, whose shapes are {controls.shapes}; "
            f"got {jax.tree.map(jnp.shape, tree)}."
        ) from None
    return jnp.concatenate(parts)


def _leaves_like(tree: Tree, controls: Elements) -> list[Array]:
    """The part of `tree` that belongs to each leaf of the controls."""
    if not jax.tree_util.all_leaves([tree]):
        return controls.structure.flatten_up_to(tree)
    leaves = controls.structure.num_leaves
    if leaves > 1 and tree.ndim > 0:  # one number for each leaf, which came as a list
        return list(tree)
    return [tree] * leaves
