"""Tuning a random walk: its metric, and a scale that gives the best rate of acceptance.

The constants are those that are best for a normal target (Gelman, Roberts and Gilks, "Efficient
Metropolis jumping rules", 1996; Roberts, Gelman and Gilks, 1997).
"""

import math
from typing import NamedTuple, Self

from jax import Array

from jaxmc._core.pytree import select
from jaxmc.mcmc.adaptation._metric_adapter import MetricAdapter
from jaxmc.mcmc.adaptation._robbins_monro import RobbinsMonro
from jaxmc.mcmc.adaptation._warmup import Warmup

_BEST_SCALE = 2.38  # over the root of the dimension
# The best rate is 0.234 in many dimensions, and 0.44 in one. Between them, the excess is taken to
# fall as one over the dimension.
_BEST_ACCEPTANCE = 0.234
_EXCESS_IN_ONE_DIMENSION = 0.206


class RandomWalkAdapter(NamedTuple):
    """The `scale` of a jump in the standard coordinates of the metric."""

    scale: RobbinsMonro
    metric_adapter: MetricAdapter

    @classmethod
    def init(cls, positions: Array) -> Self:
        """What suits a standard normal, for positions like these columns."""
        return cls(scale=_initial_scale(positions), metric_adapter=MetricAdapter.init(positions))

    def update(self, warmup: Warmup, positions: Array, accepted: Array) -> Self:
        """Learn from a transition to these `positions`."""
        target_acceptance = _BEST_ACCEPTANCE + _EXCESS_IN_ONE_DIMENSION / len(positions)
        scale = self.scale.update(warmup.mean(accepted) - target_acceptance)
        metric_adapter, has_new_metric = self.metric_adapter.update(
            warmup, positions, has_moved=accepted
        )
        # A new metric has taken up whatever the scale was making up for.
        scale = select(has_new_metric, _initial_scale(positions), scale)
        return self._replace(scale=scale, metric_adapter=metric_adapter)


def _initial_scale(positions: Array) -> RobbinsMonro:
    return RobbinsMonro.init(_BEST_SCALE / math.sqrt(len(positions)), positions.dtype)
