"""The integrator of split HMC.

The log density is split into that of a fitted normal law and a remainder. In that law's standard
coordinates, its part of the motion is a rotation of the position and the velocity, which is done
exactly. The gradient of the remainder kicks the velocity before and after each rotation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._backend import fusion, loops
from jaxmc._core.types import Tree
from jaxmc.mcmc import Metric, State, columns, from_columns


class FittedNormal(NamedTuple):
    """A normal law: its `centre` as a column, and a `metric` whose L Lᵀ is its covariance."""

    centre: Array
    metric: Metric

    def standardize(self, position: Tree) -> Array:
        return self.metric.whiten(columns(position) - self.centre)

    def log_ratio(self, state: State) -> Array:
        """The remainder: the log of the target's density over this law's, up to a constant."""
        y = self.standardize(state.position)
        return state.log_density.astype(y.dtype) + jnp.sum(y**2, 0) / 2


class SplitPoint(NamedTuple):
    """A state, and its position and velocity in the fitted law's standard coordinates."""

    state: State
    y: Array
    velocity: Array


def integrate(
    state_at: Callable[[Tree], State],
    normal: FittedNormal,
    start: SplitPoint,
    angle: Array,
    num_steps: ArrayLike,
) -> SplitPoint:
    """Each particle after `num_steps` rotations by its own `angle`.

    `state_at` gives the gradient as a state's `memory`.
    """
    # They are computed once here, or XLA would compute them again for each coordinate.
    cos, sin = fusion.materialize_pair(lambda: (jnp.cos(angle), jnp.sin(angle)))
    half_step = sin / (1 + cos)  # tan(angle / 2), with which a constant force is followed exactly

    def half_kick(state: State, y: Array) -> Array:
        # The gradient of the normal part is -y.
        return half_step * (normal.metric.multiply_transposed(state.memory) + y)

    def step(_: Array, point: SplitPoint) -> SplitPoint:
        kicked = point.velocity + half_kick(point.state, point.y)
        y = cos * point.y + sin * kicked
        velocity = cos * kicked - sin * point.y
        position = normal.centre + normal.metric.multiply(y)
        state = state_at(from_columns(position, point.state.position))
        return SplitPoint(state=state, y=y, velocity=velocity + half_kick(state, y))

    return loops.fori_loop(np.int32(0), jnp.int32(num_steps), step, start)
