"""Resetting chains that are stuck where the density is negligible.

At a few steps of warm-up, each chain whose log density is far below the best is moved to where the
best one is. A lower peak may hold as much mass if it is wider, so the gap must be large. This
breaks detailed balance, which warm-up does not need.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc._state import State
from jaxmc.mcmc.adaptation._warmup import Warmup

# These constants are choices. Times are shares of warm-up.
_RESETS = (0.15, 0.25, 0.3, 0.4, 0.5, 0.6)  # all before the metric's last window ends
# Until this time, if more than this share of the chains lag, they are still on their way.
_ARRIVAL = 0.2
_MOST_LAGGING = 0.75


def unusual_gap(size: int) -> float:
    """A gap in log density that chains in one mode, with so many dimensions, seldom show.

    A draw of a normal law lies size / 2 below its peak. This is three times that, and a margin.
    """
    return 15 + 1.5 * size


def _negligible_gap(size: int) -> float:
    """A region this far below the best needs e⁵ ≈ 150 times its width in every direction."""
    return 50 + 5 * size


def reset_stuck_chains(
    state: State, warmup: Warmup, log_peak_volume: Callable[[State], Array | None]
) -> State:
    """The state after a step, with a reset if one is due. `log_peak_volume` is the kernel's."""
    if warmup.is_compiled_out or state.log_density is None:
        return state

    def reset() -> State:
        leader = _best_chain(state, warmup)
        size = len(columns(state.position))
        gap = leader.log_density - state.log_density
        is_stuck = gap > _negligible_gap(size)

        # Where the kernel can allow for the peaks' widths, a smaller gap will do.
        log_volume = log_peak_volume(state)
        leader_log_volume = log_peak_volume(leader)
        if log_volume is not None and leader_log_volume is not None:
            extra_volume = jnp.maximum(log_volume - leader_log_volume, 0)
            is_stuck |= (gap - extra_volume > unusual_gap(size)) & (warmup.progress > _ARRIVAL)

        are_arriving = (warmup.mean(is_stuck) > _MOST_LAGGING) & (warmup.progress <= _ARRIVAL)
        return select(is_stuck & ~are_arriving, leader, state)

    return loops.cond(warmup.reaches(_RESETS), reset, lambda: state)


def _best_chain(state: State, warmup: Warmup) -> State:
    """The chain with the greatest log density on any device, as a batch of one."""
    best_here = jnp.argmax(jnp.where(warmup.is_real, state.log_density, -jnp.inf))
    candidates = warmup.devices.gather(jax.tree.map(lambda x: x[..., best_here, None], state))
    best_device = jnp.argmax(candidates.log_density)
    return jax.tree.map(lambda x: x[best_device], candidates)
