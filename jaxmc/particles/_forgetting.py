"""How many moves it takes particles to forget where they were."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

_MOST_MOVES = 256
_ENOUGH = 0.75  # Kendall's tau of 0.25
_LEAST_GROWTH = 1.1  # as the moves double; a diffusion gives √2
_LEAST_UNTIED = 0.05


class Forgetting(NamedTuple):
    """One less Kendall's tau, between the particles' features now and before they moved.

    Ranks serve heavy tails and integers alike. `distance` is that of the slowest feature: 0 at
    first, and 1 once all is forgotten. `halfway` is what it was at the last power of two.
    """

    origin: Array
    distance: Array
    halfway: Array
    settled: Array

    @classmethod
    def starting_at(cls, features: Array) -> Self:
        """For a matrix with a column for each particle."""
        return cls(_order(features), jnp.float32(0), jnp.float32(0), jnp.array(False))

    def after(self, moves: Array, features: Array) -> Self:
        untied = jnp.abs(self.origin).mean(-1)
        tau = jnp.mean(self.origin * _order(features), -1) / untied
        distance = 1 - jnp.max(tau, where=untied >= _LEAST_UNTIED, initial=0)
        # No number of moves takes a particle out of a separate mode, so the distance levels off.
        doubled = moves & (moves - 1) == 0
        level = doubled & (distance <= _LEAST_GROWTH * self.halfway) & (moves * distance >= 1.5)
        settled = (distance >= _ENOUGH) | level | (moves >= _MOST_MOVES)
        return type(self)(
            self.origin, distance, jnp.where(doubled, distance, self.halfway), settled
        )


def _order(features: Array) -> Array:
    """Whether each particle is above or below a partner, far enough along to be no relative."""
    partner = jnp.roll(features, features.shape[-1] // 3, -1)
    return jnp.float32(features > partner) - jnp.float32(features < partner)
