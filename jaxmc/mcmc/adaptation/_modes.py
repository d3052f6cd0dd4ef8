"""Moves between modes. They break detailed balance, which warm-up does not need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc.adaptation import Metric, Warmup
from jaxmc.mcmc.adaptation._dynamics import MOST_STEPS, Launch, lag

# Shares of warm-up.
_RESCUES, _SCOUTS = (0.15, 0.25, 0.3, 0.4, 0.5, 0.6), (0.78, 0.82, 0.86, 0.9)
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


def scout_correction(warmup: Warmup, start: Any, end: Any, metric: Metric, usual: Array) -> Array:
    """A correction that accepts a scout only if it rests far away, on a peak that is not minor."""

    def at_another_mode() -> Array:
        shift = metric.whiten(columns(end.position) - columns(start.position))
        far = jnp.sum(shift**2, axis=0) > (36 + 2 * len(shift)) * metric.variance
        # A normal law's peak is half the dimension above its typical log density.
        high = end.log_density - start.log_density > len(shift) / 2 - 3
        # A scout that is still adrift in a long tail is well below those that rest on a peak.
        high &= end.log_density > warmup.greatest(end.log_density) - 5
        return jnp.where(far & high, 100.0, -jnp.inf).astype(shift.dtype)

    scouting = is_scouting(warmup)
    return usual if scouting is False else loops.cond(scouting, at_another_mode, lambda: usual)


def rescued(state: Any, warmup: Warmup, log_width: Callable[[Any], Any]) -> Any:
    """Chains stranded where the density is negligible, moved to where the best one is.

    A region 50 + 5d below the best would have to be 150 times wider in every direction to hold as
    much mass. Once the chains have settled, a smaller gap will do where the kernel can allow for
    the widths. While most chains lag early on, they are still on their way, and none is moved.
    """

    def moved() -> Any:
        best = jnp.argmax(jnp.where(warmup.real, state.log_density, -jnp.inf))
        leaders = warmup.devices.gather(jax.tree.map(lambda x: x[..., best, None], state))
        leader = jax.tree.map(lambda x: x[jnp.argmax(leaders.log_density)], leaders)
        size, gap = len(columns(state.position)), leader.log_density - state.log_density
        stranded = gap > 50 + 5 * size
        if (width := log_width(state)) is not None:
            wider = jnp.maximum(width - log_width(leader), 0)
            stranded |= (gap - wider > lag(size)) & (warmup.progress > 0.2)
        arriving = (warmup.mean(stranded) > 0.75) & (warmup.progress <= 0.2)
        return select(stranded & ~arriving, leader, state)

    due = state.log_density is not None and warmup.reaches(_RESCUES)
    return state if due is False else loops.cond(due, moved, lambda: state)
