"""A tally as a job of the run loop: sort each chunk's values into bins.

A pilot sample lays out the bins. Each step then counts into empty bins, where its sums are exact,
and adds them to compensated totals. So a float32 tally stays accurate for any number of draws. The
bins, and what is read from them, are in `estimators/tallies/`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn
from jaxmc._numerics.exact import KahanSum
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Outcome
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators import CELLS, LEAST_ESS, Bins, Count, Grid, Masses, Tally, TallyInfo
from jaxmc.integration.stream._chunk_job import ChunkJob
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._stream import Stream

# Choices: the most bins that one output gets, and the number that all outputs and groups share.
_BINS_PER_OUTPUT = 2**16
_SHARED_BINS = 2**21
_PAIR_GROUPS = 32  # a choice: as many as the replicates of evenly spread points
# The most draws whose sums are exact: counts in an int32, and the leading bits of weights.
_MOST_COUNTS_IN_STEP = 2**30
_MOST_WEIGHTS_IN_STEP = 2**18

_NAN = (
    "A value was NaN, a weight was not finite, or an argument was invalid. Evaluate the function "
    "and the densities on a few draws to find which."
)
_MISSED = (
    "The proposal misses part of the target, and a tally is of the whole law. Use a proposal that "
    "reaches wherever the target does. A log density must be -inf off its support."
)
_FEW_WEIGHTS = (
    "A few weights dominate: their effective sample size is {:.1f}. Use a proposal that is closer "
    "to the target, or more draws."
)


class BinTotals(NamedTuple):
    """The run's totals of the sums in `Bins`."""

    fine: KahanSum
    coarse: KahanSum | None


class TallyingState(NamedTuple):
    grid: Grid
    log_weight_unit: Array  # weights with no constant are kept in units of the pilot's heaviest
    totals: BinTotals
    extremes: Array  # as in `Bins`. A NaN among the values shows here
    done: Array  # which stays false, since a tally has no tolerance


def with_exact_steps(stream: Stream) -> Stream:
    """`stream`, with so few chunks in a step that the sums of one step are exact."""
    chunks = stream.chunks
    most_draws = _MOST_WEIGHTS_IN_STEP if stream.info.weighted else _MOST_COUNTS_IN_STEP
    per_step = max(min(chunks.per_step, most_draws // chunks.draws_per_chunk), 1)
    return replace(stream, chunks=chunks._replace(per_step=per_step))


class Tallying(ChunkJob):
    """The job of `tally`."""

    pilot: Stream  # a few plain draws, to which the grid is fitted
    edges: Array | None

    @property
    def outputs(self) -> int:
        return self.stream.info.values.size

    @property
    def groups(self) -> int:
        """How many independent groups of draws are tallied apart, so that they give an error."""
        chunks = self.stream.chunks
        if chunks.paired:
            return min(_PAIR_GROUPS, chunks.total_draws)
        return chunks.replicates

    @property
    def bins(self) -> int:
        """The fine bins of each output and group. The grid needs more than one for each cell."""
        share = _SHARED_BINS // (self.outputs * self.groups)
        return int(np.clip(share, 2 * CELLS, _BINS_PER_OUTPUT))

    def init(self, devices: Devices) -> Carry:
        info = self.stream.info
        pilot = self.pilot.terms(jnp.int32(0))
        log_weight_unit = jnp.zeros((), info.dtype)
        if info.self_normalized and pilot.log_weights is not None:
            log_weight_unit = jnp.nan_to_num(jnp.max(pilot.log_weights), neginf=0)
        empty = self._empty_bins()
        state = TallyingState(
            grid=Grid.fit(pilot.values, self.bins),
            log_weight_unit=log_weight_unit,
            totals=jax.tree.map(lambda x: KahanSum.zeros(x.shape, info.dtype), _sums_of(empty)),
            extremes=empty.extremes,
            done=jnp.array(False),
        )
        return Carry(shared=state)

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        state = carry.shared
        dtype = self.stream.info.dtype
        edges = None if self.edges is None else self.edges.astype(dtype)

        def add_chunk(chunk: Array, bins: Bins) -> Bins:
            terms = self.stream.terms(chunk)
            live = self.stream.chunks.live_evaluations(chunk)
            weights = None
            if terms.log_weights is not None:
                weights = jnp.exp(terms.log_weights - state.log_weight_unit)
                # Where the target is zero, the function need not be defined.
                has_weight = weights != 0
                live = has_weight if live is None else has_weight & live
            group = self._group_of_each_draw(chunk)
            return bins.add(
                terms.values, grid=state.grid, edges=edges, group=group, weights=weights, live=live
            )

        def add_to_total(sums: Array, total: KahanSum) -> KahanSum:
            return total.plus(devices.sum(sums.astype(dtype)))

        bins = self._empty_bins()._replace(extremes=state.extremes)
        bins = self.accumulate(add_chunk, bins, index, devices)
        state = state._replace(
            totals=jax.tree.map(add_to_total, _sums_of(bins), state.totals),
            extremes=devices.gather(bins.extremes).max(0),
        )
        return Carry(shared=state), None

    def finalize(self, outcome: Outcome) -> Tally:
        return _build_tally(self, outcome.carry.shared)

    def attach_derivatives(
        self, result: Tally, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Tally:
        """A tally has none, so its readers refuse when `inputs` are being differentiated."""
        return replace(result, _inputs=inputs)

    def _empty_bins(self) -> Bins:
        return Bins.empty(
            outputs=self.outputs,
            groups=self.groups,
            bins=self.bins,
            edges=self.edges,
            weighted=self.stream.info.weighted,
            dtype=self.stream.info.dtype,
        )

    def _group_of_each_draw(self, chunk: Array) -> Array | int:
        chunks = self.stream.chunks
        if self.groups == 1:
            return 0
        place = lax.iota(np.int32, chunks.draws_per_chunk * chunks.evaluations_per_draw)
        if not chunks.paired:
            return place // chunks.width  # which is its replicate
        # Pairs are dealt to the groups in turn. The product is reduced first, lest it overflow.
        return (place % chunks.width + chunk % self.groups * chunks.width) % self.groups


def _sums_of(bins: Bins) -> Any:
    """One step's sums, in the structure of the totals."""
    return BinTotals(fine=bins.fine, coarse=bins.coarse)  # type: ignore[arg-type]


@compiled
def _build_tally(job: Tallying, state: TallyingState) -> Tally:
    info = job.stream.info
    chunks = job.stream.chunks
    count = Count.of(chunks.total_draws * chunks.evaluations_per_draw)
    fine = _as_masses(state.totals.fine, info, count)
    coarse = None
    if state.totals.coarse is not None:
        coarse = _as_masses(state.totals.coarse, info, count)
    greatest = state.extremes[..., 0]
    least = -state.extremes[..., 1]

    # Each output is sound or not by itself.
    has_nan = jnp.isnan(greatest).any(1)
    is_sound = ~has_nan & jnp.isfinite(fine.squares).all((1, 2)) & job.stream.integrand.valid()
    if job.edges is not None:  # which could not be checked if they were traced
        is_sound &= jnp.all(job.edges[1:] > job.edges[:-1])
    checks = in_turn(Check.of_each(info.values, "value", is_sound, _NAN), _weight_checks(job, fine))
    fine, coarse = nan_if_invalid((fine, coarse), is_sound[:, None, None])
    return Tally(
        edges=job.edges,
        _fine=fine,
        _coarse=coarse,
        _least=least,
        _greatest=greatest,
        _count=count,
        _inputs=jnp.float32(0),
        _info=TallyInfo(info.values, weighted=info.weighted, self_normalized=info.self_normalized),
        _checks=checks,
    )


def _as_masses(total: KahanSum, info: IntegrandInfo, count: Count) -> Masses:
    """The bins' totals as shares of the whole law."""
    sums = total.total + total.lost
    if info.weighted:
        weights = sums[0] + sums[1]  # their leading bits, and the rest
        squares = sums[2]
    else:
        weights = squares = sums[0]  # since each weight is 1
    if info.self_normalized:
        whole = weights.sum((1, 2), keepdims=True)
    else:
        whole = count.to_float(info.dtype)
    return Masses(shares=weights / whole, squares=squares / whole / whole)


def _weight_checks(job: Tallying, fine: Masses) -> tuple[Check, ...]:
    checks = []
    missed = job.stream.integrand.missed()
    if missed is not None:
        checks.append(Check(~missed.anywhere, _MISSED))
    if job.stream.info.self_normalized:
        ess = 1 / fine.squares[0].sum()  # which is the same for every output
        checks.append(Check(ess >= LEAST_ESS, _FEW_WEIGHTS, ess))
    return tuple(checks)
