"""The accumulator behind every mean: a summary of terms that has a fixed size, and merges.

One mechanism serves plain means, control variates and importance weights. Controls are regressors
of the moments. A self-normalised estimate is a ratio of two means, so its weight becomes one more
regressor, whose co-moments give the error of that ratio.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxmc._core.checks import check_size
from jaxmc._core.elements import Elements
from jaxmc._tracing.reading.formula import BEND, SMOOTH
from jaxmc.estimators.accumulator._moments import BlockLayout, Moments, block_moments, pool_maxima

FEWEST_HITS = 10
"""The usual rule of thumb: with fewer events than this, their count is not near normal."""

COUNT_SLACK = 0.01
"""By which a count that was computed in floats may fall short of its limit, through rounding."""

UNSEEN_HITS = 2.5
"""Added to the hits of a rare event, so that none at all give the rule of three's 3 / n."""

_MOST_CONTROLS = 4096  # a choice: their factor then takes 64 MB in float32
_RARE = 4  # a choice: an outcome is rare if fewer than one draw in this many has it


class Terms(NamedTuple):
    """What a block of draws contributes, with the draws on the last axis."""

    values: Array  # [outputs, draws]
    controls: Array  # [controls, draws]
    log_weights: Array | None  # [draws]


class Accumulator(NamedTuple):
    """The moments of the weighted terms, and of the weights alone.

    The quantities of `terms` are the controls, then the weight if it normalises, then the outputs.
    """

    terms: Moments
    weights: Moments | None = None
    heaviest: Array | None = None  # [pools]: each pool's largest log weight

    def merge(self, other: Self) -> Self:
        terms = self.terms.merge(other.terms)
        if self.weights is None or other.weights is None:
            return self._replace(terms=terms)
        return type(self)(
            terms=terms,
            weights=self.weights.merge(other.weights),
            heaviest=jax.tree.map(jnp.maximum, self.heaviest, other.heaviest),
        )

    def empty_like(self) -> Self:
        """An accumulator of the same shape that has seen nothing. It takes shapes for arrays."""
        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self)
        if empty.heaviest is None:
            return empty
        return empty._replace(heaviest=empty.heaviest - jnp.inf)


def as_smoothness(orders: ArrayLike) -> bytes:
    """One order of smoothness for all outputs, or one for each, in a form that can be static."""
    return np.minimum(orders, BEND).astype(np.uint8).tobytes()


class Estimator(NamedTuple):
    """The static choices that say how terms become an estimate.

    Attributes:
        values: the structure of the outputs.
        most_draws: a bound on the draws, in which an antithetic pair is one.
        pools: how many of the largest terms are kept.
        self_normalized: whether to divide by the sum of the weights.
        weighted: whether there are importance weights.
        paired: whether the draws come in antithetic pairs.
        replicates: the number of independent point sets. If there are several, the draws in each
            are evenly spread, and the error comes from the spread of the sets' means.
        smoothness: of each output as a function of the draw, from `as_smoothness`.
        sharded: see `BlockLayout`.
    """

    values: Elements
    most_draws: int
    pools: int
    self_normalized: bool = False
    weighted: bool = False
    paired: bool = False
    replicates: int = 1
    smoothness: bytes = as_smoothness(SMOOTH)
    sharded: bool = False

    @property
    def evaluations_per_draw(self) -> int:
        return 2 if self.paired else 1

    @property
    def is_probability(self) -> np.ndarray:
        """Which outputs are plain shares of the draws, so that few hits still bound them."""
        return self.values.are(bool) & (not self.weighted)

    def summarize(
        self,
        terms: Terms,
        control_means: Array,
        live: Array | None = None,
        first_pool: Array | None = None,
    ) -> Accumulator:
        """The accumulator of one block. For the last two arguments, see `block_moments`."""
        ones = jnp.ones_like(terms.values[:1])
        regressors = terms.controls
        if self.self_normalized:
            # Weighted, a centred control has the mean zero, whatever the unknown constant is.
            regressors = jnp.concatenate([terms.controls - control_means[:, None], ones])
        check_size(
            "The number of `controls`",
            len(regressors),
            _MOST_CONTROLS,
            "The work of a fit grows with their square. Combine them, as by their sum.",
        )
        layout = BlockLayout(
            regressors=len(regressors),
            replicates=self.replicates,
            paired=self.paired,
            pools=self.pools,
            sharded=self.sharded,
        )
        quantities = jnp.concatenate([regressors, terms.values])
        moments = block_moments(layout, quantities, terms.log_weights, live, first_pool)
        if terms.log_weights is None:
            return Accumulator(terms=moments)

        # The weights are judged one by one, with no regard to pairs or replicates.
        log_weights = lax.stop_gradient(terms.log_weights)
        if live is not None:
            live = jnp.tile(live, self.evaluations_per_draw)
            log_weights = jnp.where(live, log_weights, -jnp.inf)
        weight_pools = self.pools * self.evaluations_per_draw
        return Accumulator(
            terms=moments,
            weights=block_moments(BlockLayout(sharded=self.sharded), ones, terms.log_weights, live),
            heaviest=pool_maxima(log_weights, weight_pools, first_pool, least=-jnp.inf),
        )

    def rare_hits(self, moments: Moments) -> Array:
        """For each output that is rarely not zero, how often it was. The others get infinity.

        For an event, the rarer of true and false counts.
        """
        evaluations = moments.n * self.evaluations_per_draw
        hits = moments.hits[moments.outputs]
        # A proposal may make an event certain, and yet the weights give the terms a spread.
        if self.self_normalized or not self.weighted:
            hits = jnp.where(self.values.are(bool), jnp.minimum(hits, evaluations - hits), hits)
        return jnp.where(hits < evaluations / _RARE, hits, jnp.inf)
