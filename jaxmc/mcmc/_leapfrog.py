"""The leapfrog integrator of Hamilton's equations.

Each step kicks the momentum by half a step of the gradient, moves the position a whole step along
the momentum, and kicks again. The map is reversible and keeps volumes, so a Metropolis test on the
energy makes it exact (Neal, "MCMC using Hamiltonian dynamics", 2011). Between two steps, the two
half kicks use the same gradient and are taken as one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._backend.blocked_loops import repeat
from jaxmc._core.types import Tree
from jaxmc.mcmc._metrics import Metric, kinetic_energy
from jaxmc.mcmc._positions import columns, from_columns
from jaxmc.mcmc._state import State

# An energy error that no stable trajectory makes. Hoffman and Gelman (2014) use the same value.
_DIVERGENCE = 1000.0


class TrajectoryParameters(NamedTuple):
    """How to integrate.

    Attributes:
        num_steps: the number of leapfrog steps, which all chains share.
        step_size: their size.
        momentum_scale: multiplies each chain's first momentum.
        damping: multiplies the momentum at each step.

    The last two differ from 1 only in warm-up's search for modes.
    """

    num_steps: Array
    step_size: Array
    momentum_scale: Array | int = 1
    damping: Array | int = 1


class PhasePoint(NamedTuple):
    """A point of a trajectory.

    Attributes:
        state: the position, with its log density and its gradient.
        momentum: in the metric's standard coordinates.
        energy_error: the energy less that at the start. It is the last one from inside the
            support, or the first one that showed a divergence.
    """

    state: State
    momentum: Array
    energy_error: Array

    @property
    def is_divergent(self) -> Array:
        return self.energy_error > _DIVERGENCE


def integrate(
    state_at: Callable[[Tree], State],
    metric: Metric,
    start: State,
    momentum: Array,
    parameters: TrajectoryParameters,
) -> PhasePoint:
    """The end of each chain's trajectory. `state_at` gives the gradient as a state's `memory`.

    Another integrator must also apply `parameters.damping`, on which the search for modes rests,
    and give the `energy_error`, which tunes the step size. Two other places assume the leapfrog:
    `transition` counts one gradient for each step, and `_hmc_adapter.py` has its first and its
    greatest step size.
    """
    step_size = parameters.step_size
    initial_kinetic = kinetic_energy(momentum)

    def half_kick(state: State) -> Array:
        return step_size / 2 * metric.multiply_transposed(state.memory)

    def step(point: PhasePoint) -> PhasePoint:
        # Inside the loop, the momentum is half a step ahead of the position.
        position = columns(point.state.position) + step_size * metric.multiply(point.momentum)
        state = state_at(from_columns(position, start.position))
        kick = half_kick(state)

        potential_change = start.log_density - state.log_density
        kinetic_change = kinetic_energy(point.momentum + kick) - initial_kinetic
        # `fmin` turns NaN into inf, so that a gradient that is NaN counts as a divergence.
        error = jnp.fmin(potential_change + kinetic_change, jnp.inf).astype(position.dtype)
        # Leaving the support is no fault of the step size, and a divergence stays one.
        keeps_error = ~jnp.isfinite(state.log_density) | point.is_divergent
        return PhasePoint(
            state=state,
            momentum=parameters.damping * (point.momentum + 2 * kick),
            energy_error=jnp.where(keeps_error, point.energy_error, error),
        )

    first = PhasePoint(
        state=start,
        momentum=momentum + half_kick(start),
        energy_error=jnp.zeros_like(initial_kinetic),
    )
    last = repeat(step, parameters.num_steps, first)
    # The last step took the first half kick of a next one.
    return last._replace(momentum=last.momentum - half_kick(last.state))
