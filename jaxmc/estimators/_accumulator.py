"""The accumulator behind every mean: summarise a block of draws, merge, and fit at the end."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements
from jaxmc._core.types import Tree
from jaxmc._tracing.formula import BEND, JUMP, KINK, SMOOTH
from jaxmc.estimators._moments import Layout, Moments, pool_maxima, summarize, times_power_of_two
from jaxmc.estimators._tails import greatest, hill

FEWEST_HITS = 10
_MOST_CONTROLS = 4096
UNSEEN_HITS = 2.5  # added to a rare event's variance, so that no hits give the interval 3 / n
_UNSEEN_STEPS = 2  # the least error at a step, in shares of one draw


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


def as_smoothness(orders: Any) -> bytes:
    """One order for all outputs, or one for each, in a form that can be static."""
    return np.minimum(orders, BEND).astype(np.uint8).tobytes()


class Estimator(NamedTuple):
    """The static choices that say how terms become an estimate."""

    values: Elements
    draws: int  # at most
    pools: int
    self_normalized: bool = False
    weighted: bool = False
    paired: bool = False
    replicates: int = 1
    smoothness: bytes = as_smoothness(SMOOTH)  # of each output as a function of the draw

    def summarize(
        self, terms: Terms, known: Array, live: Array | None = None, first: Array | None = None
    ) -> Accumulator:
        """The accumulator of one block. `known` holds the means of the controls."""
        values, controls, log_weights = terms
        ones = jnp.ones_like(values[:1])
        if self.self_normalized:
            controls = jnp.concatenate([controls - known[:, None], ones])
        if len(controls) > _MOST_CONTROLS:
            raise ValueError(
                f"`controls` must number at most {_MOST_CONTROLS:,}, since the work of a fit "
                f"grows with their square; got {len(controls):,}. Combine them, as by their sum."
            )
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
        eps = jnp.finfo(value.dtype).eps
        # The largest deviation of a term from the mean. Pairs keep only a bound on it.
        controlled = bool(controls) or (len(moments.tail) > 1 and not self.self_normalized)
        reach = moments.tail[-1 if controlled else 0].max(-1, initial=0)
        reach = jnp.maximum(reach, 1 - jnp.abs(value)) if self.paired else reach
        reach = lax.stop_gradient(reach / (weight if self.self_normalized else 1))
        agree = variance * n <= (4 * eps * (reach + jnp.abs(value))) ** 2
        if self.replicates > 1:
            spread = variance * n
            variance = jnp.sum(scatter**2, -1) / (self.replicates * (self.replicates - 1))
            agree |= variance <= eps**2 * (value**2 + spread)
            # Evenly spread points can also beat the rounding that all replicates share.
            beyond = self._unseen_tail(moments) / (n * (weight if self.self_normalized else 1))
            variance = jnp.maximum(variance, (eps * value) ** 2 + beyond**2)
            freedom = jnp.full_like(n, replicate_freedom(self.replicates))
        unseen = jnp.where(self._may_hide_a_step(moments, controlled, agree), reach, 0)
        variance = jnp.maximum(variance, (_UNSEEN_STEPS * unseen / n) ** 2)
        stderr = jnp.sqrt(jnp.where(variance == 0, 1, variance)) * (variance != 0)
        value, stderr = (times_power_of_two(x, exponent) for x in (value, stderr))
        if self.is_probability.any():
            hits = self.rare_hits(moments)
            least = jnp.sqrt(hits + UNSEEN_HITS) / (n * (1 + self.paired))
            stderr = jnp.where(self.is_probability & (hits < FEWEST_HITS), least, stderr)
        return Fit(value, stderr, freedom.astype(n.dtype), distances * n)

    def _unseen_tail(self, moments: Moments) -> Array:
        """What draws beyond the largest may add to the sum.

        With even points, the error of a power tail is that of its last stratum. That has one draw
        in each replicate, and so few usually understate its spread.
        """
        depth = min(2 * self.replicates, self.pools - 1)
        moments = lax.stop_gradient(moments)
        largest = greatest(moments.tail[0], depth + 1)
        shape = jnp.nan_to_num(
            hill(moments.from_zero(largest), jnp.full(len(largest), depth)), posinf=0
        )
        # In units of the largest term, as fitted to simulations of Pareto tails.
        shape = jnp.minimum(shape, 0.4)
        return 2.3 * shape / (1 - 1.5 * shape) * largest[:, 0]

    def _may_hide_a_step(self, moments: Moments, controlled: bool, agree: Array) -> Any:
        """Where the draws may agree only because none fell in a narrow gap.

        All replicates may put the same number of points past a step; and a control, or the mirror
        image, may match the function on every draw that was made. A few draws' share of the step
        is then unknown. A function with kinks is doubted only if the draws `agree` to rounding.
        """
        smoothness = np.frombuffer(self.smoothness, np.uint8)
        kinked: Any = smoothness <= KINK
        if controlled:
            n = moments.count.to_float(moments.hits.dtype) * (1 + self.paired)
            kinked |= moments.hits[len(moments.factor) :] < n
        if not (controlled or self.replicates > 1):
            return self.paired & kinked & agree
        return ((smoothness == JUMP) & (not self.paired)) | (kinked & agree)

    @property
    def is_probability(self) -> np.ndarray:
        """Which outputs are plain shares of the draws, so that few hits still bound them."""
        return self.values.are(bool) & (not self.weighted)

    def rare_hits(self, moments: Moments) -> Array:
        """For each output, how often the rarer of zero and not zero was seen, or infinity."""
        n = moments.count.to_float(moments.hits.dtype) * (1 + self.paired)
        hits = moments.hits[len(moments.factor) :]
        if self.self_normalized or not self.weighted:  # else a proposal may always hit
            hits = jnp.where(self.values.are(bool), jnp.minimum(hits, n - hits), hits)
        return jnp.where(hits < n / 4, hits, jnp.inf)


def replicate_freedom(replicates: int) -> float:
    """Their means are often skewed, and a t interval on all their freedom covers too seldom."""
    return replicates / 3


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
