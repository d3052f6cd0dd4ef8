"""Hamiltonian Monte Carlo that follows the normal part of the target exactly.

The gradient of the remainder acts between rotations about a fitted normal law (Shahbaba, Lan,
Johnson and Neal, "Split Hamiltonian Monte Carlo", 2014). A nearly normal target then takes one
gradient for each independent draw. For any other the angle shrinks, and this becomes the leapfrog.
The integrator is in `_split_integrator.py`, and the fit in `_split_hmc_adapter.py`.

A particle that the fit misses may be in a mode that the pilot lacks, where the tuned angle would
leave it stuck to die out. Such outliers take further moves, of small angles. These are rejected if
they end where the fit is good, and so they leave the target unchanged.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._backend import loops
from jaxmc._backend.compaction import at_slots, update_marked
from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc.mcmc import Info, Kernel, State, Target, Warmup, columns, state_with_gradient
from jaxmc.particles.kernels._rotation import draw_normals
from jaxmc.particles.kernels._split_hmc_adapter import SplitHMCAdapter
from jaxmc.particles.kernels._split_integrator import FittedNormal, SplitPoint, integrate

# These constants are choices. Outliers are few, so they can afford several moves of several steps.
_OUTLIER_MOVES = 4
_OUTLIER_STEPS = 5
_OUTLIER_BATCHES = 128  # each batch of outliers has room for one particle in so many
# The width of their mode is unknown. So their angles are spread in log over this range, from this
# share of the tuned one upwards.
_OUTLIER_ANGLE_RANGE = 7.0
_LEAST_OUTLIER_ANGLE = 0.08


class SplitHMC(Kernel):
    """The default kernel of `smc`."""

    continuous = True

    def init_batch(self, position: Tree, target: Target) -> State:
        return state_with_gradient(position, target)

    def init_tuning(self, position: Tree) -> SplitHMCAdapter:
        return SplitHMCAdapter.init(columns(position))

    def step_batch(
        self, stream: Bits, state: State, tuning: SplitHMCAdapter, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        # The first step of each warm-up fits the normal law, and all of them tune the angle.
        tuning = warmup.learn(tuning, lambda: tuning.fit(state), unless=warmup.step > 0)
        angle, num_steps = tuning.draw_trajectory(stream)
        proposal, correction = self._propose(stream, state, tuning.normal, angle, num_steps, target)
        state, info = self.accept(stream, state, proposal, correction)
        state = self._move_outliers(stream.fork("careful"), state, tuning, target)
        return state, warmup.learn(tuning, lambda: tuning.update(warmup, info.accepted)), info

    def _propose(
        self,
        stream: Bits,
        state: State,
        normal: FittedNormal,
        angle: Array,
        num_steps: ArrayLike,
        target: Target,
    ) -> tuple[State, Array]:
        """The end of each particle's trajectory, and the kinetic energy that it lost on the way."""
        y = normal.standardize(state.position)
        start = SplitPoint(state=state, y=y, velocity=draw_normals(stream, like=y))
        state_at = functools.partial(self.init_batch, target=target)
        end = integrate(state_at, normal, start, angle, num_steps)
        return end.state, jnp.sum(start.velocity**2 - end.velocity**2, 0) / 2

    def _move_outliers(
        self, stream: Bits, state: State, tuning: SplitHMCAdapter, target: Target
    ) -> State:
        def move_batch(slots: Array, outliers: State) -> State:
            # Each keeps its own addresses, so its moves do not depend on who else is an outlier.
            addresses = jax.tree.map(lambda x: at_slots(x, stream.shape, slots), stream)

            def move(turn: Array, outliers: State) -> State:
                return self._move_outliers_once(addresses.fork(turn), outliers, tuning, target)

            return loops.fori_loop(np.int32(0), np.int32(_OUTLIER_MOVES), move, outliers)

        capacity = -(-stream.shape[0] // _OUTLIER_BATCHES)
        return update_marked(state, tuning.is_outlier(state), move_batch, capacity)

    def _move_outliers_once(
        self, stream: Bits, state: State, tuning: SplitHMCAdapter, target: Target
    ) -> State:
        least = _LEAST_OUTLIER_ANGLE * tuning.angle.value
        angle = least * _OUTLIER_ANGLE_RANGE ** stream.fork("angle").uniform(least.dtype)
        end, correction = self._propose(stream, state, tuning.normal, angle, _OUTLIER_STEPS, target)
        # From where the fit is good, the reverse move would never be tried.
        correction = jnp.where(tuning.is_outlier(end), correction, -jnp.inf)
        state, _ = self.accept(stream, state, end, correction)
        return state
