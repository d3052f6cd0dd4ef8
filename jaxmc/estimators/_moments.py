"""Means and co-moments of a stream, in a state of fixed size that merges.

Arrays hold one quantity (a column of the usual table) in each row, with the draws along the
last axis. The first few quantities may be regressors, on which all later ones are fitted.
Co-moments are kept as the triangular factor of a QR decomposition, so a variance is always a
sum of squares and never a difference (Chan, Golub and LeVeque, 1983; Björck, 1967).
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import may_be_split
from jaxmc._core.checks import concrete
from jaxmc._numerics.wide import Wide

_COLLINEAR = 32  # roundings, below which what is left of a regressor is noise
_MOST_LOG_WEIGHT = 60.0
_SUMMING_POOLS = 2**14
_SHORT_COLUMN = 16  # a GPU reduces three tables in one pass only if their columns are short


class Count(Wide):
    """A whole number below 2^64, in two uint32 words."""

    @classmethod
    def of(cls, n: int | Array) -> Self:
        high, low = divmod(n, 2**32) if isinstance(n, int) else (0, n)
        return cls(jnp.uint32(high), jnp.uint32(low))

    @property
    def value(self) -> Any:
        """An exact Python int; an array of them after `vmap`; a float while it is traced."""
        high, low = map(concrete, self)
        if high is None or low is None:
            return self.to_float(float)
        n = high.astype(np.int64) * 2**32 + low
        return n if n.ndim else int(n)

    def to_float(self, dtype: Any) -> Array:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)


class Moments(NamedTuple):
    """Each quantity is held in units of 2^exponent, so that its square stays in range."""

    count: Count  # type: ignore[assignment]
    exponent: Array  # [quantities], whole numbers
    centre: Array  # [quantities], near the mean
    offsets: Array  # [quantities, replicates]: each replicate's mean less `centre`
    factor: Array  # [regressors, quantities]
    squares: Array  # [quantities]: the sum of squared residuals
    hits: Array  # [quantities]: how many values were not zero
    # [1 or 2, quantities - regressors, pools]: each pool's largest absolute residual, and then,
    # if there are regressors, its largest deviation from the mean
    tail: Array

    @property
    def mean(self) -> Array:
        return self.centre + self.offsets.mean(-1)

    @property
    def log_mean(self) -> Array:
        return jnp.log(self.mean) + self.exponent * math.log(2)

    def from_zero(self, residuals: Array) -> Array:
        """A power law is one in the distance from zero, which residuals understate by the mean."""
        first, n = len(self.factor), self.count.to_float(self.centre.dtype)
        offset = jnp.minimum(jnp.abs(self.mean[first:]), jnp.sqrt(self.squares[first:] / n))
        return residuals + offset[:, None]

    def merge(self, other: Self) -> Self:
        """The moments of both streams together."""
        # A quantity that has only been zero has no scale to defend.
        exponent = jnp.maximum(
            jnp.where(self.hits > 0, self.exponent, other.exponent),
            jnp.where(other.hits > 0, other.exponent, self.exponent),
        )
        a, b = self._in_units(exponent), other._in_units(exponent)
        n_a, n_b = a.count.to_float(exponent.dtype), b.count.to_float(exponent.dtype)
        share = n_b / jnp.maximum(n_a + n_b, 1)
        gap, offset_gaps = b.centre - a.centre, b.offsets - a.offsets
        centre = a.centre + gap * share
        lost = gap * share - (centre - a.centre)
        between = (gap + offset_gaps.mean(-1)) * jnp.sqrt(n_a * share)
        rows = jnp.concatenate([a.factor.T, b.factor.T, between[:, None]], axis=1)
        factor, residuals = _orthogonalize(rows, len(a.factor), n_a + n_b, centre)
        return type(self)(
            count=a.count.plus(b.count),
            exponent=exponent,
            centre=centre,
            offsets=a.offsets + (offset_gaps * share + lost[:, None]),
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
            tail=self.tail * ratio[len(self.factor) :, None].astype(self.tail.dtype),
        )


class Layout(NamedTuple):
    """How a stream is summarised.

    A block holds an equal run of draws from each replicate in turn, and draw i belongs to pool
    `i % pools` of the tail. If `paired`, the two halves of each block are averaged, and a pair
    counts as one draw.
    """

    regressors: int = 0
    replicates: int = 1
    paired: bool = False
    pools: int = 0


def summarize(
    layout: Layout,
    values: Array,
    log_weights: Array | None = None,
    live: Array | None = None,
    first: Array | None = None,
) -> Moments:
    """The moments of `values * exp(log_weights)` over the `live` draws, which begin at `first`."""
    dtype = values.dtype
    if live is not None:
        values = jnp.where(jnp.tile(live, 1 + layout.paired), values, 0)
    terms, shift = weigh(values, log_weights)
    pools = layout.pools or _SUMMING_POOLS
    headroom = 2.0 ** (terms.shape[1] // pools + 1).bit_length()  # so that no sum overflows
    parts = terms / headroom, (terms != 0).astype(dtype), jnp.abs(terms)
    sums, hits, sizes = (
        _fold(pools, *parts) if hardware().uses_simd_loops else _fold_runs(pools, *parts)
    )
    exponent = _exponent(lax.stop_gradient(sizes).max(-1))
    unit = power_of_two(-exponent)[:, None]
    terms = terms * unit
    if layout.paired:
        terms = jnp.add(*jnp.split(terms, 2, -1)) / 2

    def masked(x: Array) -> Array:
        return x if live is None else jnp.where(live, x, 0)

    count = Count.of(terms.shape[1] if live is None else live.sum())
    n = jnp.maximum(count.to_float(dtype), 1)
    centre = jnp.sum(sums * unit, -1) * (headroom / (1 + layout.paired) / n)
    deviations, offsets = masked(terms - centre[:, None]), jnp.zeros((), dtype)
    if layout.regressors or layout.replicates > 1:
        runs = deviations.reshape(len(terms), layout.replicates, -1)
        offsets = runs.sum(-1) * (layout.replicates / n)
        deviations = masked(deviations - offsets.mean(-1, keepdims=True))
    factor, residuals = _orthogonalize(deviations, layout.regressors, n, centre)
    sums, squares, sizes = _fold(pools, residuals, residuals**2, jnp.abs(residuals))
    both = (sizes, lax.stop_gradient(jnp.abs(deviations)))[: 1 + bool(layout.regressors)]
    tails = [x[layout.regressors :].astype(np.float32) for x in both]
    drift = sums.sum(-1) / n  # what rounding left in the centre
    return Moments(
        count=count,
        exponent=exponent + shift,
        centre=centre,
        offsets=offsets + drift[:, None],
        factor=factor,
        squares=jnp.maximum(squares.sum(-1) - n * drift**2, 0),
        hits=lax.stop_gradient(hits).sum(-1),
        tail=jnp.stack([pool_maxima(x, layout.pools, first, 0) for x in tails]),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fold(pools: int, first: Array, second: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Two sums and a maximum in each of at most `pools` pools, from one pass over the draws."""
    # Devices would exchange all that a first stage leaves.
    if (
        not (hardware().uses_simd_loops or may_be_split())
        and first.shape[-1] >= 2 * _SHORT_COLUMN * pools
    ):
        return _fold(pools, *_fold(-(-first.shape[-1] // _SHORT_COLUMN), first, second, sizes))
    first, second, sizes = (_in_pools(x, pools, 0) for x in (first, second, sizes))
    if not hardware().uses_simd_loops:
        return _reduced(1, first, second, sizes)
    zero = np.zeros((), first.dtype)
    return lax.reduce(
        (first, second, sizes),
        (zero, zero, zero),
        lambda a, b: (a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])),
        (1,),
    )


@_fold.defjvp
def _fold_jvp(pools: int, primals: Any, tangents: Any) -> Any:
    totals = _fold(pools, *primals)
    first, second = (_in_pools(x, pools, 0).sum(1) for x in tangents[:2])
    return totals, (first, second, jnp.zeros_like(totals[2]))


def _fold_runs(pools: int, *parts: Array) -> tuple[Array, Array, Array]:
    """`_fold` with adjacent draws in each pool, so that a GPU needs only one kernel."""
    tables = (_in_pools(x, pools, 0) for x in parts)
    return _reduced(2, *(x.reshape(len(x), x.shape[2], x.shape[1]) for x in tables))


def _reduced(axis: int, first: Array, second: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """For a GPU, XLA stores the inputs of a joint reduction, and joins separate ones.

    The barrier stops it from first merging each with the reduction that follows.
    """
    largest = lax.stop_gradient(sizes).max(axis)
    return lax.optimization_barrier((first.sum(axis), second.sum(axis), largest))


def _in_pools(x: Array, pools: int, filler: float) -> Array:
    """The last axis as the fewest rows that are at most `pools` long."""
    rows = -(-x.shape[-1] // pools)
    return _padded(x, -x.shape[-1] % rows, filler).reshape(*x.shape[:-1], rows, -1)


def _padded(x: Array, extra: int, filler: float) -> Array:
    widths = [(0, 0)] * (x.ndim - 1) + [(0, extra)]
    return jnp.pad(x, widths, constant_values=filler) if extra else x


def weigh(values: Array, log_weights: Array | None) -> tuple[Array, Any]:
    """The weighted values in units of 2^shift, which follows the heaviest non-zero value."""
    if log_weights is None:
        return values, 0
    values = jnp.where(log_weights == -jnp.inf, 0, values)
    fixed = lax.stop_gradient(log_weights)
    heaviest = jnp.where(values != 0, fixed, -jnp.inf).max(-1)
    shift = jnp.round(jnp.where(heaviest > -jnp.inf, heaviest, 0) / math.log(2))
    relative = log_weights - (shift * math.log(2))[:, None]
    return values * jnp.exp(jnp.minimum(relative, _MOST_LOG_WEIGHT)), shift


def _orthogonalize(rows: Array, regressors: int, n: Array, centre: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt: the factor, and the residuals. A collinear regressor gets zeros."""
    if not regressors:
        return jnp.zeros((0, len(rows)), rows.dtype), rows
    rounding = (_COLLINEAR * np.finfo(rows.dtype).eps) ** 2
    noise = rounding * (jnp.sum(rows[:regressors] ** 2, -1) + n * centre[:regressors] ** 2)

    def project(rows: Array, index: Array) -> tuple[Array, Array]:
        squares = jnp.sum(rows[index] ** 2)
        collinear = squares <= noise[index]
        direction = rows[index] * jnp.where(
            collinear, 0, lax.rsqrt(jnp.where(collinear, 1, squares))
        )
        lengths = jnp.sum(rows * direction, -1)
        own = (jnp.arange(len(rows)) == index)[:, None]
        return jnp.where(own, 0, rows - lengths[:, None] * direction), lengths

    residuals, factor = loops.scan(project, rows, jnp.arange(regressors))
    return factor, residuals


def pool_maxima(x: Array, pools: int, first: Array | None, least: float) -> Array:
    """The largest entry of the last axis in each pool, counting from pool `first`.

    The upper few of all pools are nearly all the largest entries.
    """
    if not pools:
        return x[..., :0]
    x = _in_pools(x, pools, least).max(-2)
    x = _padded(x, pools - x.shape[-1], least)
    return (
        x if first is None else lax.dynamic_slice_in_dim(jnp.tile(x, 2), pools - first, pools, -1)
    )


def _exponent(size: Array) -> Array:
    """The power of two just above `size`, kept where its reciprocal is a normal number."""
    info = np.finfo(size.dtype)
    biased = lax.bitcast_convert_type(size, f"uint{info.bits}") >> info.nmant
    return jnp.minimum(biased.astype(size.dtype) + info.minexp, -info.minexp)


def power_of_two(exponent: Array) -> Array:
    """2^exponent exactly, for whole numbers: 0 or infinity beyond the type's range."""
    info = np.finfo(exponent.dtype)
    biased = jnp.clip(exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 1)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """x 2^exponent, even where the power alone is out of range."""
    half = jnp.floor(exponent / 2)
    return x * power_of_two(half) * power_of_two(exponent - half)
