"""Quantiles with no search: a second table, which the bits of a uniform index directly.

The exponent and the leading digits of the float min(u, 1 - u) name a slot, so the slots grow finer
in the tails. Its other digits are the place within that slot, where a polynomial gives the
quantile. Without this table, draws on a CPU take 3.5 to 3.8 times as long.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.lookups import take
from jaxmc._core.bits import Uniforms
from jaxmc._numerics.series import horner
from jaxmc.distributions.tabulated._floats import Precision, coarsest_spacing
from jaxmc.distributions.tabulated.inversion._pieces import chebyshev_points

# Choices. The table stays in a CPU's cache, and one draw in 4,096 falls beyond its last octave.
_SLOT_BITS = 8
_SLOTS_PER_OCTAVE = 2**_SLOT_BITS
_OCTAVES = 12
_SLOTS_PER_TAIL = _OCTAVES * _SLOTS_PER_OCTAVE
_ALLOWANCES = 3  # by how many of a piece's own allowances a slot may add to the u-error


class Shortcut(NamedTuple):
    """A polynomial for each slot: the lower tail's from the median outward, then the upper's.

    It is +inf where none is accurate enough: at a kink or a gap of the density, and in the last
    slot, which stands for all that lies further out. Those few quantiles are left to the search.
    """

    coefficients: Array  # [degree + 1, slot]

    @classmethod
    def fit(cls, quantile: Callable[[Uniforms], Array], dtype: np.dtype) -> tuple[Self, Array]:
        """The shortcut to `quantile`, and the largest u-error that it adds."""
        degree = 2 if dtype == np.float32 else 4
        # The even points of a slot are interpolated, and the odd ones test the fit. As multiples
        # of 2^-10 they keep every tail probability exact.
        shares = np.round(chebyshev_points(2 * degree) * 1024) / 1024
        tail, mass = _slot_tails(shares, dtype)
        is_upper = np.arange(2 * _SLOTS_PER_TAIL) >= _SLOTS_PER_TAIL
        lower = jnp.where(is_upper, 1 - tail, tail)
        upper = jnp.where(is_upper, tail, 1 - tail)
        x = quantile(Uniforms(lower=lower, upper=upper))

        rises = x - x[0]
        width = jnp.abs(rises[-1])
        inverse_vandermonde = np.linalg.inv(np.vander(shares[::2], increasing=True)).astype(dtype)
        coefficients = jnp.sum(inverse_vandermonde[..., None] * rises[::2], 1)

        misfits = jnp.abs(horner(coefficients, shares[1::2, None].astype(dtype)) - rises[1::2])
        rounding = coarsest_spacing(x[0], x[-1])
        misfit = jnp.maximum(misfits.max(0) - rounding, 0)
        u_error = jnp.where(misfit == 0, 0, misfit / width) * mass
        is_accurate = u_error <= _ALLOWANCES * Precision.of(dtype).allowance(tail[0])
        # That error took the density to be even across the slot.
        is_even = jnp.abs(rises[degree] - rises[-1] / 2) <= width / 16 + rounding
        is_last = tail[0] == tail.min()
        usable = is_accurate & is_even & ~is_last

        coefficients = jnp.where(usable, coefficients, 0).at[0].set(jnp.where(usable, x[0], np.inf))
        return cls(coefficients=coefficients), jnp.max(u_error, where=usable, initial=0)

    def address(self, u: Uniforms) -> Array:
        """One word for each quantile: its slot in the high bits, and its place there in the low."""
        dtype = self.coefficients.dtype
        word = np.dtype(f"i{dtype.itemsize}")
        below_half = np.array(0.5 - np.finfo(dtype).epsneg / 2, dtype)
        tail = jnp.minimum(jnp.minimum(u.lower, u.upper).astype(dtype), below_half)
        # Positive floats are in the order of their bits, so this counts floats from the median.
        depth = below_half.view(word) - lax.bitcast_convert_type(tail, word)
        one_tail = word.type(_SLOTS_PER_TAIL << self._share_bits)
        depth = jnp.clip(depth, 0, one_tail - 1)
        return jnp.where(u.upper < u.lower, depth + one_tail, depth)

    def quantile(self, address: Array) -> Array:
        bits = self._share_bits
        slot = (address >> bits).astype(np.int32)
        # An address counts outward and a share inward, so the low bits are complemented.
        share = (~address & (2**bits - 1)).astype(self.coefficients.dtype) * 2.0**-bits
        return horner([take(row, slot) for row in self.coefficients], share)

    @property
    def _share_bits(self) -> int:
        return np.finfo(self.coefficients.dtype).nmant - _SLOT_BITS


def _slot_tails(shares: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The tail probability at these `shares` of each slot, [share, slot], and each slot's mass."""
    octave, step = np.divmod(np.arange(2 * _SLOTS_PER_TAIL) % _SLOTS_PER_TAIL, _SLOTS_PER_OCTAVE)
    mass = 2.0 ** -(octave + 2 + _SLOT_BITS)  # octave 0 runs from 1/2 down to 1/4
    slots_beyond = 2 * _SLOTS_PER_OCTAVE - 1 - step
    return ((slots_beyond + shares[:, None]) * mass).astype(dtype), mass.astype(dtype)
