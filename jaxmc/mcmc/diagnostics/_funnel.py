"""The funnel diagnostic: looking for a tail in which trajectories fail.

Chains enter a region as seldom as they leave it. So if most trajectories from the edge of the
draws are rejected, that edge was set by the step size and not by the density, and the mass beyond
it is missing. That happens in the neck of a funnel (Neal, "Slice sampling", 2003, section 8). The
count of divergences does not show it, since warm-up keeps that low.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.elements import Elements
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc.mcmc._state import is_reported
from jaxmc.mcmc.diagnostics._batches import subsample, thin_for_verdict
from jaxmc.mcmc.diagnostics._mixing import as_table

# These constants are choices, for the reasons given.
_LEAST_IN_TAIL = 0.5  # of the usual acceptance
# A tail begins at the median of the extremes of some blocks of draws, which needs no long sort.
# With blocks of length m, it holds about log(2) / m of the draws.
_BLOCKS = 63  # an odd number, so that the median is one of them
_LOG_TWO = 0.7
_LONGEST_BLOCK = 64  # which cuts off 1.1%
_TAIL_DRAWS = 100  # a short run has a wider tail, so that it holds about this many
_FEWEST_STEPS = 30  # a tail with fewer has too noisy a mean to judge

_FAILING = (
    "Where PLACE, trajectories are accepted only {:.0%} as often as usual, so the draws probably "
    "miss the region beyond. The likely cause is a funnel, whose neck is too narrow for the step "
    "size. Write a hierarchy in non-centred form, or reparameterise the model in another way. For "
    "a mild case, `kernel=mc.mcmc.HMC(acceptance=0.99)` may be enough."
)


def funnel_checks(elements: Elements, draws: Tree, stats: Array) -> tuple[Check, ...]:
    """Whether trajectories succeed in every tail. The arguments are a run's records."""
    log_density, acceptance, divergence, energy = jnp.unstack(stats, axis=1)
    # Only a kernel with an energy has trajectories. One that leaves the support has no chance at
    # all, and says nothing of the step size.
    is_counted = is_reported(energy) & ((acceptance > 0) | (divergence > 0))
    in_lower, in_upper = _tail_acceptance(as_table(draws), acceptance, is_counted)
    # The log density shows a funnel that `keep` may hide.
    _, at_peak = _tail_acceptance(log_density[:, None], acceptance, is_counted)[:, 0]
    worst = jnp.minimum(in_lower, in_upper).min()

    def check_tail(shares: Array, side: str) -> Check:
        message = _FAILING.replace("PLACE", f"{{name}} is near its {side} value")
        # Only the worst of all the tails is named, since it is the likely cause of the others.
        passed = ~(shares < _LEAST_IN_TAIL) | (shares > worst)
        return Check.of_each(elements, "x", passed, message, -shares)

    peak_message = _FAILING.replace("PLACE", "the log density is highest")
    return in_turn(
        check_tail(in_lower, "least"),
        check_tail(in_upper, "greatest"),
        Check(~(at_peak < _LEAST_IN_TAIL), peak_message, at_peak),
    )


def _tail_acceptance(table: Array, acceptance: Array, is_counted: Array) -> Array:
    """The mean acceptance in each scalar's lower and upper tail, as a share of that of all steps.

    `table` is shaped [draw, scalar, chain], and the rest [draw, chain]. Only the counted steps are
    used, and a tail with too few of them gives 1.
    """
    table = thin_for_verdict(table)
    acceptance = thin_for_verdict(acceptance)
    is_counted = thin_for_verdict(is_counted)

    length = min(max(int(_LOG_TWO * is_counted.size / _TAIL_DRAWS), 1), _LONGEST_BLOCK)
    blocks = subsample(table, length * _BLOCKS).reshape(length, _BLOCKS, -1)
    extremes = jnp.stack([blocks.min(0), blocks.max(0)])
    low, high = jnp.sort(extremes, axis=1, stable=False)[:, _BLOCKS // 2, :, None]

    def relative_acceptance(is_in_tail: Array) -> Array:
        is_in_tail &= is_counted[:, None]
        steps = is_in_tail.sum(0, dtype=acceptance.dtype).sum(-1)
        mean = jnp.where(is_in_tail, acceptance[:, None], 0).sum(0).sum(-1) / steps
        return jnp.where(steps >= _FEWEST_STEPS, mean / acceptance.mean(where=is_counted), 1)

    return jnp.stack([relative_acceptance(table <= low), relative_acceptance(table >= high)])
