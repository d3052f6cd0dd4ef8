"""A set of chains as a job for the run loop. One step of the job is one step of the kernel.

Steps are never differentiated: a traced run sees its inputs held fixed. Afterwards each draw is
given its log density as a function of those inputs, which is all that `Chains.expect` needs.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._backend.hardware import hardware
from jaxmc._core.pytree import replace
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Job, Outcome, Schedule
from jaxmc._tracing.derivatives import depending_on, with_derivatives
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.mcmc._bounds import spike_scores
from jaxmc.mcmc._chains import STATS, Chains
from jaxmc.mcmc._positions import count_chains, each_chain, is_float
from jaxmc.mcmc._result import ChainRecords, build_chains
from jaxmc.mcmc._start import Snapshot, Start
from jaxmc.mcmc._state import Info, State, unreported
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._totals import PerChain
from jaxmc.mcmc.adaptation._stuck_chains import reset_stuck_chains
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.diagnostics._batches import RunningBatches, batches_per_chain, is_batches
from jaxmc.mcmc.kernels._base import Kernel, broadcast_info

_FIRST_REVIEW = 128  # a choice: with fewer draws in each chain, an ESS is too noisy to stop at


class RunSizes(NamedTuple):
    """The numbers of a call to `sample` that set shapes."""

    chains: int
    draws: int
    thin: int
    store: bool

    @property
    def steps(self) -> int:
        """The number of steps after warm-up."""
        return self.draws * self.thin


class _SharedByChains(NamedTuple):
    """The kernel's tuning, and the number of steps taken, for the progress bar."""

    tuning: Tree
    steps: Array


class SamplingJob(Job):
    """A call of `sample`.

    Attributes:
        kernel, target: with the user's functions converted, as is `keep`.
        start: where the chains start.
        keep: what to store of a position, or None for all of it.
        warmup: the number of its steps, or None if there are none. It is data, so that a new
            length compiles nothing.
        ess: the effective sample size at which to stop, if any.
        sizes: the numbers that set shapes.
        outline: names the kernel, for a later run that goes on from this one.
        may_be_constant: for each entry of a draw, whether a constant element is no fault.
        records_positions: whether to store each position beside what `keep` makes of it, as a
            derivative needs.
        is_past_warmup: whether this form of the job takes only the steps after warm-up.
    """

    kernel: Kernel
    target: Target
    start: Start
    keep: Function | None
    warmup: int | None
    ess: int | None
    sizes: RunSizes
    outline: str
    may_be_constant: tuple[bool, ...]
    records_positions: bool
    is_past_warmup: bool
    _static = ("sizes", "outline", "may_be_constant", "records_positions", "is_past_warmup")

    @property
    def warmup_steps(self) -> int:
        if self.warmup is None:
            return 0
        return self.warmup

    @property
    def schedule(self) -> Schedule:
        warmup = self.warmup_steps
        phase_starts: tuple[int, ...] = ()
        if warmup > 0 and _gives_warmup_its_own_loop():
            phase_starts = (warmup,)
        rows = self.sizes.draws if self.sizes.store else 0
        return Schedule(
            steps=warmup + self.sizes.steps,
            rows=rows,
            thin=self.sizes.thin,
            phase_starts=phase_starts,
            reviews=tuple(warmup + draws * self.sizes.thin for draws in self._draws_at_reviews()),
        )

    def in_phase(self, phase: int) -> Self:
        return replace(self, is_past_warmup=phase > 0)

    def init(self, devices: Devices) -> Carry:
        state = self.start.snapshot.state
        if devices.size > 1:
            # The chains that are padding start as copies of the first ones.
            own_chains = self._chain_numbers(devices) % self.sizes.chains
            state = jax.tree.map(lambda x: x[..., own_chains], state)

        running = None
        if not self.sizes.store:
            batches = batches_per_chain(self.sizes.chains, self.sizes.steps)
            draw_types = jax.eval_shape(self.draw_at, state.position)
            running = jax.tree.map(lambda x: RunningBatches.init(batches, x), draw_types)
        score_types = jax.eval_shape(self._spike_scores, state.position)
        return Carry(
            shared=_SharedByChains(tuning=self.start.snapshot.tuning, steps=jnp.int32(0)),
            chains=PerChain.init(state, running=running, spike_score_types=score_types),
        )

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, ChainRecords]:
        # What a chain draws depends only on its number and on the step's, counted from the first
        # run that it goes on from.
        numbers = self._chain_numbers(devices)
        stream = self.start.stream.fork(self.start.snapshot.steps + index).at(numbers)
        warmup = self._warmup_at(index, numbers, devices)

        state, tuning, info = self.kernel.step_batch(
            stream, carry.chains.state, carry.shared.tuning, self.target, warmup
        )
        state = reset_stuck_chains(state, warmup, self.kernel._log_peak_volume)

        record = self._record(state, broadcast_info(info, stream))
        since_warmup = index - self.warmup_steps
        chains = carry.chains.update(
            state,
            info,
            running=self._update_running(carry.chains.running, record.draws, since_warmup),
            spike_scores=self._spike_scores(state.position),
            is_counted=since_warmup >= 0,
        )
        return Carry(shared=_SharedByChains(tuning=tuning, steps=index + 1), chains=chains), record

    def finalize(self, outcome: Outcome) -> Chains:
        chains = outcome.carry.chains
        records = outcome.records
        if records is not None:
            records = records._replace(positions=None)
        rows = self.sizes.draws
        if self.ess is not None:
            rows = self.schedule.rows_done(int(outcome.steps))
        if count_chains(chains.state.position) > self.sizes.chains or rows < self.sizes.draws:
            chains, records = _trim(chains, records, chains=self.sizes.chains, rows=rows)

        lacks_density = chains.state.log_density is None and self.target.function is not None
        if records is not None and lacks_density and self.keep is None:
            records = records._replace(stats=_fill_in_densities(self.target, records))
        last = Snapshot(
            state=chains.state,
            tuning=outcome.carry.shared.tuning,
            steps=self.start.snapshot.steps + outcome.steps,
        )
        return build_chains(
            self.kernel,
            start=self.start,
            last=last,
            totals=chains,
            records=records,
            bounds=self.target.bounds,
            outline=self.outline,
            steps=rows * self.sizes.thin,
            wanted_ess=self.ess,
            may_be_constant=self.may_be_constant,
        )

    def attach_derivatives(
        self, result: Chains, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Chains:
        return _attach_derivatives(self, result, outcome.records, inputs)

    def record_type(self, carry: Carry) -> ChainRecords:
        state = carry.chains.state
        # Any `Info` will do, since the stats have a row for what a kernel does not report.
        flags = jax.ShapeDtypeStruct((count_chains(state.position),), bool)
        return jax.eval_shape(self._record, state, Info(accepted=flags, divergent=flags))

    def has_enough(self, outcome: Outcome) -> bool:
        return bool(self.finalize(outcome).ok)

    def describe(self, carry: Carry) -> str:
        steps = int(carry.shared.steps) - self.warmup_steps
        if steps <= 0:
            return "warm-up"
        # One device's chains will do, and another host's cannot be read.
        accepted = jax.device_get(carry.chains.accepted.total.addressable_data(0))
        return f"acceptance rate {accepted.mean() / steps:.2f}"

    def draw_at(self, position: Tree) -> Tree:
        """What the user gets of a batch of positions in the kernel's coordinates."""
        return self._apply_keep(each_chain(self.target.user_position)(position))

    def _apply_keep(self, values: Tree) -> Tree:
        if self.keep is None:
            return values
        return each_chain(self.keep)(values)

    def _record(self, state: State, info: Info) -> ChainRecords:
        values, log_jacobian = each_chain(self.target.constrain)(state.position)
        log_density = state.log_density
        if log_density is not None and self.target.bounds:
            log_density -= log_jacobian  # so that it is the value of the user's own function
        return ChainRecords(
            draws=self._apply_keep(values),
            stats=_stack_stats(log_density, info, self.start.log_density.dtype),
            positions=values if self.records_positions else None,
        )

    def _update_running(self, running: Tree, draws: Tree, since_warmup: Array) -> Tree:
        if self.sizes.store:
            return None

        def update(batches: RunningBatches, x: Array) -> RunningBatches:
            return batches.update(x, since_warmup, self.sizes.steps)

        return jax.tree.map(update, running, draws, is_leaf=is_batches)

    def _spike_scores(self, position: Tree) -> dict[str, Array]:
        def of_one_chain(position: Tree) -> dict[str, Array]:
            return spike_scores(self.target.bounds, self.target.user_position(position))

        return each_chain(of_one_chain)(position)

    def _warmup_at(self, index: Array, numbers: Array, devices: Devices) -> Warmup:
        length = None
        if self.warmup is not None and not self.is_past_warmup:
            length = jnp.int32(self.warmup)
        chains = self.sizes.chains
        return Warmup(
            step=index, length=length, is_real=numbers < chains, chains=chains, devices=devices
        )

    def _chain_numbers(self, devices: Devices) -> Array:
        """The chains on this device. Numbers past the last are padding."""
        per_device = -(-self.sizes.chains // devices.size)
        return devices.rank * per_device + jnp.arange(per_device, dtype=jnp.int32)

    def _draws_at_reviews(self) -> list[int]:
        """Powers of two, since each length of the draws compiles a verdict of its own."""
        if self.ess is None:
            return []
        least = max(_FIRST_REVIEW, self.ess / self.sizes.chains)
        powers = (2**exponent for exponent in range(self.sizes.draws.bit_length()))
        return [draws for draws in powers if least <= draws < self.sizes.draws]


def is_differentiable(sizes: RunSizes, target: Target) -> bool:
    """A derivative needs the log density of every draw."""
    return sizes.store and target.function is not None


def _gives_warmup_its_own_loop() -> bool:
    """Warm-up's branches make an accelerator wait, but a second loop takes longer to compile."""
    return hardware().waits_for_host


def _stack_stats(log_density: Array | None, info: Info, dtype: jnp.dtype) -> Array:
    """A row for each of `Chains.stats`."""
    figures = {
        "log_density": log_density,
        "acceptance": info.accepted if info.probability is None else info.probability,
        "divergence": info.divergent,
        "energy": info.energy,
    }
    rows = []
    for name in STATS:
        if figures[name] is None:
            rows.append(jnp.full(info.accepted.shape, unreported(dtype), dtype))
        else:
            rows.append(figures[name].astype(dtype))
    return jnp.stack(rows)


@compiled
def _fill_in_densities(target: Target, records: ChainRecords) -> Array:
    """The stats of a kernel that does not track the density: found for each draw, not each step."""
    log_densities = _map_draws(target.user_log_density, records.draws).T
    row = STATS.index("log_density")
    return records.stats.at[:, row].set(log_densities.astype(records.stats.dtype))


@compiled
def _trim(totals: PerChain, records: Tree, *, chains: int, rows: int) -> tuple[PerChain, Tree]:
    """Without the chains that are padding, or the rows that the run did not reach."""
    records = jax.tree.map(lambda x: x[:rows], records)
    return jax.tree.map(lambda x: x[..., :chains], (totals, records))


@compiled
def _attach_derivatives(
    job: SamplingJob, chains: Chains, records: ChainRecords, inputs: Array
) -> Chains:
    """What only a derivative needs is dead code without one."""
    sensitivity = chains._sensitivity._replace(inputs=inputs)
    if not is_differentiable(job.sizes, job.target):
        return replace(chains, _sensitivity=sensitivity._replace(unfollowed=inputs))

    # A bound that moves carries mass across it, which no draw's log density shows.
    sensitivity = sensitivity._replace(unfollowed=depending_on(jax.tree.leaves(job.target.bounds)))
    positions = records.draws if job.keep is None else records.positions
    if positions is None:  # only the kernel holds a tracer, and the draws' law does not follow it
        return replace(chains, _sensitivity=sensitivity)

    positions = jax.tree.map(lambda x: x[..., : job.sizes.chains], positions)
    zeros = sensitivity.log_densities
    log_densities = _map_draws(job.target.user_log_density, positions).astype(zeros.dtype)
    sensitivity = sensitivity._replace(log_densities=with_derivatives(zeros, log_densities))

    draws = chains._draws
    if job.keep is not None:
        # `keep` may close over the parameters too.
        draws = jax.tree.map(_with_derivatives_if_float, draws, _map_draws(job.keep, positions))
    return replace(chains, _draws=draws, _sensitivity=sensitivity)


def _with_derivatives_if_float(value: Array, source: Array) -> Array:
    if is_float(value):
        return with_derivatives(value, source)
    return value


def _map_draws(function: Callable[[Tree], Tree], records: Tree) -> Tree:
    """[chain, draw, ...] from [draw, ..., chain], holding the work of one draw at a time."""
    values = lax.map(jax.checkpoint(jax.vmap(function, in_axes=-1)), records)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), values)
