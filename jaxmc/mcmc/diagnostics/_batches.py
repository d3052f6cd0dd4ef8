"""Each chain cut into a few consecutive batches, of which only the moments are kept.

They judge a run in one pass with no sorting, and they are all that a running mean stores.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._numerics.exact import Sum
from jaxmc.mcmc._positions import is_float

_BATCHES = 64  # at least, in all chains together
_MOST_JUDGED = 2**15  # draws of each scalar; a longer run is thinned to be judged
_LEAST_JUDGED = 32  # draws of each chain
_LEVELS = 16


def batches_per_chain(chains: int, draws: int) -> int:
    """An even number, so that the batches make up each chain's two halves."""
    return 2 * max(1, min(-(-_BATCHES // (2 * chains)), draws // 4))


def thinned(draws: Array) -> Array:
    """As many rows of [draw, ..., chain] as are needed to judge a run."""
    return draws[:: max(1, len(draws) // max(_LEAST_JUDGED, _MOST_JUDGED // draws.shape[-1]))]


def scattered(draws: Array, count: int) -> Array:
    """So many draws, shaped [draw, scalar], from all over [draw, scalar, chain]."""
    places = np.arange(count)
    return draws[places * len(draws) // count, :, places * 1021 % draws.shape[-1]]


class Batches(NamedTuple):
    """The mean and the mean squared deviation of each batch, shaped [batch, ..., chain]."""

    mean: Array
    variance: Array

    @classmethod
    def of_ranks(cls, draws: Array) -> tuple[Self, int]:
        """The batches of four statistics of [draw, scalar, chain], and their length.

        They are a coarse rank, its distance from the middle, and whether a draw is in each tail.
        The moments are shaped [batch, statistic, scalar, chain].
        """
        draws = thinned(draws)
        count = batches_per_chain(draws.shape[-1], len(draws))
        length, pilot = max(len(draws) // count, 1), scattered(draws, _LEVELS**2)
        cuts = jnp.sort(pilot, axis=0, stable=False)[_LEVELS::_LEVELS, :, None]
        draws = jnp.broadcast_to(draws[-count * length :], (count * length, *draws.shape[1:]))
        draws = draws.reshape(count, length, *draws.shape[1:])
        # Bytes take little memory, and whole sums leave a constant with no variance at all.
        ranks = sum((draws > cut).astype(np.int8) - (draws < cut).astype(np.int8) for cut in cuts)
        statistics = ranks, jnp.abs(ranks), draws <= cuts[0], draws > cuts[-1]
        sums = jnp.stack([jnp.sum(x, 1, np.int32) for x in statistics], 1)
        square = jnp.square(jnp.asarray(ranks, np.int16)).sum(1, dtype=np.int32)
        squares = jnp.stack([square, square, sums[:, 2], sums[:, 3]], 1)
        moments = (sums - sums[:1, ..., :1]) / length, (length * squares - sums**2) / length**2
        return cls(*moments), length

    def pooled(self) -> tuple[Array, Array]:
        """The mean and the variance over all batches and chains."""
        between = self.mean.var((0, -1))
        return self.mean.mean((0, -1)), self.variance.mean((0, -1)) + between

    def standard_error(self) -> Array:
        return jnp.sqrt(self.mean.var((0, -1), ddof=1) / (len(self.mean) * self.mean.shape[-1]))

    def ess(self) -> Array:
        return self.pooled()[1] / self.standard_error() ** 2

    def rhat(self, length: int) -> Array:
        """Split R-hat, if each batch holds `length` draws."""
        halves = self.mean.reshape(2, -1, *self.mean.shape[1:])
        count, draws = 2 * halves.shape[-1], length * halves.shape[1]
        within = self.variance.mean((0, -1)) + halves.var(1).mean((0, -1))
        between = halves.mean(1).var((0, -1)) * count / (count - 1)
        return jnp.sqrt((draws - 1) / draws * (1 + between / within))

    def distances(self) -> Array:
        """Of each chain's mean from that of all, in standard deviations."""
        mean, variance = self.pooled()
        return jnp.abs(self.mean.mean(0) - mean[..., None]) / jnp.sqrt(variance)[..., None]

    def stuck(self) -> Array:
        """Which chains are constant, while the others vary too steadily for that to be chance."""
        constant = jnp.all((self.variance == 0) & (self.mean == self.mean[0]), 0)
        spreads = self.variance.mean(0) + self.mean.var(0)
        typical = jnp.mean(spreads, -1, where=~constant, keepdims=True)
        steady = jnp.all(self.variance > 0, 0) & (spreads > typical / 2)
        return constant & jnp.all(constant | steady, -1, keepdims=True)

    def unless_stuck(self, figure: Array) -> Array:
        return jnp.where(self.stuck().any(-1), jnp.nan, figure)


class Running(NamedTuple):
    """Sums that grow into `Batches`: of the values, and their squares, less each batch's first."""

    first: Array
    values: Sum
    squares: Sum

    @classmethod
    def zeros(cls, count: int, like: Array) -> Self:
        shape, dtype = (count, *like.shape), like.dtype if is_float(like) else float
        return cls(jnp.zeros(shape, dtype), Sum.zeros(shape, dtype), Sum.zeros(shape, dtype))

    def added(self, x: Array, index: Array, steps: int) -> Self:
        """With the value of step `index` of `steps`. A negative index is warm-up, and ignored."""
        batch = jnp.searchsorted(self._edges(steps)[1:-1], index, "right", method="compare_all")
        old = jax.tree.map(lambda a: a[batch], self)
        x = x.astype(old.first.dtype)
        first = jnp.where(index == jnp.asarray(self._edges(steps))[batch], x, old.first)
        term = jnp.where(index >= 0, x - first, 0)
        new = type(self)(first, old.values.plus(term), old.squares.plus(term**2))
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, batch, 0), self, new)

    def batches(self, steps: int) -> Batches:
        lengths = np.diff(self._edges(steps)).reshape(-1, *[1] * (self.first.ndim - 1))
        shift, squares = (x.total / lengths.astype(x.total.dtype) for x in self[1:])
        return Batches(self.first + shift, jnp.maximum(squares - shift**2, 0))

    def _edges(self, steps: int) -> np.ndarray:
        return (np.arange(len(self.first) + 1) * steps // len(self.first)).astype(np.int32)


def is_batches(node: Tree) -> bool:
    return isinstance(node, Batches | Running)


def joined(tree: Tree) -> tuple[Elements, Batches]:
    """A tree of batches as one, shaped [batch, element, chain], and its elements."""
    means = jax.tree.map(lambda x: x.mean, tree, is_leaf=is_batches)
    variances = jax.tree.map(lambda x: x.variance, tree, is_leaf=is_batches)
    moments = (ravel(x, before=1, after=1) for x in (means, variances))
    return Elements.of(means, before=1, after=1), Batches(*moments)
