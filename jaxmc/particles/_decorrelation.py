"""Telling when particles have moved enough.

Resampling leaves copies of the same particles, and moves must pull them apart. The monitor follows
Kendall's rank correlation between some features of the particles now and before they moved. Ranks
serve heavy tails and integers alike. Each particle is compared with one fixed partner, so the
estimate needs no sort.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

# These constants are choices, for the reasons given.
_MOST_MOVES = 256  # caps the cost of a stage
_ENOUGH = 0.75  # which leaves a Kendall's tau of 0.25
_LEAST_UNTIED = 0.05  # a feature with fewer pairs that differ has too noisy a tau
# No number of moves takes a particle out of a separate mode, so the distance may level off. It has
# if doubling the moves makes it grow by less than this, where a diffusion would give √2.
_LEAST_GROWTH = 1.1
_LEAST_PROGRESS = 1.5  # moves × distance, below which the particles have hardly begun to move


class DecorrelationMonitor(NamedTuple):
    """Features are the rows of a matrix that has a column for each particle.

    Attributes:
        first_order: the `_pair_order` of the features before any move.
        distance: one less the tau of the slowest feature: 0 at first, and 1 for independence.
        earlier_distance: what that was when the number of moves was last a power of two.
        is_done: whether more moves would be wasted.
    """

    first_order: Array
    distance: Array
    earlier_distance: Array
    is_done: Array

    @classmethod
    def init(cls, features: Array) -> Self:
        return cls(
            first_order=_pair_order(features),
            distance=jnp.float32(0),
            earlier_distance=jnp.float32(0),
            is_done=jnp.array(False),
        )

    def update(self, features: Array, moves: Array) -> Self:
        """With the `features` after so many `moves`."""
        untied = jnp.abs(self.first_order).mean(-1)
        tau = jnp.mean(self.first_order * _pair_order(features), -1) / untied
        distance = 1 - jnp.max(tau, where=untied >= _LEAST_UNTIED, initial=0)

        is_power_of_two = (moves & (moves - 1)) == 0
        has_stalled = distance <= _LEAST_GROWTH * self.earlier_distance
        has_levelled_off = is_power_of_two & has_stalled & (moves * distance >= _LEAST_PROGRESS)
        return self._replace(
            distance=distance,
            earlier_distance=jnp.where(is_power_of_two, distance, self.earlier_distance),
            is_done=(distance >= _ENOUGH) | has_levelled_off | (moves >= _MOST_MOVES),
        )


def _pair_order(features: Array) -> Array:
    """1 where a particle is above its partner, -1 where it is below, and 0 for a tie."""
    # Copies of one parent are neighbours, so the partner is a third of the population away.
    partner = jnp.roll(features, features.shape[-1] // 3, -1)
    return jnp.float32(features > partner) - jnp.float32(features < partner)
