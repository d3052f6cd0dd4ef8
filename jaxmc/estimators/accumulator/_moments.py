"""Means and co-moments of a stream, in a state of fixed size that merges.

An array holds one quantity in each row, with the draws along its last axis. The first few
quantities may be regressors, on which all later ones are fitted by least squares.

A block of draws is summarised in two passes: the first finds the mean, and the second the
deviations from it. Two summaries are then merged by the pairwise update of Chan, Golub and LeVeque
("Algorithms for computing the sample variance", 1983). Co-moments are kept as the triangular factor
of a QR decomposition, found by modified Gram-Schmidt (Björck, 1967). So a variance is always a sum
of squares, and never the difference of two large numbers.

The largest terms are kept too, for the checks on the tail. The draws are dealt in turn to a fixed
number of pools, and each pool keeps its maximum. With many pools, the few largest of those maxima
are nearly the few largest of all the terms.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.reductions import in_pools, pad_end, partial_totals, pool_totals
from jaxmc.estimators._count import Count
from jaxmc.estimators.accumulator._scaling import apply_weights, exponent_above, power_of_two

# A choice: if fewer roundings than this are left of a regressor, it is taken to be collinear.
_COLLINEAR_ROUNDINGS = 32
# A choice: where no tail is kept, this many partial sums keep each one short and so accurate.
_SUMMING_POOLS = 2**14
_LEAST_SHARED_POOL = 16  # a choice: draws in a pool, whose three totals cross the devices


class Moments(NamedTuple):
    """The summary of a stream. Each quantity is held in units of 2^exponent.

    Attributes:
        count: the number of draws, in which an antithetic pair is one.
        exponent: `[quantities]`, whole numbers.
        centre: `[quantities]`, near the mean.
        offsets: `[quantities, replicates]`, each replicate's mean less `centre`.
        factor: `[regressors, quantities]`, the regressors' rows of the triangular factor.
        squares: `[quantities]`, the sum of the squared residuals.
        hits: `[quantities]`, how many values were not zero.
        tail: `[1 or 2, quantities - regressors, pools]`. First comes each pool's largest absolute
            residual. With regressors, its largest deviation from the mean follows.
    """

    count: Count  # type: ignore[assignment]
    exponent: Array
    centre: Array
    offsets: Array
    factor: Array
    squares: Array
    hits: Array
    tail: Array

    @property
    def n(self) -> Array:
        """`count` as a float."""
        return self.count.to_float(self.centre.dtype)

    @property
    def outputs(self) -> slice:
        """The rows of the quantities that are not regressors."""
        return slice(len(self.factor), None)

    @property
    def mean(self) -> Array:
        return self.centre + self.offsets.mean(-1)

    @property
    def log_mean(self) -> Array:
        """The log of the mean, in the quantity's own units."""
        return jnp.log(self.mean) + self.exponent * math.log(2)

    def distances_from_zero(self, residuals: Array) -> Array:
        """About how far from zero the terms with these absolute `residuals` lie.

        A power law is one in the distance from zero, which a residual understates by the mean.
        """
        spread = jnp.sqrt(self.squares[self.outputs] / self.n)
        offset = jnp.minimum(jnp.abs(self.mean[self.outputs]), spread)
        return residuals + offset[:, None]

    def merge(self, other: Self) -> Self:
        """The moments of both streams together."""
        # The larger unit serves both, unless its quantity has only been zero.
        exponent = jnp.maximum(
            jnp.where(self.hits > 0, self.exponent, other.exponent),
            jnp.where(other.hits > 0, other.exponent, self.exponent),
        )
        a = self._in_units(exponent)
        b = other._in_units(exponent)
        n_a = a.n
        n_b = b.n
        share_of_b = n_b / jnp.maximum(n_a + n_b, 1)

        gap = b.centre - a.centre
        offset_gaps = b.offsets - a.offsets
        centre = a.centre + gap * share_of_b
        # What rounding takes from the centre goes to the offsets, so a long run does not drift.
        lost = gap * share_of_b - (centre - a.centre)
        offsets = a.offsets + (offset_gaps * share_of_b + lost[:, None])

        # The scatter of the whole is that within each stream, and that between their means.
        between = (gap + offset_gaps.mean(-1)) * jnp.sqrt(n_a * share_of_b)
        rows = jnp.concatenate([a.factor.T, b.factor.T, between[:, None]], axis=1)
        factor, residuals = _orthogonalize(rows, len(a.factor), n_a + n_b, centre)
        return type(self)(
            count=a.count.plus(b.count),
            exponent=exponent,
            centre=centre,
            offsets=offsets,
            factor=factor,
            squares=a.squares + b.squares + jnp.sum(residuals**2, -1),
            hits=a.hits + b.hits,
            tail=jnp.maximum(a.tail, b.tail),
        )

    def _in_units(self, exponent: Array) -> Self:
        ratio = power_of_two(jnp.minimum(self.exponent - exponent, 0))
        return self._replace(
            centre=self.centre * ratio,
            offsets=self.offsets * ratio[:, None],
            factor=self.factor * ratio,
            squares=self.squares * ratio**2,
            tail=self.tail * ratio[self.outputs, None].astype(self.tail.dtype),
        )


class BlockLayout(NamedTuple):
    """What the rows and the columns of a block are.

    Attributes:
        regressors: how many of the first rows are.
        replicates: the block holds an equal run of draws from each in turn.
        paired: whether its second half holds the antithetic partners of its first.
        pools: the size of the tail, or 0 for none.
        sharded: whether XLA may spread the draws over devices. Partners then lie side by side, so
            that the devices need not exchange them.
    """

    regressors: int = 0
    replicates: int = 1
    paired: bool = False
    pools: int = 0
    sharded: bool = False

    def summing_pools(self, draws: int) -> int:
        """How many partial sums to form of so many draws."""
        pools = self.pools or _SUMMING_POOLS
        # Devices exchange their partial sums, so those must be far fewer than the draws.
        if self.sharded and draws < _LEAST_SHARED_POOL * pools:
            return draws
        return pools


def block_moments(
    layout: BlockLayout,
    values: Array,
    log_weights: Array | None = None,
    live: Array | None = None,
    first_pool: Array | None = None,
) -> Moments:
    """The moments of `values * exp(log_weights)`.

    Only the draws, or pairs, that are marked in `live` count. The first goes to `first_pool`.
    """

    def masked(x: Array) -> Array:
        return x if live is None else jnp.where(live, x, 0)

    dtype = values.dtype
    per_draw = 2 if layout.paired else 1  # evaluations
    if live is None:
        count = Count.of(values.shape[1] // per_draw)
    else:
        count = Count.of(live.sum())
        values = jnp.where(jnp.tile(live, per_draw), values, 0)
    n = jnp.maximum(count.to_float(dtype), 1)
    terms, weight_exponent = apply_weights(values, log_weights)

    # The first pass finds each row's unit and its mean.
    pools = layout.summing_pools(terms.shape[1])
    headroom = 2.0 ** (terms.shape[1] // pools + 1).bit_length()  # so that no sum overflows
    is_hit = (terms != 0).astype(dtype)
    sums, hits, sizes = partial_totals(pools, terms / headroom, is_hit, jnp.abs(terms))
    exponent = exponent_above(lax.stop_gradient(sizes).max(-1))
    scale = power_of_two(-exponent)[:, None]
    centre = jnp.sum(sums * scale, -1) * (headroom / per_draw / n)
    terms = _average_pairs(layout, terms * scale)

    # The second pass works on the deviations from that mean.
    deviations = masked(terms - centre[:, None])
    offsets = jnp.zeros((), dtype)
    if layout.regressors or layout.replicates > 1:
        by_replicate = deviations.reshape(len(terms), layout.replicates, -1)
        offsets = by_replicate.sum(-1) * (layout.replicates / n)
        deviations = masked(deviations - offsets.mean(-1, keepdims=True))
    factor, residuals = _orthogonalize(deviations, layout.regressors, n, centre)
    pools = layout.pools or layout.summing_pools(terms.shape[1])
    sums, squares, largest = pool_totals(pools, residuals, residuals**2, jnp.abs(residuals))
    drift = sums.sum(-1) / n  # what rounding left out of the centre
    return Moments(
        count=count,
        exponent=exponent + weight_exponent,
        centre=centre,
        offsets=offsets + drift[:, None],
        factor=factor,
        squares=jnp.maximum(squares.sum(-1) - n * drift**2, 0),
        hits=lax.stop_gradient(hits).sum(-1),
        tail=_tail(layout, largest, deviations, first_pool),
    )


def _average_pairs(layout: BlockLayout, terms: Array) -> Array:
    if not layout.paired:
        return terms
    if layout.sharded:
        return terms.reshape(len(terms), -1, 2).sum(-1) / 2
    first, second = jnp.split(terms, 2, -1)
    return (first + second) / 2


def _tail(
    layout: BlockLayout, residual_sizes: Array, deviations: Array, first_pool: Array | None
) -> Array:
    """`Moments.tail`. It is scaled already, so float32 holds it."""
    tables = [residual_sizes]
    if layout.regressors:
        tables.append(lax.stop_gradient(jnp.abs(deviations)))
    outputs = [table[layout.regressors :].astype(np.float32) for table in tables]
    return jnp.stack([pool_maxima(x, layout.pools, first_pool, least=0) for x in outputs])


def pool_maxima(x: Array, pools: int, first_pool: Array | None, *, least: float) -> Array:
    """The largest entry in each pool, when the last axis is dealt out from `first_pool` on."""
    if pools == 0:
        return x[..., :0]
    maxima = in_pools(x, pools, filler=least).max(-2)
    maxima = pad_end(maxima, pools - maxima.shape[-1], filler=least)
    if first_pool is None:
        return maxima
    # A slice of two copies is a roll by a traced amount.
    return lax.dynamic_slice_in_dim(jnp.tile(maxima, 2), pools - first_pool, pools, -1)


def _orthogonalize(rows: Array, regressors: int, n: Array, centre: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt: the factor, and the residuals. A collinear regressor gets zeros."""
    if regressors == 0:
        return jnp.zeros((0, len(rows)), rows.dtype), rows
    # A deviation is rounded in proportion to the value that it was taken from.
    rounding = (_COLLINEAR_ROUNDINGS * np.finfo(rows.dtype).eps) ** 2
    noise = rounding * (jnp.sum(rows[:regressors] ** 2, -1) + n * centre[:regressors] ** 2)

    def project_out(rows: Array, index: Array) -> tuple[Array, Array]:
        squares = jnp.sum(rows[index] ** 2)
        is_collinear = squares <= noise[index]
        inverse_length = lax.rsqrt(jnp.where(is_collinear, 1, squares))
        direction = rows[index] * jnp.where(is_collinear, 0, inverse_length)
        projections = jnp.sum(rows * direction, -1)
        is_own_row = (jnp.arange(len(rows)) == index)[:, None]
        return jnp.where(is_own_row, 0, rows - projections[:, None] * direction), projections

    residuals, factor = loops.scan(project_out, rows, jnp.arange(regressors))
    return factor, residuals
