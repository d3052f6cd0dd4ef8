"""What the run loop asks of an estimate or a set of chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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


class State(NamedTuple):
    """What a job carries from step to step, as arrays (no typed keys).

    `shared` is the same on every device. The leaves of `lanes` hold one independent lane
    (a chain) for each position of their last axis, which is split across the devices.
    """

    shared: Tree
    lanes: Tree = None


class Job(Pytree):
    """Work in numbered steps. What a step draws depends on its number, never on the devices."""

    def start(self, devices: Devices) -> State:
        """This device's state before step 0."""
        raise NotImplementedError

    def step(self, state: State, index: Array, devices: Devices) -> tuple[State, Tree]:
        """The state after step `index`, and a record with lanes on its last axis, or None."""
        raise NotImplementedError

    def stride(self, index: Array, devices: Devices) -> Any:
        """How many steps `step` takes at once from `index`. A job with records takes one."""
        return 1

    def finished(self, state: State) -> Any:
        """Whether to stop early, judged from `state.shared` alone."""
        return False

    def describe(self, state: State) -> str:
        """A few words for the progress bar. Called on the host, between steps."""
        return ""


class Outcome(NamedTuple):
    """The last state, the records stacked on a leading axis, and the number of steps taken."""

    state: State
    records: Tree
    steps: Array


class Schedule(NamedTuple):
    """Up to `steps` steps, which keep every `thin`-th record of the last `rows * thin`."""

    steps: int
    rows: int
    thin: int

    @property
    def first_kept(self) -> int:
        return self.steps - self.rows * self.thin

    def rows_done(self, steps: int) -> int:
        return max(steps - self.first_kept, 0) // self.thin
