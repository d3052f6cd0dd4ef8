"""The result of a run that has ended, with its verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import concrete, nan_if_invalid
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, all_passed, in_turn
from jaxmc._core.types import Tree
from jaxmc._numerics.exact import Sum
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.mcmc._chains import Chains, Sensitivity
from jaxmc.mcmc._start import Snapshot, Start, is_usable
from jaxmc.mcmc.diagnostics._batches import is_batches, joined
from jaxmc.mcmc.diagnostics._mixing import Mixing, examined, screened
from jaxmc.mcmc.diagnostics._verdict import (
    kernel_checks,
    mixing_checks,
    neck_checks,
    rounding_checks,
)
from jaxmc.mcmc.kernels._base import Kernel

_UNUSABLE = (
    "The log density or its gradient is not finite at `initial`, or at any proposal. Check the "
    "start, `bounds`, the kernel's parameters, and the data in `args`."
)


class Totals(NamedTuple):
    """Each chain's sums over its steps: `gradients` since the start, and the rest since warm-up."""

    accepted: Sum
    events: Array
    running: Tree
    gradients: Sum
    crowding: dict[str, Array]


def concluded(
    kernel: Kernel,
    origin: Start,
    last: Snapshot,
    records: Tree,
    totals: Totals,
    *,
    ess: int,
    steps: int,
    fixed: tuple[bool, ...],
) -> Chains:
    """The result of so many `steps`, which is ok only with `ess` effective draws of each scalar."""
    mixing = None
    if records is not None:
        mixing = screened(records[0], ess)
        suspects = concrete(mixing.suspects)
        if suspects is None or suspects.any():
            mixing = examined(records[0], mixing)
    state, first = last.state, (origin.log_density, list(origin.flaws.values()))
    density = origin.log_density if state.log_density is None else state.log_density
    continuous = tuple(jax.tree.leaves(kernel._frees(state.position)))
    # Nothing here depends on the user's functions, so one program serves all runs of a shape.
    result = _judged(
        (records, mixing, totals),
        (first, state.position, density),
        steps=steps,
        fixed=fixed,
        continuous=continuous,
    )
    return replace(
        result,
        _checks=kernel._checks(last.tuning) + result._checks,
        _last=last,
        _tuning=_described(kernel, last.tuning) | result._tuning,
    )


@compiled_unoptimized
def _described(kernel: Kernel, tuning: Tree) -> dict[str, Any]:
    return kernel._described(tuning)


@compiled_unoptimized
def _judged(
    run: Tree, ends: Tree, *, steps: int, fixed: tuple[bool, ...], continuous: tuple[bool, ...]
) -> Chains:
    (records, mixing, totals), (first, position, density) = run, ends
    accepted, (invalid, divergent, failed) = totals.accepted.total / steps, totals.events / steps
    # A kernel with an invalid parameter proposes nothing but NaN.
    valid = is_usable(*first).all() & ((invalid < 1) | (accepted > 0)).any()
    draws = stats = running = None
    if records is not None:
        draws, stats = nan_if_invalid(
            jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), records), valid
        )
        elements, stats = Elements.of(draws, before=2), jnp.moveaxis(stats, -1, 0)
    else:
        running = jax.tree.map(lambda x: x.batches(steps), totals.running, is_leaf=is_batches)
        running = nan_if_invalid(running, valid)
        elements, batches = joined(running)
        mixing = Mixing.of_batches(batches, steps)
    necks = () if records is None else neck_checks(elements, *records)
    constant = np.repeat(fixed, elements.sizes)
    moves = (
        *necks,
        *kernel_checks(accepted, divergent, failed),
        *mixing_checks(elements, mixing, constant, ~all_passed(necks)),
    )
    mixed = all_passed(moves)
    rounding = rounding_checks(position, continuous, totals.crowding, steps, density, mixed)
    checks = (Check(valid, _UNUSABLE), *in_turn(rounding, moves))
    nans, divergences, _ = totals.events.sum(-1)
    zero, rows = jnp.float32(0), 0 if stats is None else stats.shape[-1]
    return replace(
        object.__new__(Chains),
        _checks=checks,
        _draws=draws,
        acceptance_rate=accepted.mean(),
        divergences=divergences,
        nan_proposals=nans,
        _batches=running,
        _sensitivity=Sensitivity(jnp.zeros((len(density), rows), density.dtype), zero, zero),
        _last=None,
        _bounds={},
        _kernel="",
        _steps=steps,
        _stats=stats,
        _tuning={"gradients": totals.gradients.total.sum()},
    )
