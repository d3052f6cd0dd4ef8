"""Whether a proposal misses part of its target.

The proposal's own draws cannot show this, since they never fall in the part that is missed. So both
densities are evaluated at other points, called probes, and `is_missed` judges each. This is
a test and not a proof. Where the probes come from depends on what the caller has:

    the target's log density alone    `coverage_check` spreads the proposal's draws outward
    a target that can be drawn from   `missed_part` uses the target's draws
    chains that are at the target     `point_beyond` steps outward from their positions
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc.distributions import Distribution, draw_at, total_log_prob
from jaxmc.sampling._space import SampleSpace

# The numbers of probes are choices: few enough to cost nothing beside a run.
_OUTWARD_PROBES = 128
_TARGET_PROBES = 512
_STRETCH_OCTAVES = 4  # a choice: the probes reach 16 times as far out as the draws
_NEGLIGIBLE = 14.0  # about log(10^6): a density below a millionth of the peak does not count
_JUST_OUTSIDE = 1e-4  # a choice, in spreads: so near that a target which goes on is still high

_MISSED = (
    "The proposal misses part of the target: `log_density` is finite where the proposal never "
    "draws. Widen the proposal, or return -inf outside the target's support, as in "
    "`jnp.where(x > 0, ..., -jnp.inf)`. Check also that it is a log density, and not a density."
)


def is_missed(log_target: Array, log_proposal: Array, peak: Array | None = None) -> Array:
    """Which probes lie where the proposal never draws, though the target is not negligible.

    Negligible means far below the log density `peak`. By default that is the highest among the
    probes that the proposal does reach.
    """
    is_outside = log_proposal == -np.inf
    is_finite = jnp.isfinite(log_target)
    if peak is None:
        peak = jnp.max(log_target, where=is_finite & ~is_outside, initial=-np.inf)
    return is_outside & is_finite & (log_target > peak - _NEGLIGIBLE)


def coverage_check(
    target: Function, proposal: Distribution, space: SampleSpace | None = None
) -> Check:
    """Whether `proposal` covers the log density `target`, around and beyond its own draws.

    A caller that already has the proposal's `space` passes it, so that nothing is drawn twice.
    """
    if space is None:
        space = SampleSpace.of(proposal, _OUTWARD_PROBES)
    rows = lax.stop_gradient(_outward_probes(space))
    probes = space.as_draws(rows)
    log_target = jax.vmap(target)(probes)
    lost = is_missed(log_target, total_log_prob(proposal, probes))
    if space.is_discrete.any():
        lost &= ~_is_clamped_index(target, space, rows, log_target)
    return Check(~lost.any(), _MISSED)


def missed_part(
    bits: Bits, target: Distribution, log_proposal: Function, f: Callable[[Tree], Tree]
) -> tuple[Array, Tree]:
    """Whether a proposal misses any of some draws of `target`, and E[|f(X)|; X is missed].

    The second estimates a bound on the bias of importance sampling. `log_proposal` and `f` take
    one draw.
    """
    probes = draw_at(target, bits.first((_TARGET_PROBES,)))
    # The target's own draws all matter equally, whatever its density at them.
    lost = is_missed(jnp.zeros(_TARGET_PROBES), jax.vmap(log_proposal)(probes))

    def mean_where_lost(values: Array) -> Array:
        by_probe = values.T  # with the probes last, so that `lost` broadcasts
        return jnp.where(lost & ~jnp.isnan(by_probe), jnp.abs(by_probe), 0).mean(-1).T

    return lost.any(), jax.tree.map(mean_where_lost, jax.vmap(f)(probes))


def point_beyond(position: Array, proposed: Array) -> Array:
    """A probe near a chain's `position`: the mirror image in it of a draw of the proposal.

    An integer only steps down towards 0, since a table would clamp an index past its ends.
    """
    if jnp.issubdtype(position.dtype, jnp.floating):
        return 2 * position - proposed
    return jnp.where(position > 0, position - 1, position).astype(position.dtype)


def _outward_probes(space: SampleSpace) -> Array:
    """The proposal's draws, moved ever further from its centre, on both sides."""
    index = np.arange(_OUTWARD_PROBES)
    factors = (-1) ** (index // 4) * 2 ** (_STRETCH_OCTAVES * index / _OUTWARD_PROBES)
    factors[::4] = 1  # these stay in the bulk, to show how high the target's peak is
    stretched = space.stretch(factors)

    # Every other probe stops just outside the support, where a target that is cut off is highest.
    ends = jnp.stack([space.low, space.high])
    few_floats = 4 * np.finfo(stretched.dtype).eps * jnp.nan_to_num(jnp.abs(ends))
    step = _JUST_OUTSIDE * space.spread + few_floats
    # A discrete element always stops one past its end, unless it is binary and so has no outside.
    whole_step = jnp.where(space.high - space.low > 1, 1, 0)
    step_down, step_up = jnp.where(space.is_discrete, whole_step, step)
    stopped = jnp.clip(stretched, space.low - step_down, space.high + step_up)
    stops = (index % 2 == 1)[:, None] | space.is_discrete
    return jnp.where(stops, stopped, stretched)


def _is_clamped_index(
    target: Function, space: SampleSpace, rows: Array, log_target: Array
) -> Array:
    """Which probes have a density only because the target looks an integer up in a table.

    JAX clamps an index that is too high and wraps -1, so both give the table's last entry.
    """
    is_outside = (rows < space.low) | (rows > space.high)
    is_past_table = space.is_discrete & is_outside & (space.high < np.inf)
    last_entry = jnp.where(is_past_table, space.high, space.clip(rows))
    at_last_entry = jax.vmap(target)(space.as_draws(last_entry))
    rounding = 16 * np.finfo(log_target.dtype).eps * (1 + jnp.abs(log_target))
    return is_past_table.any(1) & (jnp.abs(at_last_entry - log_target) <= rounding)
