"""The tuning of HMC: its step size, the length of its trajectories, and its metric."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, nan_if_invalid
from jaxmc._core.pytree import select
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc.adaptation import Dial, Metric, Warmup

MOST_STEPS = 512
# The step size aims at a share of rejections. Divergences are too rare to steer by, so each one
# that occurs once the metric has settled cuts that share.
_MOST_REJECTED, _LEAST_REJECTED, _CUT = 0.15, 0.015, 0.6
_SETTLED = 0.35
_RECOVERY = 1.002  # of that share, at each step with no divergence
_WALL_SHARE = 0.3  # of trajectories may end outside the support before they are shortened
# A standard normal turns through this angle at most, and a quarter of it at least. Successive
# draws of it are then uncorrelated, and their squares nearly so.
_LONGEST_TURN = 0.85 * math.pi


class Launch(NamedTuple):
    """A trajectory of `steps` of one `size`, each of which scales the momentum by `damping`."""

    momentum: Array
    steps: Array
    size: Array
    damping: Any = 1


class Dynamics(NamedTuple):
    """`reach` shortens trajectories that leave the support. `rejected` is the share aimed at."""

    step_size: Dial
    reach: Dial
    rejected: Array
    metric: Metric

    @classmethod
    def of(cls, x: Array, dense: bool | None) -> Self:
        """What suits a standard normal, for positions like the columns of `x`."""
        metric = Metric.unit(x, dense=dense, gradients=True)
        metric = metric.with_spikes() if dense is None else metric
        return cls(*_dials_for_normal(x), jnp.array(_MOST_REJECTED, x.dtype), metric)

    def longest(self, progress: Any, fixed: Any, most: Any) -> tuple[Array, Array]:
        """The most steps and their size, given the user's `fixed` size and `most` steps."""
        size = self.step_size.value
        if fixed is not None:
            size = nan_if_invalid(fixed, POSITIVE.holds(fixed)).astype(size.dtype)
        elif most is not None:
            size *= self.reach.value
        if most is not None:
            return jnp.asarray(most, size.dtype), size
        length = _LONGEST_TURN * self.reach.value * jnp.sqrt(self.metric.variance)
        # Long trajectories are wasted until the metric is roughly right.
        cap = 4 * 2 ** (20 * jnp.minimum(progress, 1))
        return jnp.fmin(length / size, jnp.minimum(cap, MOST_STEPS)), size

    def length(self, stream: Bits, warmup: Warmup, fixed: Any, most: Any) -> tuple[Array, Array]:
        """The number of steps of this trajectory, and their size."""
        longest, size = self.longest(warmup.progress, fixed, most)
        share = 0.25 + 0.75 * stream.at(0).fork("length").uniform(size.dtype)
        steps = jnp.ceil(share * longest)
        if fixed is None:
            size *= share * longest / steps
        return steps.astype(jnp.int32), size.astype(share.dtype)

    def learned(
        self, warmup: Warmup, state: Any, info: Any, error: Array, outside: Array, wanted: Any
    ) -> Self:
        """After trajectories with this energy `error`, some of which end `outside` the support.

        `wanted` is the share of acceptances that the user has asked for, if any.
        """
        x, settled = columns(state.position), warmup.progress > _SETTLED
        # Chains that lag far behind would teach the scales of a place that holds no mass.
        behind = state.log_density < warmup.greatest(state.log_density) - lag(len(x))
        counts = ~behind | (warmup.mean(behind) > 0.5)
        rejected, walls, diverged = warmup.mean(
            jnp.stack([-jnp.expm1(-jnp.maximum(error, 0)), outside, info.divergent & counts])
        )
        if wanted is None:
            aim = self.rejected * _RECOVERY * _CUT ** (settled * jnp.minimum(16 * diverged, 1))
            aim = jnp.clip(aim, _LEAST_REJECTED, _MOST_REJECTED)
        else:
            aim = jnp.astype(1 - wanted, x.dtype)
        room = jnp.maximum(_MOST_REJECTED * (1 - rejected / aim), -1)
        dials = self.step_size.turned(room, most=2), self.reach.turned(_WALL_SHARE - walls, most=1)
        metric, changed = self.metric.learned(warmup, info.accepted & counts, x, state.memory)
        step_size, reach = select(changed & ~settled, _dials_for_normal(x), dials)
        return type(self)(step_size, reach, aim, metric)


def lag(size: int) -> float:
    """A gap in log density that chains in one mode, with so many dimensions, seldom show."""
    return 15 + 1.5 * size


def _dials_for_normal(x: Array) -> tuple[Dial, Dial]:
    return Dial.at(len(x) ** -0.25, x.dtype), Dial.at(1, x.dtype)
