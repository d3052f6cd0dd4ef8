"""A discrete law held as a table of blocks, each one value or a run of integers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_array, poison
from jaxmc._core.types import Numbers, default_int
from jaxmc._numerics.wide import take
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import Numerical, Quadrature, each_law


def reach() -> int:
    """How far from zero a support is followed: differences fit, and float64 holds each value."""
    return 2**30 - 1 if default_int() == np.int32 else 2**52


class Blocks(NamedTuple):
    """Runs of values in increasing order. A run's values share its probability equally."""

    first: Array
    length: Array
    log_ends: Array  # [2, block]: the unnormalised log probability of its first and last value


class Atoms(Numerical):
    """A discrete law with tabulated probabilities. See `from_pmf` and `from_grid`."""

    _blocks: Blocks
    _cells: Cells
    _curve: Curve | None

    def __init__(
        self, support: Any, blocks: Blocks, cells: Cells, curve: Curve | None, *verdict: Any
    ) -> None:
        self.low, self.high = support
        self._blocks, self._cells, self._curve = blocks, cells, curve
        self._conclude(*verdict)

    discrete = True

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {"_curve" if name == "_program" else name: x for name, x in fields.items()}

    @property
    def _integer(self) -> bool:
        return jnp.issubdtype(self._blocks.first.dtype, jnp.integer)

    def _as_value(self, x: Numbers) -> Array:
        array = as_array("x", x)
        # float32 cannot hold every count.
        exact = isinstance(array, jnp.ndarray) and array.dtype.kind == "i" and self._integer
        if isinstance(array, np.ndarray) and array.dtype.kind == "i" and self._integer:
            exact = (array == array.astype(self._blocks.first.dtype)).all()
        return array if exact else self._as_floats("x", x)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        # One float cannot resolve both the block and the place within a long one.
        return self._choose(bits.uniforms(self._dtype), bits.fork("within").uniform(self._dtype))

    @each_law
    def _choose(self, u: Uniforms, share: Array) -> Array:
        block = self._cells.locate(u)[0]
        return self._value(block, jnp.floor(share * take(self._blocks.length, block)))

    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        # A tail that equals the target but for rounding counts as reaching it.
        slack = 4 * np.finfo(self._dtype).eps
        lower, upper = lower.astype(self._dtype), upper.astype(self._dtype)
        block, share, is_upper = self._cells.locate(
            Uniforms(lower * (1 - slack), upper * (1 + slack))
        )
        count = take(self._blocks.length, block)
        rank = jnp.where(is_upper, count - jnp.floor(share * count), jnp.ceil(share * count)) - 1
        return self._value(block, rank)

    def _value(self, block: Array, rank: Array) -> Array:
        first, count = take(self._blocks.first, block), take(self._blocks.length, block)
        return first + jnp.clip(rank.astype(count.dtype), 0, count - 1).astype(first.dtype)

    def _find(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The block at or below `x`, its count, the rank of `x` in it, and if `x` is that value."""
        blocks = lax.stop_gradient(self._blocks)
        k = lax.stop_gradient(x)
        if self._integer and k.dtype.kind == "f":
            limit = 2.0 ** (np.iinfo(blocks.first.dtype).bits - 2)
            k = jnp.clip(jnp.floor(k), -limit, limit)
        k = k.astype(blocks.first.dtype)
        block = jnp.searchsorted(blocks.first[1:], k, side="right").astype(np.int32)
        first, count = take(blocks.first, block), take(blocks.length, block)
        rank = jnp.where(
            k < first, -1, jnp.minimum(k, first + count) - first if self._integer else 0
        )
        is_value = (rank >= 0) & (rank < count) & (x == (k if self._integer else first))
        return block, count, rank, is_value

    @each_law
    def log_density(self, x: Array) -> Array:
        block, count, rank, is_value = self._find(x)
        if self._curve is None:
            start, end = (take(row, block) for row in self._blocks.log_ends)
            sloped = (rank > 0) & (start > -np.inf) & (end > -np.inf)
            rise = jnp.where(sloped, end, 0) - jnp.where(sloped, start, 0)
            value = start + rise * rank.astype(rise.dtype) / jnp.maximum(count - 1, 1)
        else:
            typical = self._blocks.first[self._cells.mass.argmax()]
            value = self._curve.where(is_value, x, typical)
        return poison(
            jnp.where(is_value & (value == value), value - self.log_normalizer, -np.inf), x == x
        )

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        block, count, rank, _ = self._find(x)
        passed, whole = jnp.minimum(rank + 1, count), jnp.maximum(count, 1).astype(self._dtype)
        return self._cells.tails(block, passed / whole, (count - passed) / whole)

    def _quadrature(self) -> Quadrature:
        """Two points for each block, which have its mean and its variance."""
        count = jnp.maximum(self._blocks.length, 1).astype(self._dtype)
        spread = np.array([[-1], [1]], self._dtype) * jnp.sqrt((count - 1) * (count + 1) / 12)
        weights = jnp.broadcast_to(self._cells.mass / 2, spread.shape)
        first, tail = self._blocks.first, self._cells.tail
        # A heavy tail runs out of integers before it becomes remote.
        tail = jnp.where((jnp.abs(first) > reach() // 8) & (tail < 1e-3), 0, tail)
        return Quadrature(first, (count - 1) / 2 + spread, weights, tail)
