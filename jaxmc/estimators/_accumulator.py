"""The accumulator behind every mean: summarise a block of draws, merge, and fit at the end."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.elements import Elements
from jaxmc._core.pytree import saved_as
from jaxmc._core.types import Tree
from jaxmc.estimators._moments import Layout, Moments, pool_maxima, summarize, times_power_of_two

# The means of scrambled replicates are often skewed, and a t interval on all their degrees of
# freedom then covers too seldom.
_FREEDOM_PER_REPLICATE = 1 / 3


class Terms(NamedTuple):
    """What a block of draws contributes, with the draws on the last axis."""

    values: Array  # [outputs, draws]
    controls: Array  # [controls, draws]
    log_weights: Array | None  # [draws]


class Fit(NamedTuple):
    """An estimate of each output, before it is judged."""

    value: Array
    stderr: Array
    freedom: Array  # the degrees of freedom of `stderr`
    control_errors: Array  # how many standard errors each control is from its known mean


@saved_as("terms", "weights", "heaviest")
class Accumulator(NamedTuple):
    """The moments of the weighted terms, and of the weights alone.

    The quantities of `terms` are the controls, then the weight if it normalises, then the outputs.
    """

    terms: Moments
    weights: Moments | None
    heaviest: Array | None  # [pools]: each pool's largest log weight

    def merge(self, other: Self) -> Self:
        terms = self.terms.merge(other.terms)
        if self.weights is None or other.weights is None:
            return self._replace(terms=terms)
        heaviest = jax.tree.map(jnp.maximum, self.heaviest, other.heaviest)
        return type(self)(terms, self.weights.merge(other.weights), heaviest)

    def emptied(self) -> Self:
        """An accumulator of the same shape that has seen nothing. It takes shapes for arrays."""
        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self)
        return empty._replace(heaviest=jax.tree.map(lambda x: x - jnp.inf, empty.heaviest))


class Estimator(NamedTuple):
    """The static choices that say how terms become an estimate."""

    draws: int  # at most
    pools: int
    self_normalized: bool = False
    weighted: bool = False
    paired: bool = False
    replicates: int = 1

    def summarize(
        self, terms: Terms, known: Array, live: Array | None = None, first: Array | None = None
    ) -> Accumulator:
        """The accumulator of one block. `known` holds the means of the controls."""
        values, controls, log_weights = terms
        ones = jnp.ones_like(values[:1])
        if self.self_normalized:
            controls = jnp.concatenate([controls - known[:, None], ones])
        layout = Layout(len(controls), self.replicates, self.paired, self.pools)
        moments = summarize(layout, jnp.concatenate([controls, values]), log_weights, live, first)
        if log_weights is None:
            return Accumulator(moments, None, None)
        each = None if live is None else jnp.tile(live, 1 + self.paired)
        fixed = lax.stop_gradient(log_weights)
        heaviest = fixed if each is None else jnp.where(each, fixed, -jnp.inf)
        return Accumulator(
            moments,
            summarize(Layout(), ones, log_weights, each),
            pool_maxima(heaviest, self.pools * (1 + self.paired), first, -jnp.inf),
        )

    def fit(self, accumulator: Accumulator, known: Array) -> Fit:
        """Regress on the controls, divide by the mean weight if asked, and find the errors."""
        moments, controls = accumulator.terms, len(known)
        first, n = len(moments.factor), moments.count.to_float(moments.centre.dtype)
        target = (
            0 if self.self_normalized else times_power_of_two(known, -moments.exponent[:controls])
        )
        offset = moments.offsets.mean(-1, keepdims=True)
        # Column 0 is the mean, and the others are the replicates' deviations from it.
        means = moments.centre.at[:controls].add(-target)[:, None] + offset
        table, distances = _regress(
            jnp.concatenate([means, moments.offsets - offset], axis=1), moments.factor[:controls]
        )
        value, scatter = table[first:, 0], table[first:, 1:]
        squares, exponent = moments.squares[first:], moments.exponent[first:]
        if self.self_normalized:
            weight, slopes = table[controls, 0], moments.factor[controls]
            value = value / weight
            squares = (squares + (slopes[first:] - value * slopes[controls]) ** 2) / weight**2
            scatter = (scatter - value[:, None] * table[controls, 1:]) / weight
            exponent = exponent - moments.exponent[controls]
        freedom = n - 1 - jnp.count_nonzero(jnp.diagonal(moments.factor)[:controls])
        variance = (
            squares / jnp.where(freedom > 0, freedom, jnp.nan) * (1 / n + jnp.sum(distances**2))
        )
        if self.replicates > 1:
            spread, eps = variance * n, jnp.finfo(value.dtype).eps
            variance = jnp.sum(scatter**2, -1) / (self.replicates * (self.replicates - 1))
            # All replicates may put the same number of points past a step, and so agree exactly.
            # What they cannot resolve is then about one point's share of the step.
            tied = (variance <= eps**2 * (value**2 + spread)) & (not self.self_normalized)
            unresolved = jnp.where(tied, 2 * moments.tail[0].max(-1, initial=0) / n, 0)
            # Evenly spread points can also beat the rounding that all replicates share.
            variance = jnp.maximum(variance, unresolved**2 + (eps * value) ** 2)
            freedom = jnp.full_like(n, self.replicates * _FREEDOM_PER_REPLICATE)
        stderr = jnp.sqrt(jnp.where(variance == 0, 1, variance)) * (variance != 0)
        return Fit(
            times_power_of_two(value, exponent),
            times_power_of_two(stderr, exponent),
            freedom.astype(n.dtype),
            distances * n,
        )


def _regress(table: Array, factor: Array) -> tuple[Array, Array]:
    """Each column of `table` less its fit on the controls, and column 0's whitened controls."""
    controls = len(factor)
    if not controls:
        return table, table[:0, 0]
    whitened = _solve(factor, table[:controls], transposed=True)
    return table - jnp.matmul(factor.T, whitened, precision="highest"), whitened[:, 0]


def control_slopes(moments: Moments, fit: Fit) -> Array:
    """The s for which a draw with the controls z has the weight 1 - s · (z - mean z) in a fit."""
    controls = len(fit.control_errors)
    return _solve(moments.factor[:controls], fit.control_errors[:, None], transposed=False)[:, 0]


def _solve(factor: Array, table: Array, *, transposed: bool) -> Array:
    """Solve with the controls' triangle of `factor`. A control that was dropped gets zeros."""
    square = jnp.triu(factor[:, : len(factor)])
    dropped = jnp.diagonal(square) == 0
    solution = jax.scipy.linalg.solve_triangular(square + jnp.diag(dropped), table, int(transposed))
    return jnp.where(dropped[:, None], 0, solution)


def ravel_like(name: str, tree: Tree, elements: Elements, dtype: Any) -> Array:
    """`tree` as a flat array, after broadcasting it to one draw of `elements`."""
    try:
        single = jax.tree_util.all_leaves([tree])
        if single and elements.structure.num_leaves > 1 and tree.ndim:
            leaves = list(tree)  # one number for each leaf, which came as a list
        else:
            count = elements.structure.num_leaves
            leaves = [tree] * count if single else elements.structure.flatten_up_to(tree)
        pairs = zip(leaves, elements.shapes, strict=True)
        parts = [jnp.broadcast_to(jnp.asarray(x, dtype), shape).ravel() for x, shape in pairs]
    except ValueError:
        raise ValueError(
            f"`{name}` must match one draw of the controls, whose shapes are {elements.shapes}; "
            f"got {jax.tree.map(jnp.shape, tree)}."
        ) from None
    return jnp.concatenate(parts)
