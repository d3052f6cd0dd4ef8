"""A set of chains as a job for the run loop: its size, whether it fits in memory, and its steps.

Steps are never differentiated: a traced run sees its inputs held fixed. Afterwards each draw is
given its log density as a function of those inputs, which is all that `Chains.expect` needs.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import as_count
from jaxmc._core.elements import Elements
from jaxmc._core.platform import check_memory, on_cpu, size_in_bytes
from jaxmc._core.pytree import replace, saved_as
from jaxmc._core.types import Function, Tree
from jaxmc._numerics.exact import Sum
from jaxmc._run.job import Carry, Devices, Job, Outcome, Schedule
from jaxmc._run.loop import run_whole
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import depending_on, with_derivatives
from jaxmc._tracing.program import held_fixed
from jaxmc.mcmc._chains import Chains, Sensitivity, judged
from jaxmc.mcmc._positions import each_chain, is_float
from jaxmc.mcmc._start import Drawn, Snapshot, begin
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.adaptation._modes import rescued
from jaxmc.mcmc.diagnostics._batches import Running, batches_per_chain, is_batches
from jaxmc.mcmc.kernels._base import Kernel, State, Target, per_chain

_FEWEST_CHAINS = 16  # enough to pool a metric, and to fill a CPU's vector registers
_MOST_CHAINS = 512
_ACCELERATOR_VALUES = 2**17  # in all positions together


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
    """`running` counts the chains of a run that goes on.

    A CPU pays for every chain, while an accelerator runs hundreds for the price of one.
    """
    if chains is None:
        room = _ACCELERATOR_VALUES >> (Elements.of(position).size - 1).bit_length()
        return running or max(_FEWEST_CHAINS, 0 if on_cpu() else min(_MOST_CHAINS, room))
    count = as_count("chains", chains)
    if running and count != running:
        raise ValueError(f"`chains` must be {running}, as in the run that goes on; got {chains}.")
    return count


def check_draws(sizes: Sizes, record: Tree, mesh: Mesh | None) -> None:
    """Refuse a run whose draws, each shaped like `record`, cannot be held."""
    check_memory(
        f"{sizes.chains:,} chains × {sizes.draws:,} `draws`",
        sizes.store * sizes.chains * sizes.draws * size_in_bytes(record),
        "Store fewer `draws` with a larger `thin`, store less of each with `keep`, or pass "
        "`store=False` for a running mean.",
        mesh,
    )


@saved_as("state", "accepted", "events", "running")
class PerChain(NamedTuple):
    """Each chain's state, and its totals since warm-up. `events` counts the rest of `Info`."""

    state: State
    accepted: Sum
    events: Array
    running: Tree


class Sampling(Job):
    """A call of `sample`. `warmup` is data, so that a new length compiles nothing.

    `outline` names the kernel. `origin` is where the chains start, once that has been found.
    `retains` records each position beside what `keep` makes of it.
    """

    key: Array
    kernel: Kernel
    target: Target
    initial: Any
    keep: Function | None
    warmup: int | None
    sizes: Sizes
    outline: str
    origin: Any
    retains: bool
    _static = ("sizes", "outline", "retains")

    @property
    def schedule(self) -> Schedule:
        _, draws, thin, store = self.sizes
        warmup = 0 if self.warmup is None else self.warmup
        return Schedule(warmup + draws * thin, draws * store, thin)

    def begun(self) -> Self:
        """With its `origin`, in place of the key and `initial`."""
        if self.origin is not None:
            return self
        origin = begin(self.key, self.kernel, self.target, self.initial, chains=self.sizes.chains)
        return replace(self, origin=origin, key=None, initial=None)

    def record(self, position: Tree) -> Tree:
        """What is stored of a batch of positions in the kernel's coordinates."""
        values = each_chain(lambda x: self.target.constrained(x)[0])(position)
        kept = values if self.keep is None else each_chain(self.keep)(values)
        return (kept, values) if self.retains else kept

    def start(self, devices: Devices) -> Carry:
        (state, tuning, _), numbers, running = self.origin.snapshot, self._numbers(devices), None
        if devices.size > 1:
            state = jax.tree.map(lambda x: x[..., numbers % self.sizes.chains], state)
        if not self.sizes.store:
            count = batches_per_chain(self.sizes.chains, self.sizes.steps)
            record = jax.eval_shape(self.record, state.position)
            running = jax.tree.map(lambda x: Running.zeros(count, x), record)
        accepted = Sum.zeros(numbers.shape, jnp.float32)
        chains = PerChain(state, accepted, jnp.zeros((3, *numbers.shape), jnp.int32), running)
        return Carry({"tuning": tuning, "steps": jnp.int32(0)}, chains)

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, Tree]:
        # The run loop traces a step twice, and the second trace then comes from the cache.
        return _step(self, carry, index, devices=devices)

    def describe(self, carry: Carry) -> str:
        counted = int(carry.shared["steps"]) - (self.warmup or 0)
        if counted <= 0:
            return "warm-up"
        accepted = jax.device_get(carry.chains.accepted.total.addressable_data(0))
        return f"acceptance rate {accepted.mean() / counted:.2f}"

    def conclude(self, outcome: Outcome) -> Chains:
        chains, records, origin = outcome.carry.chains, outcome.records, self.origin
        if chains.events.shape[-1] > self.sizes.chains:
            chains, records = _unpadded((chains, records), chains=self.sizes.chains)
        state, tuning = chains.state, outcome.carry.shared["tuning"]
        density = origin.log_density if state.log_density is None else state.log_density
        first = origin.log_density, list(origin.flaws.values())
        # Nothing here depends on the user's functions, so one program serves all runs of a shape.
        result = judged(records, chains[1:], first, density, steps=self.sizes.steps)
        return replace(
            result,
            _checks=self.kernel._checks(tuning) + result._checks,
            _last=Snapshot(state, tuning, origin.snapshot.steps + outcome.steps),
            _bounds=self.target.bounds,
            _kernel=self.outline,
        )

    def at_once(self, mesh: Mesh | None) -> Chains:
        return _at_once(self, mesh=mesh, warmup=self.warmup)

    def _numbers(self, devices: Devices) -> Array:
        """The chains on this device. Numbers past the last are padding."""
        width = -(-self.sizes.chains // devices.size)
        return devices.rank * width + jnp.arange(width, dtype=jnp.int32)


@compiled
def _step(job: Sampling, carry: Carry, index: Array, *, devices: Devices) -> tuple[Carry, Tree]:
    (state, accepted, events, running), numbers = carry.chains, job._numbers(devices)
    stream = job.origin.stream.fork(job.origin.snapshot.steps + index).at(numbers)
    length = None if job.warmup is None else jnp.int32(job.warmup)
    warmup = Warmup(index, length, numbers < job.sizes.chains, job.sizes.chains, devices)
    tuning, counted = carry.shared["tuning"], index if length is None else index - length
    state, tuning, info = job.kernel.step_batch(stream, state, tuning, job.target, warmup)
    state, info = rescued(state, warmup), per_chain(info, stream)
    accepted = accepted.plus(jnp.where(counted >= 0, jnp.float32(info.accepted), 0))
    events += (counted >= 0) & jnp.stack(info[1:])
    record, steps = job.record(state.position), job.sizes.steps
    if not job.sizes.store:
        running = jax.tree.map(
            lambda sums, x: sums.added(x, counted, steps), running, record, is_leaf=is_batches
        )
    chains = PerChain(state, accepted, events, running)
    return Carry({"tuning": tuning, "steps": index + 1}, chains), record


@compiled
def _unpadded(tree: Tree, *, chains: int) -> Tree:
    return jax.tree.map(lambda x: x[..., :chains], tree)


@compiled
def _at_once(job: Sampling, *, mesh: Mesh | None, warmup: int | None) -> Chains:
    """A whole run as one program. What only a derivative needs is dead code without one."""
    if not isinstance(job.initial, Drawn):
        job = replace(job, initial=lax.stop_gradient(job.initial))
    differentiable = job.sizes.store and job.target.function is not None
    retains = differentiable and job.keep is not None

    def run() -> tuple[Chains, Tree]:
        begun = replace(job, warmup=warmup, retains=retains).begun()
        outcome = run_whole(begun, mesh)
        records, positions = outcome.records if retains else (outcome.records,) * 2
        chains = begun.conclude(outcome._replace(records=records))
        return chains, _unpadded(positions, chains=job.sizes.chains)

    (chains, positions), inputs = held_fixed(run)
    log_densities, draws = chains._sensitivity.log_densities, chains._draws
    everything = unfollowed = depending_on(inputs)
    if differentiable:
        source = _each_draw(job.target.as_written, positions).astype(log_densities.dtype)
        log_densities = with_derivatives(log_densities, source)
        unfollowed = depending_on(jax.tree.leaves(job.target.bounds))
    if retains:
        kept = _each_draw(job.keep, positions)
        draws = jax.tree.map(lambda x, y: with_derivatives(x, y) if is_float(x) else x, draws, kept)
    sensitivity = Sensitivity(log_densities, everything, unfollowed)
    return replace(chains, _draws=draws, _sensitivity=sensitivity)


def _each_draw(function: Any, records: Tree) -> Tree:
    """[chain, draw, ...] from [draw, ..., chain], holding the work of one draw at a time."""
    values = lax.map(jax.checkpoint(jax.vmap(function, in_axes=-1)), records)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), values)
