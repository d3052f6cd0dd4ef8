"""A discrete law as a table of blocks: runs of consecutive values that are equally likely.

A short support has a block for each value. A long one has wider blocks far from its mode, so that a
table of fixed size covers any length. A draw picks a block, and then a value within it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import take
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_array, nan_if_invalid
from jaxmc._core.types import Numbers, default_int
from jaxmc.distributions._parameters import as_floats_of_at_least
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._moments import CellRule
from jaxmc.distributions.tabulated._numerical import (
    MOST_MASS_BEYOND,
    Numerical,
    TableVerdict,
    each_law,
)


def farthest_integer() -> int:
    """How far from zero a support is followed: differences fit, and float64 holds each value."""
    if default_int() == np.int32:
        return 2**30 - 1
    return 2**52


class Blocks(NamedTuple):
    """Runs of values in increasing order. The points of a grid are runs of one float."""

    first: Array
    length: Array
    log_ends: Array  # [2, block]: the unnormalised log probability of its first and last value


class _BlockRank(NamedTuple):
    """Where a number falls among the blocks."""

    block: Array  # the last one that starts at or below it, or else the first
    length: Array  # of that block
    rank: Array  # of its floor within the block: -1 below the table, and at most `length`
    is_value: Array  # whether the number is one of the law's values


class Atoms(Numerical):
    """A discrete law with tabulated probabilities. See `from_pmf` and `from_grid`."""

    _blocks: Blocks
    _cells: Cells
    _curve: Curve | None  # the user's log probability, which is exact even within a block

    discrete = True

    def __init__(
        self,
        *,
        low: Array,
        high: Array,
        blocks: Blocks,
        cells: Cells,
        curve: Curve | None,
        log_normalizer: Array,
        verdict: TableVerdict,
    ) -> None:
        self.low = low
        self.high = high
        self._blocks = blocks
        self._cells = cells
        self._curve = curve
        self._set_verdict(log_normalizer, verdict)

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        place = self._find(x)
        if self._curve is None:
            value = self._interpolated_log_weight(place)
        else:
            likeliest = self._blocks.first[self._cells.mass.argmax()]
            value = self._curve.differentiable_where(place.is_value, x, typical=likeliest)
        value = jnp.where(place.is_value & ~jnp.isnan(value), value - self.log_normalizer, -np.inf)
        return nan_if_invalid(value, ~jnp.isnan(x))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        # A tail that equals the target but for rounding counts as reaching it.
        slack = 4 * np.finfo(self._dtype).eps
        u = Uniforms(
            lower=lower.astype(self._dtype) * (1 - slack),
            upper=upper.astype(self._dtype) * (1 + slack),
        )
        block, share, is_upper = self._cells.locate(u)
        length = take(self._blocks.length, block)
        values_passed = share * length
        count = jnp.where(is_upper, length - jnp.floor(values_passed), jnp.ceil(values_passed))
        return self._value(block, rank=count - 1)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        block, length, rank, _ = self._find(x)
        passed = jnp.minimum(rank + 1, length)
        whole = jnp.maximum(length, 1).astype(self._dtype)
        return self._cells.tails(block, passed / whole, (length - passed) / whole)

    @each_law
    def moments(self) -> tuple[Array, Array]:
        """Two points for each block, which have its mean and its variance."""
        first = self._blocks.first
        length = jnp.maximum(self._blocks.length, 1).astype(self._dtype)
        deviation = jnp.sqrt((length - 1) * (length + 1) / 12)
        offsets = (length - 1) / 2 + np.array([[-1], [1]], self._dtype) * deviation
        # A heavy tail runs out of integers before it becomes remote, so its end counts as remote.
        tail = self._cells.tail
        is_at_end = (jnp.abs(first) > farthest_integer() // 8) & (tail < MOST_MASS_BEYOND)
        rule = CellRule(
            start=first,
            offsets=offsets,
            weights=jnp.broadcast_to(self._cells.mass / 2, offsets.shape),
            tail=jnp.where(is_at_end, 0, tail),
        )
        return rule.moments(self.low, self.high)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        # One float cannot resolve both the block and the place within a long one.
        return self._choose(bits.uniforms(self._dtype), bits.fork("within").uniform(self._dtype))

    @each_law
    def _choose(self, u: Uniforms, share_of_block: Array) -> Array:
        block = self._cells.locate(u).cell
        return self._value(block, jnp.floor(share_of_block * take(self._blocks.length, block)))

    @property
    def _is_integer(self) -> bool:
        return jnp.issubdtype(self._blocks.first.dtype, jnp.integer)

    def _as_value(self, x: Numbers) -> Array:
        """Integers stay integers, since float32 cannot hold every count."""
        array = as_array("x", x)
        if self._is_integer and array.dtype.kind == "i":
            if isinstance(array, jax.Array):
                return array
            if (array == array.astype(self._blocks.first.dtype)).all():  # NumPy's may be too wide
                return array
        return as_floats_of_at_least("x", x, self._dtype)

    def _value(self, block: Array, rank: Array) -> Array:
        first = take(self._blocks.first, block)
        length = take(self._blocks.length, block)
        return first + jnp.clip(rank.astype(length.dtype), 0, length - 1).astype(first.dtype)

    def _find(self, x: Array) -> _BlockRank:
        blocks = lax.stop_gradient(self._blocks)
        k = lax.stop_gradient(x)
        if self._is_integer and k.dtype.kind == "f":
            limit = 2.0 ** (np.iinfo(blocks.first.dtype).bits - 2)  # past every block, and in range
            k = jnp.clip(jnp.floor(k), -limit, limit)
        k = k.astype(blocks.first.dtype)

        block = jnp.searchsorted(blocks.first[1:], k, side="right").astype(np.int32)
        first = take(blocks.first, block)
        length = take(blocks.length, block)
        if self._is_integer:
            rank = jnp.where(k < first, -1, jnp.minimum(k, first + length) - first)
            is_exact = x == k
        else:
            rank = jnp.where(k < first, -1, 0)
            is_exact = x == first
        is_value = (rank >= 0) & (rank < length) & is_exact
        return _BlockRank(block=block, length=length, rank=rank, is_value=is_value)

    def _interpolated_log_weight(self, place: _BlockRank) -> Array:
        """A straight line between the ends of the block, or the first if either is -inf."""
        at_first = take(self._blocks.log_ends[0], place.block)
        at_last = take(self._blocks.log_ends[1], place.block)
        is_sloped = (place.rank > 0) & (at_first > -np.inf) & (at_last > -np.inf)
        rise = jnp.where(is_sloped, at_last, 0) - jnp.where(is_sloped, at_first, 0)
        return at_first + rise * place.rank.astype(rise.dtype) / jnp.maximum(place.length - 1, 1)
