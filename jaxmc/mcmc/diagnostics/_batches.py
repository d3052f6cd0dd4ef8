"""Each chain cut into a few consecutive batches, of which only the moments are kept.

The means of long batches are nearly independent, so their spread gives a standard error, and from
it an effective sample size. This is the method of batch means (see Flegal and Jones, 2010). It
judges a run in one pass with no sorting, and its moments are all that a running mean stores.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.types import Tree
from jaxmc._numerics.exact import KahanSum
from jaxmc.mcmc._positions import is_float

# These constants are choices.
_LEAST_BATCHES = 64  # in all chains together, from which an error is known to 9%
# A longer run is thinned to about this many draws of each scalar, but no chain to fewer than the
# second. That is far more than the 400 effective draws that a verdict asks for.
_MOST_JUDGED = 2**15
_LEAST_JUDGED = 32
_RANK_LEVELS = 16  # the outer two are then close to the 5% tails, and a rank fits in a byte
_CHAIN_STRIDE = 1021  # a prime, so that a subsample visits all the chains


def batches_per_chain(chains: int, draws: int) -> int:
    """An even number, so that the batches make up each chain's two halves."""
    wanted_pairs = -(-_LEAST_BATCHES // (2 * chains))
    most_pairs = draws // 4  # a batch needs two draws to have a variance
    return 2 * max(1, min(wanted_pairs, most_pairs))


def thin_for_verdict(draws: Array) -> Array:
    """As many rows of [draw, ..., chain] as are needed to judge a run."""
    rows = max(_LEAST_JUDGED, _MOST_JUDGED // draws.shape[-1])
    return draws[:: max(1, len(draws) // rows)]


def subsample(draws: Array, count: int) -> Array:
    """So many draws, shaped [draw, scalar], from all over [draw, scalar, chain]."""
    places = np.arange(count)
    rows = places * len(draws) // count
    chains = places * _CHAIN_STRIDE % draws.shape[-1]
    return draws[rows, :, chains]


class Batches(NamedTuple):
    """The mean and the mean squared deviation of each batch, shaped [batch, ..., chain]."""

    mean: Array
    variance: Array

    @property
    def number(self) -> int:
        """How many batches each chain has."""
        return len(self.mean)

    def pooled_mean(self) -> Array:
        return self.mean.mean((0, -1))

    def pooled_variance(self) -> Array:
        """That within the batches, plus that between them."""
        return self.variance.mean((0, -1)) + self.mean.var((0, -1))

    def standard_error(self) -> Array:
        chains = self.mean.shape[-1]
        return jnp.sqrt(self.mean.var((0, -1), ddof=1) / (self.number * chains))

    def ess(self) -> Array:
        return self.pooled_variance() / self.standard_error() ** 2

    def rhat(self, length: int) -> Array:
        """Split R-hat, if each batch holds `length` draws."""
        by_half = self.mean.reshape(2, -1, *self.mean.shape[1:])  # [half, batch, ..., chain]
        halves = 2 * by_half.shape[-1]
        draws = length * by_half.shape[1]
        within = self.variance.mean((0, -1)) + by_half.var(1).mean((0, -1))
        between = by_half.mean(1).var((0, -1)) * halves / (halves - 1)
        return jnp.sqrt((draws - 1) / draws * (1 + between / within))

    def chain_distances(self) -> Array:
        """Of each chain's mean from that of all, in standard deviations."""
        gaps = jnp.abs(self.mean.mean(0) - self.pooled_mean()[..., None])
        return gaps / jnp.sqrt(self.pooled_variance())[..., None]

    def stuck_chains(self) -> Array:
        """Which chains are constant, while the others vary too steadily for that to be chance."""
        is_constant = jnp.all((self.variance == 0) & (self.mean == self.mean[0]), 0)
        variances = self.variance.mean(0) + self.mean.var(0)
        typical = jnp.mean(variances, -1, where=~is_constant, keepdims=True)
        # A rare event also leaves some chains constant, but then the others vary unevenly.
        is_steady = jnp.all(self.variance > 0, 0) & (variances > typical / 2)
        return is_constant & jnp.all(is_constant | is_steady, -1, keepdims=True)

    def nan_if_stuck(self, figure: Array) -> Array:
        return jnp.where(self.stuck_chains().any(-1), jnp.nan, figure)


def batches_of_ranks(draws: Array) -> tuple[Batches, int]:
    """The batches of four statistics of [draw, scalar, chain], and their length.

    The statistics are a coarse rank, its distance from the middle, and whether a draw is in each
    tail. They stand in for those of the public R-hat and ESS. The moments are shaped
    [batch, statistic, scalar, chain].
    """
    draws = thin_for_verdict(draws)
    number = batches_per_chain(draws.shape[-1], len(draws))
    length = max(len(draws) // number, 1)
    # The ranks are against quantiles of a small subsample, which is all that is sorted.
    ordered = jnp.sort(subsample(draws, _RANK_LEVELS**2), axis=0, stable=False)
    cuts = ordered[_RANK_LEVELS::_RANK_LEVELS, :, None]

    # A run of one draw is repeated, to fill its two batches.
    draws = jnp.broadcast_to(draws[-number * length :], (number * length, *draws.shape[1:]))
    draws = draws.reshape(number, length, *draws.shape[1:])
    # Bytes take little memory, and whole sums leave a constant with no variance at all.
    ranks = sum((draws > cut).astype(np.int8) - (draws < cut).astype(np.int8) for cut in cuts)
    statistics = (ranks, jnp.abs(ranks), draws <= cuts[0], draws > cuts[-1])
    sums = jnp.stack([jnp.sum(x, 1, np.int32) for x in statistics], 1)
    # The first two statistics have the same square, and each flag is its own.
    rank_squares = jnp.square(jnp.asarray(ranks, np.int16)).sum(1, dtype=np.int32)
    squares = jnp.stack([rank_squares, rank_squares, sums[:, 2], sums[:, 3]], 1)

    mean = (sums - sums[:1, ..., :1]) / length  # from the first batch's, so a constant's is 0
    variance = (length * squares - sums**2) / length**2
    return Batches(mean=mean, variance=variance), length


class RunningBatches(NamedTuple):
    """Sums that grow into `Batches`: of the values, and their squares, less each batch's first."""

    first: Array
    values: KahanSum
    squares: KahanSum

    @classmethod
    def init(cls, number: int, like: Array) -> Self:
        """So many empty batches, for values `like` this one."""
        shape = (number, *like.shape)
        dtype = like.dtype if is_float(like) else float
        zeros = KahanSum.zeros(shape, dtype)
        return cls(first=jnp.zeros(shape, dtype), values=zeros, squares=zeros)

    def update(self, x: Array, index: Array, steps: int) -> Self:
        """With the value of step `index` of `steps`. A negative index is warm-up, and ignored."""
        edges = self._edges(steps)
        batch = jnp.searchsorted(edges[1:-1], index, "right", method="compare_all")
        old = jax.tree.map(lambda sums: sums[batch], self)

        x = x.astype(old.first.dtype)
        first = jnp.where(index == jnp.asarray(edges)[batch], x, old.first)
        term = jnp.where(index >= 0, x - first, 0)
        new = self._replace(
            first=first, values=old.values.plus(term), squares=old.squares.plus(term**2)
        )
        return jax.tree.map(
            lambda sums, row: lax.dynamic_update_index_in_dim(sums, row, batch, 0), self, new
        )

    def finalize(self, steps: int) -> Batches:
        lengths = np.diff(self._edges(steps)).astype(self.first.dtype)
        lengths = lengths.reshape(-1, *[1] * (self.first.ndim - 1))
        shift = self.values.total / lengths
        mean_square = self.squares.total / lengths
        return Batches(mean=self.first + shift, variance=jnp.maximum(mean_square - shift**2, 0))

    def _edges(self, steps: int) -> np.ndarray:
        """The step at which each batch begins, and then `steps`."""
        number = len(self.first)
        return (np.arange(number + 1) * steps // number).astype(np.int32)


def is_batches(node: Tree) -> bool:
    return isinstance(node, Batches | RunningBatches)


def join_batches(tree: Tree) -> tuple[Elements, Batches]:
    """The elements of a tree of batches, and all of them as one, shaped [batch, element, chain]."""
    means = jax.tree.map(lambda x: x.mean, tree, is_leaf=is_batches)
    variances = jax.tree.map(lambda x: x.variance, tree, is_leaf=is_batches)
    joined = Batches(
        mean=ravel(means, before=1, after=1), variance=ravel(variances, before=1, after=1)
    )
    return Elements.of(means, before=1, after=1), joined
