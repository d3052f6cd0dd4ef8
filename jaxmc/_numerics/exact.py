"""Cancellations that rounding must not precede: against a mean, between counts, in a long sum."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.types import Shape


def residual(x: Array, n: Array, p: Array) -> Array:
    """x - n p, rounded once where the two nearly cancel.

    The factors are split into halves whose products are exact: Dekker, "A floating-point
    technique for extending the available precision" (1971).
    """
    (n_high, n_low), (p_high, p_low) = _halves(n), _halves(p)
    exact = x - n_high * p_high - n_high * p_low - n_low * p_high - n_low * p_low
    return jnp.where(abs(exact) < abs(x) / 2, exact, x - n * p)


def _halves(x: Array) -> tuple[Array, Array]:
    info = np.finfo(x.dtype)
    high = lax.reduce_precision(lax.stop_gradient(x), info.nexp, (info.nmant - 1) // 2)
    return high, x - high


class Whole(NamedTuple):
    """A whole number as two floats, which hold any integer of their width between them.

    `blocks` is a multiple of a power of two and `units` is small, so sums are exact in each.
    """

    blocks: Array
    units: Array

    @classmethod
    def floor(cls, x: Array, dtype: Any) -> Self:
        block = 2 ** np.finfo(dtype).nexp
        if jnp.issubdtype(x.dtype, jnp.integer):
            return cls((x & -block).astype(dtype), (x & (block - 1)).astype(dtype))
        x = jnp.floor(lax.stop_gradient(x)).astype(dtype)
        blocks = jnp.floor(x / block) * block
        return cls(blocks, jnp.where(jnp.isinf(x), 0, x - blocks))

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.blocks + self.units

    @property
    def rest(self) -> Array:
        """What `value` leaves out."""
        return self.blocks - self.value + self.units

    def plus(self, units: int) -> Self:
        return type(self)(self.blocks, self.units + units)

    def minus(self, other: Self) -> Self:
        return type(self)(self.blocks - other.blocks, self.units - other.units)


class Sum(NamedTuple):
    """Kahan's running total and what it has lost, which float32 needs past a few million terms."""

    total: Array
    lost: Array

    @classmethod
    def zeros(cls, shape: Shape, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def plus(self, term: Array) -> Self:
        term = term + self.lost
        total = self.total + term
        return type(self)(total, term - (total - self.total))
