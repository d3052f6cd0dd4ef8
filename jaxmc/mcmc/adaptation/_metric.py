"""The scales and correlations of the target, pooled from all chains over windows of warm-up.

A metric is a matrix `factor` such that `x = factor @ y` makes y roughly standard. Each window
measures y and corrects the factor, so float32 never meets the target's full condition number.

Given gradients too, the metric is the geometric mean of the covariance of the positions and the
inverse covariance of the gradients. That minimises the Fisher divergence to a standard normal,
and is exact for a normal target even while the chains are far from equilibrium.

Where a dense metric would cost too much, a diagonal one with `Spikes` stands in for it.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc.mcmc.adaptation._matrices import balanced_root, dot
from jaxmc.mcmc.adaptation._spikes import Spikes
from jaxmc.mcmc.adaptation._warmup import Warmup

_MOST_DENSE = 200  # beyond this many dimensions a dense metric costs more than most densities
_LEAST_MOVES = 10
# Short windows carry the chains in, long ones measure the law, and the rest settles step sizes.
_WINDOW_ENDS = (0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3, 0.45, 0.75)
# Spikes and their diagonal are fitted in turn, since together they would mend each fault twice.
_SPIKE_ENDS = (0.08, 0.15, 0.3, 0.75)
_MOST_SPIKED = 2**17  # dimensions


class Metric(NamedTuple):
    """`factor` and its `inverse` are matrices, or vectors that stand for diagonal ones.

    `moves`, `mean` and `scatter` are the window's moments of y, and of its gradient if stacked
    beneath. `variance` is that of y along its widest direction, for which a diagonal metric
    keeps a running guess, `widest`. Any `spikes` act on y before the diagonal does.
    """

    factor: Array
    inverse: Array
    moves: Array
    mean: Array
    scatter: Array
    variance: Array
    widest: Array | None
    spikes: Spikes | None = None

    @classmethod
    def unit(cls, columns: Array, *, dense: bool | None = None, gradients: bool = False) -> Self:
        size, dtype = len(columns), columns.dtype
        dense = 1 < size <= _MOST_DENSE if dense is None else dense
        one = jnp.eye(size, dtype=dtype) if dense else jnp.ones(size, dtype)
        mean, scatter = (jnp.zeros((1 + gradients, *s), dtype) for s in ((size,), one.shape))
        widest = one if gradients and not dense else None
        return cls(one, one, jnp.zeros((), dtype), mean, scatter, jnp.ones((), dtype), widest)

    def with_spikes(self) -> Self:
        """With room for a low-rank correction, if it is diagonal only because of its size."""
        size = len(self.factor)
        if self.dense or not _MOST_DENSE < size <= _MOST_SPIKED:
            return self
        return self._replace(spikes=Spikes.none(size, self.factor.dtype))

    @property
    def dense(self) -> bool:
        return self.factor.ndim == 2

    def colour(self, y: Array) -> Array:
        """A displacement of the position, from one in standard coordinates."""
        return self._apply(self.factor, self.spikes.times(y) if self.spikes else y)

    def whiten(self, x: Array) -> Array:
        """The inverse of `colour`."""
        y = self._apply(self.inverse, x)
        return self.spikes.inverted.times(y) if self.spikes else y

    def pull(self, gradient: Array) -> Array:
        """A gradient in standard coordinates."""
        gradient = self._apply(self.factor.T, gradient)
        return self.spikes.transposed.times(gradient) if self.spikes else gradient

    def described(self) -> dict[str, Array]:
        """The covariance of a standard y in the position's units, or the parts that make it."""
        found = {"metric": dot(self.factor, self.factor.T) if self.dense else self.factor**2}
        if self.spikes:
            found |= {"directions": self.spikes.left, "stretches": self.spikes.stretch}
        return found

    def learned(
        self, warmup: Warmup, moved: Array, position: Array, gradient: Array | None = None
    ) -> tuple[Self, Array]:
        """The metric after one more step, and whether its factor has changed.

        Only chains that `moved` count, since a stuck one may sit at an enormous gradient.
        """
        metric = self._observed(warmup, moved & warmup.real, position, gradient)

        def at_end() -> Any:
            enough = metric.moves >= _LEAST_MOVES
            refitted = metric._refitted(warmup.progress, warmup.reaches(_SPIKE_ENDS))
            return select(enough, refitted, metric), enough

        return loops.cond(warmup.reaches(_WINDOW_ENDS), at_end, lambda: (metric, jnp.array(False)))

    def fitted(self, position: Array, gradient: Array) -> Self:
        """The metric of one large population that is in equilibrium."""
        sound = jnp.isfinite(position + gradient).all(0)
        return self._observed(Warmup(), sound, position, gradient)._refitted(jnp.ones(()), False)

    def _apply(self, matrix: Array, columns: Array) -> Array:
        return dot(matrix, columns) if self.dense else matrix[:, None] * columns

    def _observed(self, warmup: Warmup, moved: Array, x: Array, gradient: Array | None) -> Self:
        rows = [self.whiten(x), *([] if gradient is None else [self.pull(gradient)])]
        moves, mean, before, after = warmup.deviations(
            moved, jnp.stack(rows), self.moves, self.mean
        )
        products = dot(before, after.mT) if self.dense else jnp.sum(before * after, -1)
        scatter = self.scatter + warmup.devices.sum(products)
        metric = self._replace(moves=moves, mean=mean, scatter=scatter)
        if self.spikes and gradient is not None:
            scaled = jnp.stack([self.inverse[:, None] * x, self.factor[:, None] * gradient])
            metric = metric._replace(spikes=self.spikes.observed(warmup, moved, scaled))
        if self.widest is None:
            return metric
        # One step of power iteration on this step's chains (Oja's rule).
        along = dot(self.widest / jnp.linalg.norm(self.widest), after[0])
        rate = jnp.minimum(0.002 * warmup.sum(moved), 0.05)
        weight = rate / jnp.maximum(warmup.sum(moved), 1)
        widest = (1 - rate) * self.widest + weight * warmup.sum(after[0] * along)
        variance = (1 - rate) * self.variance + weight * warmup.sum(along**2)
        return metric._replace(widest=widest, variance=variance)

    def _refitted(self, progress: Array, stretches: Any) -> Self:
        size, has_gradients = len(self.factor), len(self.scatter) == 2
        covariances, spikes = self.scatter / self.moves, self.spikes
        # In equilibrium, the two covariances multiply to at least 1, unless the density is flat
        # or ends at a wall. Before it, a small product shows a wide direction not yet explored.
        least = jnp.where(progress < 0.25, 1e-4, 0.25)
        if self.dense:
            # A walk without gradients takes about `size` moves to make one independent draw.
            prior = size if has_gradients else size**2
            kept = jnp.maximum(jnp.eye(size, dtype=bool), self.moves / (self.moves + prior))
            root, inverse, variance = balanced_root(covariances * kept, least)
            factor, inverse = dot(self.factor, root), dot(inverse, self.inverse)
        else:
            scale = jnp.sqrt(covariances[0])
            if has_gradients:
                scale *= jnp.maximum(covariances[0] * covariances[1], least) ** -0.25
            scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
            variance = jnp.max(covariances[0] / scale**2)
            variance = jnp.where(progress < 0.25, variance, self.variance)
            if spikes:
                scale = jnp.where(stretches, 1, scale)
                variance = jnp.where(stretches, jnp.minimum(self.variance, 2), variance)
                spikes = spikes.refitted(stretches, scale, least)
            factor, inverse = self.factor * scale, self.inverse / scale
        sound = jnp.isfinite(jnp.sum(factor) + jnp.sum(inverse) + variance)
        factor, inverse, variance = select(
            sound, (factor, inverse, variance), (self.factor, self.inverse, 1)
        )
        moves, mean, scatter = map(jnp.zeros_like, (self.moves, self.mean, self.scatter))
        widest = self.widest
        if widest is not None:
            widest = jnp.where(jnp.isfinite(jnp.linalg.norm(widest)), widest, 1)
        return type(self)(factor, inverse, moves, mean, scatter, variance, widest, spikes)
