"""Tuning HMC: its step size, the length of its trajectories, and its metric.

The step size is tuned until a target share of trajectories is rejected. Divergences are too rare
to steer by, so each one lowers that target instead. The length follows from the target's widest
direction under the metric, and is cut back while many trajectories end outside the support.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, nan_if_invalid
from jaxmc._core.pytree import select
from jaxmc.mcmc._leapfrog import PhasePoint, TrajectoryParameters
from jaxmc.mcmc._metrics import kinetic_energy
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc.adaptation._metric_adapter import MetricAdapter
from jaxmc.mcmc.adaptation._robbins_monro import RobbinsMonro
from jaxmc.mcmc.adaptation._stuck_chains import unusual_gap
from jaxmc.mcmc.adaptation._warmup import Warmup

# These constants are choices, for the reasons given.
MOST_STEPS = 512  # caps the cost of a trajectory, when the metric cannot fit the target
_MOST_STEP_SIZE = 2  # beyond it, the leapfrog is unstable on a standard normal
_METRIC_SETTLED = 0.35  # the share of warm-up after which windows change the metric little

# The target share of rejections starts at the first of these, and may fall to the second.
_MOST_REJECTED = 0.15
_LEAST_REJECTED = 0.015
_CUT = 0.6  # multiplies it after a step in which at least one chain in `_CHAINS_PER_CUT` diverged
_CHAINS_PER_CUT = 16  # the default on a CPU, so that more chains do not cut it faster
_RECOVERY = 1.002  # multiplies it at every step, which undoes a cut in about 250 steps

_MOST_OUTSIDE = 0.3  # the share of trajectories that may end outside the support

# A standard normal turns through this angle at most, and a quarter of it at least. Successive
# draws of it are then uncorrelated, and their squares nearly so.
_LONGEST_TURN = 0.85 * math.pi
_SHORTEST_SHARE = 0.25

# Long trajectories are wasted until the metric is roughly right. So a cap on their steps starts
# low, and doubles often enough to reach `MOST_STEPS` as the metric settles.
_FIRST_CAP = 4
_CAP_DOUBLINGS = 20  # in the whole of warm-up


class HMCAdapter(NamedTuple):
    """What HMC learns.

    Attributes:
        step_size: in the metric's standard coordinates. It is an upper bound, since each
            trajectory shrinks it to fit a whole number of steps.
        length_scale: at most 1. It shortens trajectories that leave the support.
        target_rejection: the share of rejections that the step size aims at.
        metric_adapter: holds the metric.
    """

    step_size: RobbinsMonro
    length_scale: RobbinsMonro
    target_rejection: Array
    metric_adapter: MetricAdapter

    @classmethod
    def init(cls, positions: Array, *, dense: bool | None) -> Self:
        """What suits a standard normal, for positions like these columns."""
        return cls(
            step_size=_initial_step_size(positions),
            length_scale=RobbinsMonro.init(1, positions.dtype),
            target_rejection=jnp.array(_MOST_REJECTED, positions.dtype),
            metric_adapter=MetricAdapter.init(
                positions, dense=dense, uses_gradients=True, allows_low_rank=True
            ),
        )

    def longest_trajectory(
        self, progress: ArrayLike, *, fixed_size: Array | None, fixed_steps: int | None
    ) -> tuple[Array, Array]:
        """Its number of steps, as a float, and their size. The user may have fixed either.

        A `progress` of 1 or more says that warm-up is over.
        """
        step_size = self.step_size.value
        dtype = step_size.dtype
        if fixed_size is not None:
            step_size = nan_if_invalid(fixed_size, POSITIVE.holds(fixed_size)).astype(dtype)
        elif fixed_steps is not None:
            step_size *= self.length_scale.value  # the only way left to shorten a trajectory
        if fixed_steps is not None:
            return jnp.asarray(fixed_steps, dtype), step_size

        widest_deviation = jnp.sqrt(self.metric_adapter.widest_variance)
        length = _LONGEST_TURN * self.length_scale.value * widest_deviation
        cap = _FIRST_CAP * 2 ** (_CAP_DOUBLINGS * jnp.minimum(progress, 1))
        return jnp.fmin(length / step_size, jnp.minimum(cap, MOST_STEPS)), step_size

    def draw_trajectory(
        self, stream: Bits, warmup: Warmup, *, fixed_size: Array | None, fixed_steps: int | None
    ) -> TrajectoryParameters:
        """A random share of the longest trajectory, since a fixed length could be a period."""
        most_steps, step_size = self.longest_trajectory(
            warmup.progress, fixed_size=fixed_size, fixed_steps=fixed_steps
        )
        # All chains read the first one's address, so they share a length on every device.
        uniform = stream.at(0).fork("length").uniform(step_size.dtype)
        share = _SHORTEST_SHARE + (1 - _SHORTEST_SHARE) * uniform
        exact_steps = share * most_steps
        num_steps = jnp.ceil(exact_steps)
        if fixed_size is None:
            step_size *= exact_steps / num_steps  # so that rounding up does not add to the length
        return TrajectoryParameters(
            num_steps=num_steps.astype(jnp.int32), step_size=step_size.astype(share.dtype)
        )

    def update(
        self,
        warmup: Warmup,
        state: State,
        info: Info,
        proposal: PhasePoint,
        *,
        fixed_acceptance: Array | None,
    ) -> Self:
        """Learn from a transition to `state`, whose trajectory ended at `proposal`."""
        positions = columns(state.position)
        is_settled = warmup.progress > _METRIC_SETTLED
        is_typical = _is_typical(warmup, state.log_density, len(positions))

        # The chance of a rejection is less noisy than the event. It is read from the energy's
        # error and not from `info`, since leaving the support is no reason for a smaller step.
        rejection_chance = -jnp.expm1(-jnp.maximum(proposal.energy_error, 0))
        has_energy = jnp.isfinite(proposal.state.log_density + kinetic_energy(proposal.momentum))
        is_outside = ~has_energy & ~info.divergent
        # Stacked, the three means cross the devices in one message.
        rejected, outside, diverged = warmup.mean(
            jnp.stack([rejection_chance, is_outside, info.divergent & is_typical])
        )

        if fixed_acceptance is None:
            target_rejection = self._next_target(diverged, is_settled)
        else:
            target_rejection = jnp.astype(1 - fixed_acceptance, positions.dtype)
        # At the first target, the error is simply target - rejected. Scaled like this, a smaller
        # target is found as quickly.
        error = jnp.maximum(_MOST_REJECTED * (1 - rejected / target_rejection), -1)
        step_size = self.step_size.update(error, most=_MOST_STEP_SIZE)
        length_scale = self.length_scale.update(_MOST_OUTSIDE - outside, most=1)

        metric_adapter, has_new_metric = self.metric_adapter.update(
            warmup, positions, state.memory, has_moved=info.accepted & is_typical
        )
        # An early window may change the metric by decades, and what suited the old one is no guide.
        restarts = has_new_metric & ~is_settled
        return self._replace(
            step_size=select(restarts, _initial_step_size(positions), step_size),
            length_scale=select(restarts, RobbinsMonro.init(1, positions.dtype), length_scale),
            target_rejection=target_rejection,
            metric_adapter=metric_adapter,
        )

    def _next_target(self, diverged: Array, is_settled: Array) -> Array:
        """The target share of rejections, after a step in which this share of chains diverged."""
        # Before the metric has settled, a divergence says little about the target.
        cuts = is_settled.astype(diverged.dtype) * jnp.minimum(_CHAINS_PER_CUT * diverged, 1)
        target = self.target_rejection * _RECOVERY * _CUT**cuts
        return jnp.clip(target, _LEAST_REJECTED, _MOST_REJECTED)


def _initial_step_size(positions: Array) -> RobbinsMonro:
    """The best step in d dimensions shrinks as d^(-1/4) (Beskos et al., 2013)."""
    return RobbinsMonro.init(len(positions) ** -0.25, positions.dtype)


def _is_typical(warmup: Warmup, log_density: Array, size: int) -> Array:
    """The chains to learn from. One that lags far behind is in a place that holds no mass."""
    is_behind = log_density < warmup.max(log_density) - unusual_gap(size)
    # If most chains lag, it is the leader that is unusual.
    return ~is_behind | (warmup.mean(is_behind) > 0.5)
