"""The tuning of HMC: its step size, the length of its trajectories, and its metric."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, poison
from jaxmc._core.pytree import saved_as, select
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc.adaptation import Dial, Metric, Warmup

MOST_STEPS = 512
# The step size aims at a share of rejections. Divergences are too rare to steer by, so each one
# that occurs once the metric has settled cuts that share.
_MOST_REJECTED, _LEAST_REJECTED, _CUT = 0.15, 0.015, 0.6
_SETTLED = 0.35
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


@saved_as("step_size", "reach", "rejected", "metric")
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
        return cls(*_dials_for_normal(x), jnp.array(_MOST_REJECTED, x.dtype), metric)

    def length(self, stream: Bits, warmup: Warmup, fixed: Any, most: Any) -> tuple[Array, Array]:
        """The number of steps and their size, given the user's `fixed` size and `most` steps."""
        size = self.step_size.value
        share = 0.25 + 0.75 * stream.at(0).fork("length").uniform(size.dtype)
        if fixed is not None:
            size = poison(fixed, POSITIVE.holds(fixed)).astype(size.dtype)
        elif most is not None:
            size *= self.reach.value
        if most is None:
            length = _LONGEST_TURN * self.reach.value * jnp.sqrt(self.metric.variance)
            # Long trajectories are wasted until the metric is roughly right.
            cap = 4 * 2 ** (20 * jnp.minimum(warmup.progress, 1))
            longest = jnp.fmin(length / size, jnp.minimum(cap, MOST_STEPS))
        else:
            longest = jnp.asarray(most, size.dtype)
        steps = jnp.ceil(share * longest)
        if fixed is None:
            size *= share * longest / steps
        return steps.astype(jnp.int32), size.astype(share.dtype)

    def learned(self, warmup: Warmup, state: Any, info: Any, error: Array, outside: Array) -> Self:
        """After trajectories with this energy `error`, some of which end `outside` the support."""
        rejected, walls, diverged = warmup.mean(
            jnp.stack([-jnp.expm1(-jnp.maximum(error, 0)), outside, info.divergent])
        )
        x, settled = columns(state.position), warmup.progress > _SETTLED
        aim = self.rejected * _CUT ** (settled * jnp.minimum(16 * diverged, 1))
        aim = jnp.maximum(aim, _LEAST_REJECTED)
        room = jnp.maximum(_MOST_REJECTED * (1 - rejected / aim), -1)
        dials = self.step_size.turned(room, most=2), self.reach.turned(_WALL_SHARE - walls, most=1)
        metric, changed = self.metric.learned(warmup, info.accepted, x, state.memory)
        step_size, reach = select(changed & ~settled, _dials_for_normal(x), dials)
        return type(self)(step_size, reach, aim, metric)


def _dials_for_normal(x: Array) -> tuple[Dial, Dial]:
    return Dial.at(len(x) ** -0.25, x.dtype), Dial.at(1, x.dtype)
