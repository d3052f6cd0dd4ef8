"""Moves between modes. They break detailed balance, which warm-up does not need."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc.adaptation import Metric, Warmup
from jaxmc.mcmc.adaptation._dynamics import MOST_STEPS, Launch

_RESCUES, _SCOUTS = (0.15, 0.25, 0.4), (0.78, 0.82, 0.86, 0.9)  # shares of warm-up
_SLOWEST, _FASTEST = 5.0, 500.0
_SCOUT_TIME, _FRICTION = 20.0, 0.7


def is_scouting(warmup: Warmup) -> Any:
    """Whether HMC now flings each chain far away, to be slowed by friction until it rests."""
    return warmup.reaches(_SCOUTS)


def flung(scouting: Any, stream: Bits, launch: Launch) -> Launch:
    """A scout's launch. The golden ratio spreads the logs of the chains' speeds evenly."""
    if scouting is False:
        return launch
    momentum, steps, size, _ = launch
    speeds = _SLOWEST * (_FASTEST / _SLOWEST) ** ((stream.draw * jnp.uint32(0x9E3779B9)) * 2.0**-32)
    momentum *= jnp.where(scouting, speeds.astype(momentum.dtype), 1)
    steps = jnp.where(scouting, jnp.fmin(_SCOUT_TIME / size, MOST_STEPS), steps).astype(int)
    return Launch(momentum, steps, size, jnp.where(scouting, 1 - _FRICTION * size / 2, 1) ** 2)


def scout_correction(scouting: Any, start: Any, end: Any, metric: Metric, usual: Array) -> Array:
    """A correction that accepts a scout only if it rests far away, on a peak that is not minor."""

    def at_another_mode() -> Array:
        shift = metric.whiten(columns(end.position) - columns(start.position))
        far = jnp.sum(shift**2, axis=0) > (36 + 2 * len(shift)) * metric.variance
        # A normal law's peak is half the dimension above its typical log density.
        high = end.log_density - start.log_density > len(shift) / 2 - 3
        return jnp.where(far & high, 100.0, -jnp.inf).astype(shift.dtype)

    return usual if scouting is False else loops.cond(scouting, at_another_mode, lambda: usual)


def rescued(state: Any, warmup: Warmup) -> Any:
    """Chains stranded where the density is negligible, moved to where the best one is.

    A region so far below the best would have to be 150 times wider in every direction to hold
    as much mass. While most chains lag, they are still on their way, and none is moved.
    """

    def moved() -> Any:
        best = jnp.argmax(jnp.where(warmup.real, state.log_density, -jnp.inf))
        leaders = warmup.devices.gather(jax.tree.map(lambda x: x[..., best, None], state))
        leader = jax.tree.map(lambda x: x[jnp.argmax(leaders.log_density)], leaders)
        margin = 50 + 5 * len(columns(state.position))
        stranded = state.log_density < leader.log_density - margin
        return select(stranded & (warmup.mean(stranded) <= 0.75), leader, state)

    due = state.log_density is not None and warmup.reaches(_RESCUES)
    return state if due is False else loops.cond(due, moved, lambda: state)
