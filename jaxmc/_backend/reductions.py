"""Sums and maxima over many draws, in the forms that XLA compiles well.

A reduction over the last axis is taken in two stages. The first, which is here, deals the draws to
a number of pools and reduces each pool. The caller then reduces the pools, or keeps them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import may_be_split

_SHORT_COLUMN = 16  # a GPU reduces three tables in one pass only if their columns are this short


class PoolTotals(NamedTuple):
    """The sums of two tables and the maxima of a third, each shaped `[rows, pools]`."""

    first_sums: Array
    second_sums: Array
    maxima: Array  # which has no derivative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def pool_totals(pools: int, first: Array, second: Array, sizes: Array) -> PoolTotals:
    """The totals of at most `pools` pools, to which the draws are dealt in turn.

    They come from one pass over the draws. Without that, the price of a call option takes 1.3
    times as long on a CPU.
    """
    length = first.shape[-1]
    is_cpu = hardware().uses_simd_loops
    # Long columns are shortened first, unless devices would have to exchange what that leaves.
    if not is_cpu and not may_be_split() and length >= 2 * _SHORT_COLUMN * pools:
        shortened = pool_totals(-(-length // _SHORT_COLUMN), first, second, sizes)
        return pool_totals(pools, *shortened)

    tables = tuple(in_pools(x, pools, filler=0) for x in (first, second, sizes))
    if not is_cpu:
        return _reduce_separately(*tables, axis=1)

    def combine(a: Any, b: Any) -> tuple[Array, Array, Array]:
        return a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])

    zero = np.zeros((), first.dtype)
    return PoolTotals(*lax.reduce(tables, (zero, zero, zero), combine, (1,)))


@pool_totals.defjvp
def _pool_totals_jvp(pools: int, primals: Any, tangents: Any) -> tuple[PoolTotals, PoolTotals]:
    totals = pool_totals(pools, *primals)
    first, second, _ = tangents
    return totals, PoolTotals(
        first_sums=in_pools(first, pools, filler=0).sum(1),
        second_sums=in_pools(second, pools, filler=0).sum(1),
        maxima=jnp.zeros_like(totals.maxima),
    )


def partial_totals(pools: int, first: Array, second: Array, sizes: Array) -> PoolTotals:
    """`pool_totals`, for a caller that does not mind which draws share a pool."""
    if hardware().uses_simd_loops:
        return pool_totals(pools, first, second, sizes)

    def in_runs(x: Array) -> Array:
        # With adjacent draws in each pool, a GPU needs only one kernel.
        table = in_pools(x, pools, filler=0)
        rows, depth, width = table.shape
        return table.reshape(rows, width, depth)

    return _reduce_separately(in_runs(first), in_runs(second), in_runs(sizes), axis=2)


def _reduce_separately(first: Array, second: Array, sizes: Array, *, axis: int) -> PoolTotals:
    """For a GPU, XLA stores the inputs of a joint reduction, and joins separate ones.

    The barrier stops it from first merging each with the reduction that follows.
    """
    maxima = lax.stop_gradient(sizes).max(axis)
    totals = PoolTotals(first_sums=first.sum(axis), second_sums=second.sum(axis), maxima=maxima)
    return lax.optimization_barrier(totals)


def in_pools(x: Array, pools: int, *, filler: float) -> Array:
    """The last axis as the fewest rows that are at most `pools` long. A column is a pool."""
    length = x.shape[-1]
    rows = -(-length // pools)
    return pad_end(x, -length % rows, filler=filler).reshape(*x.shape[:-1], rows, -1)


def pad_end(x: Array, extra: int, *, filler: float) -> Array:
    """`x` with `extra` more entries on its last axis."""
    if extra == 0:
        return x
    widths = [(0, 0)] * (x.ndim - 1) + [(0, extra)]
    return jnp.pad(x, widths, constant_values=filler)


def largest_entries(x: Array, count: int) -> Array:
    """The `count` largest of each row, in falling order."""
    if not may_be_split():
        # Merged with the slices that follow, `top_k` would become a whole sort on a CPU.
        return lax.optimization_barrier(lax.top_k(x, count)[0])

    # XLA would gather all of `x` for `top_k`, so each device sorts its own part first.
    devices = jax.sharding.get_abstract_mesh().size
    padded = pad_end(x, -x.shape[-1] % devices, filler=-jnp.inf)
    parts = padded.reshape(*x.shape[:-1], devices, -1)
    candidates = jnp.sort(parts, descending=True, stable=False)[..., :count]
    return jnp.sort(lax.collapse(candidates, -2), descending=True, stable=False)[..., :count]
