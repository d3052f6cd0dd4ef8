"""Spacing the rungs of parallel tempering.

The gap between the logs of each two neighbouring inverse temperatures is tuned until a target
share of their swaps succeed (Miasojedow, Moulines and Vihola, "An adaptive parallel tempering
algorithm", 2013).
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import Tree
from jaxmc.mcmc.adaptation._robbins_monro import RobbinsMonro
from jaxmc.mcmc.adaptation._warmup import Warmup

# These constants are choices, for the reasons given.
_SWAP_RATE = 0.5  # a position then crosses a gap at every second try
# Over the root of the dimension, as which the spread of a normal law's log density grows.
_FIRST_GAP = 1.5
# A flat density accepts every swap, and would otherwise drive the powers to 0.
_WIDEST_GAP = math.log(10)
_LEAST_POWER = 1e-6


class LadderAdapter(NamedTuple):
    """The `gaps` between the rungs, and the tuning of each of the `replicas`, on a leading axis."""

    gaps: RobbinsMonro
    replicas: Tree

    @classmethod
    def init(cls, replicas: Tree, *, rungs: int, size: int) -> Self:
        gaps = jnp.full(rungs - 1, _FIRST_GAP / math.sqrt(size))
        return cls(gaps=RobbinsMonro.init(gaps, jnp.float32), replicas=replicas)

    @property
    def inverse_temperatures(self) -> Array:
        """Of each rung, from 1 down."""
        logs = -jnp.cumulative_sum(self.gaps.value, include_initial=True)
        return jnp.maximum(jnp.exp(logs), _LEAST_POWER)

    def update(self, warmup: Warmup, replicas: Tree, swap_log_ratios: Array) -> Self:
        """With the new tuning of the `replicas`, and during warm-up with new gaps."""

        def update_gaps() -> RobbinsMonro:
            chances = jnp.nan_to_num(jnp.exp(jnp.minimum(swap_log_ratios, 0)))
            # The error is halved, since a change in one gap moves all the hotter rungs.
            error = (warmup.mean(chances) - _SWAP_RATE) / 2
            return self.gaps.update(error, most=_WIDEST_GAP)

        return self._replace(gaps=warmup.learn(self.gaps, update_gaps), replicas=replicas)
