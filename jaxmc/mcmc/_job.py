"""A set of chains as a job for the run loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.types import Tree
from jaxmc._numerics.sums import Sum
from jaxmc._run.job import Carry, Devices, Job, Schedule
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.functions import call
from jaxmc.mcmc._batches import Running, batches_per_chain, is_batches
from jaxmc.mcmc._bounds import Bounds
from jaxmc.mcmc._kernel import Kernel, State, per_chain
from jaxmc.mcmc._plan import Plan
from jaxmc.mcmc._positions import as_position, each_chain, flatten
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup

_RESCUES = (0.15, 0.25, 0.4)  # shares of warm-up


@dataclasses.dataclass(eq=False, repr=False)
class Problem(Pytree):
    """What the user asked to sample, and how. `outline` names the kernel."""

    kernel: Kernel
    log_density: Callable[..., Any] | None
    args: tuple[Any, ...]
    bounds: Bounds
    keep: Callable[[Tree], Tree] | None
    outline: str
    _static = ("outline",)

    @property
    def target(self) -> Target:
        return Target(self.log_density, self.args, self.bounds)

    def kept(self, values: Tree) -> Tree:
        """What is stored of one position in the user's coordinates."""
        if self.keep is None:
            return values
        return as_position("keep", call("keep", self.keep, {"position": values}))

    def record(self, batch: Tree) -> Tree:
        """What is stored of a batch of positions in the kernel's coordinates."""
        return each_chain(lambda x: self.kept(self.target.values(x)))(batch)


class Snapshot(NamedTuple):
    """Chains between two steps: all that a run starts from, or goes on from."""

    state: State
    tuning: Tree
    steps: Array


class Lanes(NamedTuple):
    """Each chain's state, and its totals since warm-up. `events` counts the rest of `Info`."""

    state: State
    accepted: Sum
    events: Array
    running: Tree


class Sampling(Job):
    """`warmup` steps and `steps` more. Unless it `stores`, it keeps running moments instead."""

    problem: Problem
    bits: Bits
    origin: Snapshot
    warmup: int | None
    steps: int
    stores: bool
    timing: Schedule
    _static = ("steps", "stores", "timing")

    def __init__(self, problem: Problem, bits: Bits, origin: Snapshot, plan: Plan) -> None:
        self.problem, self.bits, self.origin = problem, bits, origin
        self.warmup, self.steps, self.stores = plan.warmup or None, plan.steps, plan.store
        self.timing = Schedule(plan.warmup + plan.steps, plan.draws * plan.store, plan.thin)

    @property
    def schedule(self) -> Schedule:
        return self.timing

    @property
    def chains(self) -> int:
        return jax.tree.leaves(self.origin.state.position)[0].shape[-1]

    def start(self, devices: Devices) -> Carry:
        state, numbers = self.origin.state, self._numbers(devices)
        if devices.size > 1:
            state = jax.tree.map(lambda x: x[..., numbers % self.chains], state)
        running = None
        if not self.stores:
            count = batches_per_chain(self.chains, self.steps)
            record = jax.eval_shape(self.problem.record, state.position)
            running = jax.tree.map(lambda x: Running.zeros(count, x), record)
        accepted = Sum.zeros(numbers.shape, jnp.float32)
        lanes = Lanes(state, accepted, jnp.zeros((3, *numbers.shape), jnp.int32), running)
        return Carry({"tuning": self.origin.tuning, "steps": jnp.int32(0)}, lanes)

    def step(self, state: Carry, index: Array, devices: Devices) -> tuple[Carry, Tree]:
        # The run loop traces a step twice, and the second trace then comes from the cache.
        return _step(self, state, index, devices=devices)

    def describe(self, state: Carry) -> str:
        counted = int(state.shared["steps"]) - (self.warmup or 0)
        if counted <= 0:
            return "warm-up"
        accepted = jax.device_get(state.chains.accepted.total.addressable_data(0))
        return f"acceptance rate {accepted.mean() / counted:.2f}"

    def _numbers(self, devices: Devices) -> Array:
        """The chains on this device. Numbers past the last are padding."""
        width = -(-self.chains // devices.size)
        return devices.rank * width + jnp.arange(width, dtype=jnp.int32)


@compiled
def _step(job: Sampling, state: Carry, index: Array, *, devices: Devices) -> tuple[Carry, Tree]:
    lanes, numbers = state.chains, job._numbers(devices)
    bits = job.bits.fork(job.origin.steps + index).at(numbers)
    warmup, counted = None, index
    if job.warmup is not None:
        length = jnp.int32(job.warmup)
        warmup, counted = (
            Warmup(index, length, numbers < job.chains, job.chains, devices),
            index - length,
        )
    moved, tuning, info = job.problem.kernel._step(
        bits, lanes.state, state.shared["tuning"], job.problem.target, warmup
    )
    if warmup is not None and moved.log_density is not None:
        moved = loops.cond(warmup.reaches(_RESCUES), lambda: _rescued(moved, warmup), lambda: moved)
    info = per_chain(info, bits)
    accepted = lanes.accepted.plus(jnp.where(counted >= 0, jnp.float32(info.accepted), 0))
    events = lanes.events + ((counted >= 0) & jnp.stack(info[1:]))
    record, running = job.problem.record(moved.position), lanes.running
    if not job.stores:
        running = jax.tree.map(
            lambda sums, x: sums.added(x, counted, job.steps), running, record, is_leaf=is_batches
        )
    shared = {"tuning": tuning, "steps": index + 1}
    return Carry(shared, Lanes(moved, accepted, events, running)), record


def _rescued(state: State, warmup: Warmup) -> State:
    """Chains stranded where the density is negligible, moved to where the best one is.

    A region so far below the best would have to be 150 times wider in every direction to hold
    as much mass. While most chains lag, they are still on their way, and none is moved.
    """
    best = jnp.argmax(jnp.where(warmup.real, state.log_density, -jnp.inf))
    leaders = warmup.devices.gather(jax.tree.map(lambda x: x[..., best, None], state))
    leader = jax.tree.map(lambda x: x[jnp.argmax(leaders.log_density)], leaders)
    margin = 50 + 5 * len(flatten(state.position))
    stranded = state.log_density < leader.log_density - margin
    return select(stranded & (warmup.mean(stranded) <= 0.75), leader, state)
