"""The mean and the variance of a table, as weighted sums over its own cells.

Other laws integrate their tails (`distributions/_quadrature.py`). A table needs no search for that:
a few points in each cell are exact for it, however many jumps or atoms it has.

A table is finite, so its sums are too. A moment of the law itself is taken to be infinite if the
outermost part of the table still holds a good share of its sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid

# All of these are choices.
REMOTE_TAIL = 1e-12  # a tail that matters only to a moment which is about to diverge
_OUTERMOST = 8  # the outermost part of a side is within this factor of its farthest point
_DIVERGENT_SHARE = 1e-2  # of a sum, in the outermost part
_DOUBTFUL_SHARE = 1e-4  # from which the moment is NaN
_DOUBTFUL_SHARE_OF_SHORT_TABLE = 3e-3  # the same, for a table that ends before `REMOTE_TAIL`


class CellRule(NamedTuple):
    """A quadrature rule for a table: the points `start + offsets`, and their weights."""

    start: Array  # [cell], which may be integers that no float holds exactly
    offsets: Array  # [point, cell]
    weights: Array | np.ndarray  # [point, cell]
    tail: Array  # [cell]: the probability from the nearer end
    remote: Array | float = REMOTE_TAIL  # or one for each side, shaped [2, 1]

    def moments(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The mean and the variance of a law with these ends."""
        dtype = self.offsets.dtype
        # Points are measured from the median's cell, so that a far location costs no digits.
        centre = lax.stop_gradient(self.start[self.tail.argmax()])
        x = jnp.where(self.weights > 0, (self.start - centre).astype(dtype) + self.offsets, 0)
        shift = jnp.sum(self.weights * x)
        squares = self.weights * (x - shift) * (x - shift)

        terms = lax.stop_gradient(jnp.stack([self.weights * abs(x), squares]))
        is_unbounded = jnp.isinf(jnp.stack([low, high]))
        mean_rest, variance_rest = self._remainders(lax.stop_gradient(x), terms, is_unbounded)
        # If both sides diverge, their difference is NaN, as it should be.
        mean = centre.astype(dtype) + shift + (mean_rest[1] - mean_rest[0])
        return mean, nan_if_invalid(squares.sum() + variance_rest.sum(), ~jnp.isnan(mean))

    def _remainders(self, x: Array, terms: Array, is_unbounded: Array) -> Array:
        """What each sum of `terms` leaves out on each side: 0, infinity or NaN. [sum, side]."""
        distances = jnp.stack([-x, x])
        remote = jnp.where(is_unbounded[:, None], self.remote, 0)
        is_outermost = distances > distances.max((1, 2), keepdims=True) / _OUTERMOST
        is_outermost &= (self.tail < remote)[:, None]
        shares = jnp.sum(terms[:, None] * is_outermost, (2, 3)) / terms.sum((1, 2))[:, None]

        is_short = remote[:, 0] > REMOTE_TAIL
        doubtful_share = jnp.where(is_short, _DOUBTFUL_SHARE_OF_SHORT_TABLE, _DOUBTFUL_SHARE)
        remainders = jnp.where(shares > doubtful_share, np.nan, 0)
        return jnp.where(shares > _DIVERGENT_SHARE, np.inf, remainders).astype(x.dtype)
