"""A low-rank correction to a diagonal metric, for the few directions that it scales worst.

Each window multiplies a thin basis by the covariances of the positions and of the gradients. That
is one turn of subspace iteration towards the widest and the narrowest directions, and it also
gives both covariances within the basis, from which the stretch of each direction follows.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.mcmc.adaptation._matrices import balanced_root, dot, eigen
from jaxmc.mcmc.adaptation._warmup import Warmup

RANK = 16
_LEAST_STRETCH = math.log(1.25)  # a smaller one is noise


class Spikes(NamedTuple):
    """The matrix I + `left` (`stretch` - 1) `right`ᵀ, where `right`ᵀ `left` = I.

    `moves`, `mean` and `sketch` are the window's moments of the positions and the gradients, in
    the units of the diagonal. A sketch is a scatter matrix times the orthonormal `basis`.
    """

    left: Array
    right: Array
    stretch: Array
    basis: Array
    moves: Array
    mean: Array
    sketch: Array

    @classmethod
    def none(cls, size: int, dtype: Any) -> Self:
        basis = jnp.linalg.qr(Bits.fixed().first((size, 2 * RANK)).uniform(dtype) - 0.5)[0]
        flat, mean = jnp.zeros((size, RANK), dtype), jnp.zeros((2, size), dtype)
        sketch = jnp.zeros((2, *basis.shape), dtype)
        return cls(flat, flat, jnp.ones(RANK, dtype), basis, jnp.zeros((), dtype), mean, sketch)

    def times(self, columns: Array) -> Array:
        return columns + dot(self.left, (self.stretch - 1)[:, None] * dot(self.right.T, columns))

    @property
    def transposed(self) -> Self:
        return self._replace(left=self.right, right=self.left)

    @property
    def inverted(self) -> Self:
        return self._replace(stretch=1 / self.stretch)

    def observed(self, warmup: Warmup, moved: Array, rows: Array) -> Self:
        moves, mean, before, after = warmup.deviations(moved, rows, self.moves, self.mean)
        sketch = self.sketch + warmup.devices.sum(dot(before, dot(after.mT, self.basis)))
        return self._replace(moves=moves, mean=mean, sketch=sketch)

    def refitted(self, stretches: Array, scale: Array, least: Array) -> Self:
        """For the next window: either it `stretches` anew, or its diagonal gains a `scale`."""
        sketch = self.sketch / self.moves
        covariances = dot(self.basis.T, sketch)
        vectors, values, _ = jnp.linalg.svd(balanced_root(covariances, least)[0])
        worst = jnp.argsort(-abs(jnp.log(values)))[:RANK]
        directions, values = dot(self.basis, vectors[:, worst]), values[worst]
        fitted = directions, directions, jnp.where(abs(jnp.log(values)) > _LEAST_STRETCH, values, 1)
        scale = scale[:, None]
        matrix = select(stretches, fitted, (self.left / scale, self.right * scale, self.stretch))

        wide, narrow = dot(sketch, eigen(covariances)[1][..., -RANK:])
        # The leading directions of each come first, so that they keep the most precision.
        order = np.arange(2 * RANK).reshape(2, RANK).T.ravel()[::-1]
        basis = jnp.linalg.qr(jnp.hstack([wide / scale, narrow * scale])[:, order])[0]
        sound = jnp.isfinite(sum(x.sum() for x in (*matrix, basis, 1 / matrix[2])))
        kept = select(sound, (*matrix, basis), self[:4])
        return type(self)(*kept, *map(jnp.zeros_like, self[4:]))
