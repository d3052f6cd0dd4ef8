"""Arithmetic that keeps what rounding would lose: against a mean, between counts, in a long sum."""

from typing import NamedTuple, Self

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
    n_high, n_low = _split_in_halves(n)
    p_high, p_low = _split_in_halves(p)
    exact = x - n_high * p_high - n_high * p_low - n_low * p_high - n_low * p_low
    # Where little cancels, the plain form is as good, and it copes with infinite factors.
    cancels = abs(exact) < abs(x) / 2
    return jnp.where(cancels, exact, x - n * p)


def _split_in_halves(x: Array) -> tuple[Array, Array]:
    """The leading half of the digits of `x`, and the rest, which carries the derivative."""
    info = np.finfo(x.dtype)
    high = lax.reduce_precision(
        lax.stop_gradient(x), exponent_bits=info.nexp, mantissa_bits=(info.nmant - 1) // 2
    )
    return high, x - high


class SplitInteger(NamedTuple):
    """An integer as the sum of two floats, which between them hold any integer of their width.

    `blocks` is a multiple of a power of two and `units` is small, so sums are exact in each.
    """

    blocks: Array
    units: Array

    @classmethod
    def floor(cls, x: Array, dtype: DTypeLike) -> Self:
        """The greatest integer that is at most `x`, in floats of type `dtype`."""
        # A float spends `nexp` bits on its exponent, so it lacks that many of an integer's.
        block = 2 ** jnp.finfo(dtype).nexp
        if jnp.issubdtype(x.dtype, jnp.integer):
            return cls(blocks=(x & -block).astype(dtype), units=(x & (block - 1)).astype(dtype))
        x = jnp.floor(lax.stop_gradient(x)).astype(dtype)
        blocks = jnp.floor(x / block) * block
        return cls(blocks=blocks, units=jnp.where(jnp.isinf(x), 0, x - blocks))

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.blocks + self.units

    @property
    def rest(self) -> Array:
        """What `value` leaves out."""
        return self.blocks - self.value + self.units

    def plus(self, units: int) -> Self:
        return self._replace(units=self.units + units)

    def minus(self, other: Self) -> Self:
        return self._replace(blocks=self.blocks - other.blocks, units=self.units - other.units)


class KahanSum(NamedTuple):
    """A compensated sum, which float32 needs past a few million terms.

    Kahan, "Further remarks on reducing truncation errors" (1965).
    """

    total: Array
    lost: Array  # the compensation: what rounding has left out of `total`

    @classmethod
    def zeros(cls, shape: Shape, dtype: DTypeLike) -> Self:
        return cls(total=jnp.zeros(shape, dtype), lost=jnp.zeros(shape, dtype))

    def plus(self, term: Array) -> Self:
        compensated = term + self.lost
        total = self.total + compensated
        # This difference is exact, and shows how much of the term the total took in.
        absorbed = total - self.total
        return self._replace(total=total, lost=compensated - absorbed)
