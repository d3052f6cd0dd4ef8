"""Building the result of a run that has ended, with its verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compat.chains import upgraded_gradient_count
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import Elements
from jaxmc._core.status import Check, all_passed, in_turn
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.mcmc._bounds import Bounds
from jaxmc.mcmc._chains import Chains, Sensitivity
from jaxmc.mcmc._start import Snapshot, Start, can_start
from jaxmc.mcmc._state import keep_unreported
from jaxmc.mcmc._totals import PerChain
from jaxmc.mcmc.diagnostics._batches import is_batches, join_batches
from jaxmc.mcmc.diagnostics._funnel import funnel_checks
from jaxmc.mcmc.diagnostics._mixing import Mixing, measure_mixing
from jaxmc.mcmc.diagnostics._verdict import kernel_checks, mixing_checks, rounding_checks
from jaxmc.mcmc.kernels._base import Kernel

_UNUSABLE = (
    "The log density or its gradient is not finite at `initial`, or at any proposal. Check the "
    "start, `bounds`, the kernel's parameters, and the data in `args`."
)


class ChainRecords(NamedTuple):
    """What is stored of one step, with the chains last. A run stacks them on a leading axis.

    Attributes:
        draws: the positions in the user's coordinates, or what `keep` makes of them.
        stats: a row for each of `Chains.stats`.
        positions: those that `keep` was given, if a derivative may need them.
    """

    draws: Tree
    stats: Array
    positions: Tree


class _RunEnds(NamedTuple):
    """What the verdict needs of the start and of the last step."""

    first_log_density: Array
    start_faults: list[Array]
    last_position: Tree
    last_log_density: Array


class _RunFigures(NamedTuple):
    """The fields of `Chains` that take computing."""

    checks: tuple[Check, ...]
    draws: Tree
    stats: Array | None
    batches: Tree
    acceptance_rate: Array
    divergences: Array
    nan_proposals: Array
    gradients: Array
    sensitivity: Sensitivity


def build_chains(
    kernel: Kernel,
    *,
    start: Start,
    last: Snapshot,
    totals: PerChain,
    records: ChainRecords | None,
    bounds: Bounds,
    outline: str,
    steps: int,
    wanted_ess: int | None,
    may_be_constant: tuple[bool, ...],
) -> Chains:
    """The result of so many `steps` after warm-up. The other arguments are the job's."""
    mixing = None
    if records is not None:
        mixing = measure_mixing(records.draws, wanted_ess)

    last_log_density = last.state.log_density
    if last_log_density is None:
        last_log_density = start.log_density  # which shows its size well enough
    ends = _RunEnds(
        first_log_density=start.log_density,
        start_faults=list(start.faults.values()),
        last_position=last.state.position,
        last_log_density=last_log_density,
    )
    # The verdict sees no kernel, no kernel's state and no function of the user's. So one program
    # serves all runs of a shape.
    figures = _judge_run(
        records,
        mixing,
        totals._replace(state=None),  # type: ignore[arg-type]
        ends,
        steps=steps,
        may_be_constant=may_be_constant,
        is_continuous=tuple(jax.tree.leaves(kernel._unconstrained_entries(last.state.position))),
    )
    return Chains(
        _checks=kernel._check_tuning(last.tuning) + figures.checks,
        _draws=figures.draws,
        acceptance_rate=figures.acceptance_rate,
        divergences=figures.divergences,
        nan_proposals=figures.nan_proposals,
        _batches=figures.batches,
        _sensitivity=figures.sensitivity,
        _last=last,
        _bounds=bounds,
        _kernel=outline,
        _steps=steps,
        _stats=figures.stats,
        _tuning=_describe_tuning(kernel, last.tuning) | {"gradients": figures.gradients},
    )


@compiled_unoptimized
def _describe_tuning(kernel: Kernel, tuning: Tree) -> dict[str, Any]:
    return kernel._describe_tuning(tuning)


@compiled_unoptimized
def _judge_run(
    records: ChainRecords | None,
    mixing: Mixing | None,
    totals: PerChain,
    ends: _RunEnds,
    *,
    steps: int,
    may_be_constant: tuple[bool, ...],
    is_continuous: tuple[bool, ...],
) -> _RunFigures:
    # Each of these is a share of each chain's steps.
    accepted = totals.accepted.total / steps
    invalid, divergent, failed = totals.events / steps
    # A kernel with an invalid parameter proposes nothing but NaN.
    has_sound_proposal = ((invalid < 1) | (accepted > 0)).any()
    is_valid = can_start(ends.first_log_density, ends.start_faults).all() & has_sound_proposal

    draws = None
    stats = None
    batches = None
    funnel: tuple[Check, ...] = ()
    if records is None or mixing is None:
        batches = jax.tree.map(lambda x: x.finalize(steps), totals.running, is_leaf=is_batches)
        batches = nan_if_invalid(batches, is_valid)
        elements, joined = join_batches(batches)
        mixing = Mixing.of_running_mean(joined, steps)
    else:
        draws, stats = _lay_out_by_chain(records, is_valid)
        elements = Elements.of(draws, before=2)
        funnel = funnel_checks(elements, records.draws, records.stats)

    movement = (
        *funnel,
        *kernel_checks(accepted=accepted, divergent=divergent, failed=failed),
        *mixing_checks(
            elements,
            mixing,
            may_be_constant=np.repeat(may_be_constant, elements.sizes),
            has_funnel=~all_passed(funnel),
        ),
    )
    rounding = rounding_checks(
        ends.last_position,
        ends.last_log_density,
        is_continuous=is_continuous,
        spike_scores=totals.spike_scores,
        steps=steps,
        has_mixed=all_passed(movement),
    )
    nan_proposals, divergences, _ = totals.events.sum(-1)
    return _RunFigures(
        # Rounding comes first, since it would explain a fault in the movement.
        checks=(Check(is_valid, _UNUSABLE), *in_turn(rounding, movement)),
        draws=draws,
        stats=stats,
        batches=batches,
        acceptance_rate=accepted.mean(),
        divergences=divergences,
        nan_proposals=nan_proposals,
        gradients=keep_unreported(upgraded_gradient_count(totals.gradients.total.sum())),
        sensitivity=_no_sensitivity(ends.last_log_density, stats),
    )


def _lay_out_by_chain(records: ChainRecords, is_valid: Array) -> tuple[Tree, Array]:
    """The draws as [chain, draw, ...], and the stats as [statistic, chain, draw]."""
    by_chain = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (records.draws, records.stats))
    draws, stats = nan_if_invalid(by_chain, is_valid)
    return draws, jnp.moveaxis(stats, -1, 0)


def _no_sensitivity(log_density: Array, stats: Array | None) -> Sensitivity:
    """Zeros without derivatives. A traced call gives them theirs afterwards."""
    rows = 0 if stats is None else stats.shape[-1]
    return Sensitivity(
        log_densities=jnp.zeros((len(log_density), rows), log_density.dtype),
        inputs=jnp.float32(0),
        unfollowed=jnp.float32(0),
    )
