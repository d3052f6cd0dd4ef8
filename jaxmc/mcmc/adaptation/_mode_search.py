"""HMC's search for distant modes, which makes the chains disagree if there is one.

At a few steps of warm-up, each chain gets a momentum that carries it far away, and friction slows
it until it rests on a peak. It stays there only if the peak is distant and not minor. This breaks
detailed balance, which warm-up does not need.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc.mcmc._leapfrog import TrajectoryParameters
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc._state import State
from jaxmc.mcmc.adaptation._hmc_adapter import MOST_STEPS
from jaxmc.mcmc.adaptation._metric_adapter import MetricAdapter
from jaxmc.mcmc.adaptation._warmup import Warmup

# These constants are choices, for the reasons given. Speeds and times are in standard coordinates.
# The searches follow the metric's last window, so that a second mode does not widen the metric.
_SEARCHES = (0.78, 0.82, 0.86, 0.9)
# Two decades of speeds, since the distance to another mode is unknown.
_SLOWEST = 5.0
_FASTEST = 500.0
# In a standard normal, a swing shrinks by exp(-friction × time / 2). That is a factor of 1,100,
# which brings even the fastest chain to rest.
_DURATION = 20.0
_FRICTION = 0.7
_GOLDEN_RATIO = 0x9E3779B9  # its fractional part, times 2^32

# Two draws of one standard normal are √(2d) apart. A distant peak is further, by this margin.
_DISTANCE_MARGIN = 6
_MINOR_PEAK = 3  # a peak that is lower by this much, in log density, has a twentieth of the mass
_ADRIFT = 5  # a chain that is this far below the best has not come to rest
_CERTAIN = 100.0  # a log ratio that is always accepted. The test would reject +inf as invalid.


def is_searching(warmup: Warmup) -> Any:
    return warmup.reaches(_SEARCHES)


def search_parameters(
    warmup: Warmup, stream: Bits, usual: TrajectoryParameters
) -> TrajectoryParameters:
    """The parameters of a search if this step is one, and otherwise the `usual` ones."""
    searching = is_searching(warmup)
    step_size = usual.step_size
    # Multiples of the golden ratio spread the logs of the speeds evenly, for any number of chains.
    spread = (stream.draw * jnp.uint32(_GOLDEN_RATIO)) * 2.0**-32
    speeds = _SLOWEST * (_FASTEST / _SLOWEST) ** spread
    num_steps = jnp.fmin(_DURATION / step_size, MOST_STEPS)
    half_step_damping = 1 - _FRICTION * step_size / 2
    return TrajectoryParameters(
        num_steps=jnp.where(searching, num_steps, usual.num_steps).astype(int),
        step_size=step_size,
        momentum_scale=jnp.where(searching, speeds.astype(step_size.dtype), 1),
        damping=jnp.where(searching, half_step_damping, 1) ** 2,
    )


def search_correction(
    warmup: Warmup, adapter: MetricAdapter, start: State, end: State, usual: Array
) -> Array:
    """The accept test's correction: the `usual` one, unless this step is a search."""

    def accept_only_other_modes() -> Array:
        shift = adapter.metric.whiten(columns(end.position) - columns(start.position))
        size = len(shift)
        far_squared = (_DISTANCE_MARGIN**2 + 2 * size) * adapter.widest_variance
        is_far = jnp.sum(shift**2, axis=0) > far_squared
        # A normal law's peak is half the dimension above its typical log density.
        is_major = end.log_density - start.log_density > size / 2 - _MINOR_PEAK
        is_at_rest = end.log_density > warmup.max(end.log_density) - _ADRIFT
        return jnp.where(is_far & (is_major & is_at_rest), _CERTAIN, -jnp.inf).astype(shift.dtype)

    return loops.cond(is_searching(warmup), accept_only_other_modes, lambda: usual)
