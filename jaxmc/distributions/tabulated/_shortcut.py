"""Quantiles with no search: polynomials that the leading bits of min(u, 1 - u) index."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.series import horner
from jaxmc._numerics.wide import take
from jaxmc.distributions.tabulated._pieces import Precision, chebyshev_points, spacing

_BITS = 8  # each octave of a tail has 2^_BITS slots
_OCTAVES = 12
_SLOTS = _OCTAVES << _BITS


class Shortcut(NamedTuple):
    """One polynomial for each slot of each tail. It is NaN where none is accurate enough.

    That is so at a kink or a gap of the density, and in the last slot, which stands for all that
    lies further out. Those few quantiles are left to the search.
    """

    coefficients: Array

    @classmethod
    def fit(cls, quantile: Callable[[Uniforms], Array], dtype: np.dtype) -> tuple[Self, Array]:
        """The shortcut to `quantile`, and the largest u-error that it adds."""
        degree = 2 if dtype == np.float32 else 4
        octave, step = np.divmod(np.arange(2 * _SLOTS) % _SLOTS, 2**_BITS)
        mass = 2.0 ** -(octave + 2 + _BITS)
        # Multiples of 2^-10 keep every tail exact. The even points are knots, the odd ones tests.
        shares = np.round(chebyshev_points(2 * degree) * 1024) / 1024
        tail = ((2 * 2**_BITS - 1 - step + shares[:, None]) * mass).astype(dtype)
        is_upper = np.arange(2 * _SLOTS) >= _SLOTS
        x = quantile(
            Uniforms(jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail))
        )

        rises = x - x[0]
        solver = np.linalg.inv(np.vander(shares[::2], increasing=True)).astype(dtype)
        coefficients = jnp.sum(solver[..., None] * rises[::2], 1)
        misfit = jnp.abs(horner(coefficients, shares[1::2, None].astype(dtype)) - rises[1::2])
        rounding = spacing(jnp.maximum(abs(x[0]), abs(x[-1])))
        misfit = jnp.maximum(misfit.max(0) - rounding, 0)
        error = jnp.where(misfit == 0, 0, misfit / jnp.abs(rises[-1])) * mass.astype(dtype)
        good = (error <= 3 * Precision.of(dtype).allowance(tail[0])) & (tail[0] > tail.min())
        # That error took the density to be even across the slot.
        good &= jnp.abs(rises[degree] - rises[-1] / 2) <= jnp.abs(rises[-1]) / 16 + rounding
        constant = jnp.where(good, x[0], np.nan)
        return cls(coefficients.at[0].set(constant)), jnp.max(error, where=good, initial=0)

    def place(self, u: Uniforms) -> Array:
        """One word for each quantile: its slot, above the share of that slot."""
        dtype = self.coefficients.dtype
        word, shift = np.dtype(f"i{dtype.itemsize}"), self._share_bits
        top = np.array(0.5 - np.finfo(dtype).epsneg / 2, dtype)
        tail = jnp.minimum(jnp.minimum(*u).astype(dtype), top)
        one_tail = word.type(_SLOTS << shift)
        depth = jnp.clip(top.view(word) - lax.bitcast_convert_type(tail, word), 0, one_tail - 1)
        return jnp.where(u.upper < u.lower, depth + one_tail, depth)

    def quantile(self, place: Array) -> Array:
        shift = self._share_bits
        slot = (place >> shift).astype(np.int32)
        share = (~place & (2**shift - 1)).astype(self.coefficients.dtype) * 2.0**-shift
        return horner([take(row, slot) for row in self.coefficients], share)

    @property
    def _share_bits(self) -> int:
        return np.finfo(self.coefficients.dtype).nmant - _BITS
