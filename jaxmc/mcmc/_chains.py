"""The result of a run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.checks import poison
from jaxmc._core.compiling import compiled
from jaxmc._core.run import Outcome
from jaxmc._core.status import Check, Result
from jaxmc._core.types import Tree
from jaxmc.mcmc import _diagnostics
from jaxmc.mcmc._batches import Batches, is_batches
from jaxmc.mcmc._bounds import Bounds
from jaxmc.mcmc._job import Sampling, Snapshot
from jaxmc.mcmc._positions import is_float
from jaxmc.mcmc._start import Start
from jaxmc.mcmc._verdict import kernel_checks, mixing_checks


@dataclasses.dataclass(eq=False, repr=False)
class Chains(Result):
    """The draws of `sample`, and whether they can be trusted.

    `draws` is shaped [chain, draw, ...], like the position or what `keep` made of it.
    `acceptance_rate`, `divergences` and `nan_proposals` cover all chains after warm-up.

    >>> chains = mc.mcmc.sample(key, lambda p: -(p["mu"] - 3)**2 / 2, {"mu": 0.0}, chains=8)
    >>> print(chains.ok, chains.draws["mu"].shape, f"{chains.rhat['mu']:.1f}")
    True (8, 2000) 1.0
    """

    _checks: tuple[Check, ...]
    draws: Tree
    acceptance_rate: Array
    divergences: Array
    nan_proposals: Array
    _batches: Tree
    _last: Snapshot
    _bounds: Bounds
    _steps: int
    _static = ("_steps",)

    @property
    def rhat(self) -> Tree:
        """Each scalar's rank-normalised split R-hat; of a running mean, its plain split R-hat."""
        if self.draws is None:
            return self._from_batches(lambda b: b.rhat(self._steps // len(b.mean)))
        return self._each_run(_diagnostics.rhat)(self.draws)

    @property
    def ess(self) -> Tree:
        """Each scalar's bulk effective sample size; of a running mean, that of the mean."""
        if self.draws is None:
            return self._from_batches(Batches.ess)
        return self._each_run(_diagnostics.ess)(self.draws)

    def _each_run(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of one run, mapped over the axes that a `vmap` of `sample` added."""
        for _ in range(self.acceptance_rate.ndim):
            function = jax.vmap(function)
        return function

    def _from_batches(self, statistic: Callable[[Batches], Array]) -> Tree:
        return jax.tree.map(self._each_run(statistic), self._batches, is_leaf=is_batches)


@compiled
def conclude(job: Sampling, start: Start, outcome: Outcome) -> Chains:
    """The result, from what the run loop left."""
    lanes, records = jax.tree.map(
        lambda x: x[..., : job.chains], (outcome.state.lanes, outcome.records)
    )
    accepted = lanes.accepted.total / job.steps
    invalid, divergent, failed = lanes.events / job.steps
    # A kernel with an invalid parameter proposes nothing but NaN.
    valid = start.valid & (invalid.min() < 1)
    draws = running = None
    if job.stores:
        draws = poison(jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), records), valid)
        table = _table(records)
        batches, length = Batches.of_ranks(table)
        finite = jnp.isfinite(table).all()
    else:
        running = jax.tree.map(lambda x: x.batches(job.steps), lanes.running, is_leaf=is_batches)
        running = poison(running, valid)
        parts = jax.tree.leaves(running, is_leaf=is_batches)
        batches = Batches(*(_table(moments)[:, None] for moments in zip(*parts, strict=True)))
        length, finite = job.steps // len(batches.mean), jnp.isfinite(batches.variance).all()
    density = start.log_density if lanes.state.log_density is None else lanes.state.log_density
    checks = (
        Check(
            valid,
            "The log density or its gradient is not finite at `initial`, or at any proposal. Check "
            "the start, `bounds`, the kernel's parameters, and the data in `args`.",
        ),
        *kernel_checks(accepted, divergent, failed, density),
        *mixing_checks(batches, length, finite),
    )
    last = Snapshot(lanes.state, outcome.state.shared["tuning"], job.origin.steps + outcome.steps)
    nans, divergences, _ = lanes.events.sum(-1)
    return Chains(
        checks,
        draws,
        accepted.mean(),
        divergences,
        nans,
        running,
        last,
        job.problem.bounds,
        job.steps,
    )


def _table(records: Tree) -> Array:
    """Every scalar of records shaped [row, ..., chain], as floats [row, scalar, chain]."""
    leaves = [x.reshape(len(x), -1, x.shape[-1]) for x in jax.tree.leaves(records)]
    whole = [x if is_float(x) else (x.astype(int) - x[:1, :, :1]).astype(float) for x in leaves]
    return jnp.concatenate(whole, axis=1)
