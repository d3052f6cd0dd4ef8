"""What the run loop asks of an estimate or a set of chains."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree


class Devices(NamedTuple):
    """The devices that share a step. With no mesh there is one, and nothing is exchanged."""

    axes: tuple[str, ...] = ()
    size: int = 1

    @property
    def rank(self) -> Array:
        """This device's position, from 0."""
        return lax.axis_index(self.axes) if self.axes else jnp.int32(0)

    def sum(self, tree: Tree) -> Tree:
        return lax.psum(tree, self.axes) if self.axes else tree

    def gather(self, tree: Tree) -> Tree:
        """Every device's `tree`, stacked on a new leading axis in order of rank."""
        if self.axes:
            return lax.all_gather(tree, self.axes)
        return jax.tree.map(lambda x: x[None], tree)

    def gather_words(self, tree: Tree) -> Tree:
        """`gather` of numbers in one message, since between hosts each message is costly."""
        words = jax.tree.map(lambda x: lax.bitcast_convert_type(x, np.uint32), tree)
        gathered = Elements.of(words).unravel(self.gather(ravel(words)))
        return jax.tree.map(lambda x, own: lax.bitcast_convert_type(x, own.dtype), gathered, tree)


class Carry(NamedTuple):
    """What a job carries from step to step, as arrays (no typed keys).

    `shared` is the same on every device. The leaves of `chains` hold one chain for each position
    of their last axis, which is split across the devices.
    """

    shared: Tree
    chains: Tree = None


class Outcome(NamedTuple):
    """The last carry, the records stacked on a leading axis, and the number of steps taken."""

    carry: Carry
    records: Tree
    steps: Array


class Schedule(NamedTuple):
    """Up to `steps` steps, which keep every `thin`-th record of the last `rows * thin`."""

    steps: int
    rows: int = 0
    thin: int = 1

    @property
    def first_kept(self) -> int:
        return self.steps - self.rows * self.thin

    def until(self, stop: int) -> np.ndarray:
        """The limits of a segment that ends at step `stop`."""
        return np.array([stop, self.first_kept, self.thin], np.int32)

    def rows_done(self, steps: int) -> int:
        return max(steps - self.first_kept, 0) // self.thin


class Job(Pytree):
    """Work in numbered steps. What a step draws depends on its number, never on the devices."""

    @property
    def schedule(self) -> Schedule:
        raise NotImplementedError

    def start(self, devices: Devices) -> Carry:
        """This device's carry before step 0."""
        raise NotImplementedError

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, Tree]:
        """The carry after step `index`, and a record with chains on its last axis, or None."""
        raise NotImplementedError

    def stride(self, index: Array, devices: Devices) -> Any:
        """How many steps `step` takes at once from `index`. A job with records takes one.

        The last stride may reach past the end of the schedule.
        """
        return 1

    def finished(self, carry: Carry) -> Any:
        """Whether to stop early, judged from `carry.shared` alone."""
        return False

    @property
    def stages(self) -> list[tuple[Self, int]]:
        """Forms of this job that each run as a loop of their own, and the steps where they end."""
        return [(self, self.schedule.steps)]

    @property
    def looks(self) -> tuple[int, ...]:
        """The steps after which an eager run asks whether it has `enough`."""
        return ()

    def enough(self, outcome: Outcome) -> bool:
        """Whether to stop early, judged on the host from all that the run has made."""
        return False

    def describe(self, carry: Carry) -> str:
        """A few words for the progress bar. Called on the host, between steps."""
        return ""

    def conclude(self, outcome: Outcome) -> Any:
        """The result of a run in segments."""
        raise NotImplementedError

    def at_once(self, mesh: Mesh | None) -> Any:
        """The same result from one compiled call, through `run_whole`, with its derivatives."""
        raise NotImplementedError
