"""A set of chains as a job for the run loop: its size, whether it fits in memory, and its steps.

Steps are never differentiated: a traced run sees its inputs held fixed. Afterwards each draw is
given its log density as a function of those inputs, which is all that `Chains.expect` needs.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._backend.hardware import hardware
from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._core.checks import as_count
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import replace
from jaxmc._core.types import Function, Tree, default_float
from jaxmc._numerics.exact import Sum
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Job, Outcome, Schedule
from jaxmc._tracing.compiling import compiled, is_traced
from jaxmc._tracing.derivatives import depending_on, with_derivatives
from jaxmc._tracing.program import without_derivatives
from jaxmc.mcmc._bounds import crowded
from jaxmc.mcmc._chains import Chains, Sensitivity
from jaxmc.mcmc._conclusion import Totals, concluded
from jaxmc.mcmc._positions import each_chain, is_float, unreported
from jaxmc.mcmc._start import Snapshot, begin
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.adaptation._modes import rescued
from jaxmc.mcmc.diagnostics._batches import Running, batches_per_chain, is_batches
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target, events, gradients_taken, per_chain

_FEWEST_CHAINS = 16  # enough to pool a metric, and to fill a CPU's vector registers
_ACCELERATOR_VALUES = 2**17  # in all positions together
_FIRST_LOOK = 128  # draws of each chain, at least, before a run may stop at its `ess`


class Sizes(NamedTuple):
    """The numbers of a call to `sample` that set shapes."""

    chains: int
    draws: int
    thin: int
    store: bool

    @property
    def steps(self) -> int:
        """The number of steps after warm-up."""
        return self.draws * self.thin


def chain_count(chains: Any, position: Tree, running: int | None) -> int:
    """`running` counts the starts in `initial`, if it has one for each chain.

    A CPU pays for every chain, while an accelerator runs hundreds for the price of one.
    """
    if chains is None:
        room = _ACCELERATOR_VALUES >> (Elements.of(position).size - 1).bit_length()
        return running or max(_FEWEST_CHAINS, min(hardware().free_chains, room))
    count = as_count("chains", chains)
    if running and count != running:
        raise ValueError(
            f"`chains` must be {running}, because `initial` holds the starts of {running} chains; "
            f"got {chains}. Leave `chains` out."
        )
    return count


def check_draws(sizes: Sizes, record: Tree, mesh: Mesh | None) -> None:
    """Refuse a run whose draws, each shaped like `record`, cannot be held."""
    remedy = (
        "Store fewer `draws` with a larger `thin`, store less of each with `keep`, or pass "
        "`store=False` for a running mean."
    )
    what, count = f"{sizes.chains:,} chains × {sizes.draws:,} `draws`", sizes.chains * sizes.draws
    draw, stats = size_in_bytes(record), 4 * default_float().itemsize
    for name, size in {what: draw, f"{what} with their `stats`": draw + stats}.items():
        check_memory(name, sizes.store * count * size, remedy, mesh)


class PerChain(NamedTuple):
    """Each chain's state, and then its `Totals`."""

    state: State
    accepted: Sum
    events: Array
    running: Tree
    gradients: Sum
    crowding: dict[str, Array]


class Sampling(Job):
    """A call of `sample`. `warmup` is data, so that a new length compiles nothing.

    `outline` names the kernel. `origin` is where the chains start, once that has been found.
    `fixed` says which entries of a draw may have constant elements. `retains` records each
    position beside what `keep` makes of it. A job that is `tuned` takes no step of warm-up.
    """

    key: Array
    kernel: Kernel
    target: Target
    initial: Any
    keep: Function | None
    warmup: int | None
    sizes: Sizes
    outline: str
    ess: int | None
    fixed: tuple[bool, ...]
    origin: Any
    retains: bool
    tuned: bool
    _static = ("sizes", "outline", "fixed", "retains", "tuned")

    @property
    def schedule(self) -> Schedule:
        warmup = self.warmup or 0
        # A branch makes an accelerator wait, and a second loop makes a CPU compile for longer.
        has_two_phases = warmup > 0 and hardware().waits_for_host
        return Schedule(
            steps=warmup + self.sizes.steps,
            rows=self.sizes.draws if self.sizes.store else 0,
            thin=self.sizes.thin,
            phase_starts=(warmup,) if has_two_phases else (),
            reviews=tuple(warmup + rows * self.sizes.thin for rows in self._rows_at_reviews()),
        )

    def in_phase(self, phase: int) -> Self:
        return replace(self, tuned=phase > 0)

    def _rows_at_reviews(self) -> list[int]:
        """Powers of two, since each length of the draws compiles a verdict of its own."""
        if self.ess is None:
            return []
        least = max(_FIRST_LOOK, self.ess / self.sizes.chains)
        return [2**power for power in range(31) if least <= 2**power < self.sizes.draws]

    def has_enough(self, outcome: Outcome) -> bool:
        return bool(self.finalize(outcome).ok)

    def begun(self) -> Self:
        """With its `origin`, in place of the key and `initial`."""
        if is_traced(self):
            origin = _begin_as_constant(self)
        else:
            origin = begin(
                self.key, self.kernel, self.target, self.initial, chains=self.sizes.chains
            )
        job = replace(self, origin=origin, key=None, initial=None)
        retains = is_traced(job) and self.is_differentiable and self.keep is not None
        return replace(job, retains=retains)

    @property
    def is_differentiable(self) -> bool:
        return self.sizes.store and self.target.function is not None

    def record_type(self, carry: Carry) -> Tree:
        record = jax.eval_shape(self.record, carry.chains.state.position)
        chains = carry.chains.events.shape[-1]
        return record, jax.ShapeDtypeStruct((4, chains), self.origin.log_density.dtype)

    def record(self, position: Tree) -> Tree:
        """What is stored of a batch of positions in the kernel's coordinates."""
        values, _ = each_chain(self.target.constrained)(position)
        kept = values if self.keep is None else each_chain(self.keep)(values)
        return (kept, values) if self.retains else kept

    def init(self, devices: Devices) -> Carry:
        (state, tuning, _), numbers, running = self.origin.snapshot, self._numbers(devices), None
        if devices.size > 1:
            state = jax.tree.map(lambda x: x[..., numbers % self.sizes.chains], state)
        if not self.sizes.store:
            count = batches_per_chain(self.sizes.chains, self.sizes.steps)
            record = jax.eval_shape(self.record, state.position)
            running = jax.tree.map(lambda x: Running.zeros(count, x), record)
        zero, counts = Sum.zeros(numbers.shape, jnp.float32), jnp.zeros((3, len(numbers)), np.int32)
        crowding = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._crowding, state.position))
        chains = PerChain(state, zero, counts, running, zero, crowding)
        return Carry({"tuning": tuning, "steps": jnp.int32(0)}, chains)

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, Tree]:
        return _step(self, carry, index, devices=devices)

    def describe(self, carry: Carry) -> str:
        counted = int(carry.shared["steps"]) - (self.warmup or 0)
        if counted <= 0:
            return "warm-up"
        accepted = jax.device_get(carry.chains.accepted.total.addressable_data(0))
        return f"acceptance rate {accepted.mean() / counted:.2f}"

    def finalize(self, outcome: Outcome) -> Chains:
        chains, records, origin = outcome.carry.chains, outcome.records, self.origin
        if self.retains:
            (kept, _), stats = records
            records = kept, stats
        rows = self.sizes.draws
        if self.ess is not None:
            rows = self.schedule.rows_done(int(outcome.steps))
        if chains.events.shape[-1] > self.sizes.chains or rows < self.sizes.draws:
            chains, records = _trimmed(chains, records, chains=self.sizes.chains, rows=rows)
        last = Snapshot(
            chains.state, outcome.carry.shared["tuning"], origin.snapshot.steps + outcome.steps
        )
        if records and last.state.log_density is None and self.target.function and not self.keep:
            records = records[0], _with_densities(self.target, *records)
        result = concluded(
            self.kernel,
            origin,
            last,
            records,
            Totals(*chains[1:]),
            ess=self.ess or 0,
            steps=rows * self.sizes.thin,
            fixed=self.fixed,
        )
        return replace(result, _bounds=self.target.bounds, _kernel=self.outline)

    def attach_derivatives(
        self, result: Chains, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Chains:
        return _with_derivatives(self, result, outcome.records, inputs)

    def _crowding(self, position: Tree) -> dict[str, Array]:
        target = self.target
        return each_chain(lambda x: crowded(target.bounds, target.constrained(x)[0]))(position)

    def _numbers(self, devices: Devices) -> Array:
        """The chains on this device. Numbers past the last are padding."""
        width = -(-self.sizes.chains // devices.size)
        return devices.rank * width + jnp.arange(width, dtype=jnp.int32)


def _step(job: Sampling, carry: Carry, index: Array, *, devices: Devices) -> tuple[Carry, Tree]:
    chains, numbers = carry.chains, job._numbers(devices)
    stream = job.origin.stream.fork(job.origin.snapshot.steps + index).at(numbers)
    length = None if job.warmup is None or job.tuned else jnp.int32(job.warmup)
    warmup = Warmup(index, length, numbers < job.sizes.chains, job.sizes.chains, devices)
    tuning, counted = carry.shared["tuning"], index if job.warmup is None else index - job.warmup
    state, tuning, info = job.kernel.step_batch(stream, chains.state, tuning, job.target, warmup)
    state, info = rescued(state, warmup, job.kernel._log_width), per_chain(info, stream)

    record, running, counts = job.record(state.position), chains.running, counted >= 0
    if not job.sizes.store:
        running = jax.tree.map(
            lambda sums, x: sums.added(x, counted, job.sizes.steps),
            running,
            record,
            is_leaf=is_batches,
        )
    taken = gradients_taken(job.kernel, info)
    chains = PerChain(
        state,
        chains.accepted.plus(jnp.where(counts, jnp.float32(info.accepted), 0)),
        chains.events + (counts & jnp.stack(events(info), 0)),
        running,
        chains.gradients if taken is None else chains.gradients.plus(taken),
        jax.tree.map(lambda a, b: a + counts * b, chains.crowding, job._crowding(state.position)),
    )
    return Carry({"tuning": tuning, "steps": index + 1}, chains), (record, _stats(job, state, info))


def _stats(job: Sampling, state: State, info: Info) -> Array:
    """A row for each of `Chains.stats`."""
    density, dtype = state.log_density, job.origin.log_density.dtype
    if density is not None and job.target.bounds:
        density -= each_chain(job.target.constrained)(state.position)[1]
    acceptance = info.accepted if info.probability is None else info.probability
    rows = (density, acceptance, info.divergent, info.energy)
    unknown = jnp.full(info.accepted.shape, unreported(dtype), dtype)
    return jnp.stack([unknown if x is None else x.astype(dtype) for x in rows], 0)


@compiled
def _with_densities(target: Target, draws: Tree, stats: Array) -> Array:
    """For a kernel that does not track the log density: once for each draw, and not each step."""
    return stats.at[:, 0].set(_each_draw(target.as_written, draws).T.astype(stats.dtype))


@compiled
def _trimmed(each: Tree, records: Tree, *, chains: int, rows: int) -> Tree:
    """Without the chains that are padding, or the rows that the run did not reach."""
    records = jax.tree.map(lambda x: x[:rows], records)
    return jax.tree.map(lambda x: x[..., :chains], (each, records))


@compiled
def _begin_as_constant(job: Sampling) -> Any:
    origin, _ = without_derivatives(
        lambda: begin(job.key, job.kernel, job.target, job.initial, chains=job.sizes.chains)
    )
    return origin


@compiled
def _with_derivatives(job: Sampling, chains: Chains, records: Tree, inputs: Array) -> Chains:
    """What only a derivative needs is dead code without one."""
    log_densities = chains._sensitivity.log_densities
    draws = chains._draws
    unfollowed = inputs
    if job.is_differentiable:
        unfollowed = depending_on(jax.tree.leaves(job.target.bounds))
    if job.is_differentiable and (job.keep is None or job.retains):
        positions = records[0][1] if job.retains else records[0]
        positions = jax.tree.map(lambda x: x[..., : job.sizes.chains], positions)
        source = _each_draw(job.target.as_written, positions).astype(log_densities.dtype)
        log_densities = with_derivatives(log_densities, source)
    if job.retains:
        kept = _each_draw(job.keep, positions)
        draws = jax.tree.map(lambda x, y: with_derivatives(x, y) if is_float(x) else x, draws, kept)
    sensitivity = Sensitivity(log_densities, inputs, unfollowed)
    return replace(chains, _draws=draws, _sensitivity=sensitivity)


def _each_draw(function: Any, records: Tree) -> Tree:
    """[chain, draw, ...] from [draw, ..., chain], holding the work of one draw at a time."""
    values = lax.map(jax.checkpoint(jax.vmap(function, in_axes=-1)), records)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), values)
