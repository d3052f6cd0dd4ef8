"""What the run loop asks of a driver: work in numbered steps, from `init` to `finalize`."""

from typing import Any, NamedTuple, Self

from jax import Array
from jax.sharding import Mesh

from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc._run.devices import Devices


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
    """How long a run is, in Python integers.

    Attributes:
        steps: the most that the run takes.
        rows, thin: the run keeps every `thin`-th record of its last `rows * thin` steps.
        phase_starts: the steps at which a new loop begins, with the job's next `in_phase`.
        reviews: the steps after which an eager run asks the job whether it `has_enough`.
    """

    steps: int
    rows: int = 0
    thin: int = 1
    phase_starts: tuple[int, ...] = ()
    reviews: tuple[int, ...] = ()

    @property
    def first_kept(self) -> int:
        return self.steps - self.rows * self.thin

    @property
    def phase_ends(self) -> tuple[int, ...]:
        return *self.phase_starts, self.steps

    def rows_done(self, steps: int) -> int:
        return max(steps - self.first_kept, 0) // self.thin


class Job(Pytree):
    """Work in numbered steps. What a step draws depends on its number, never on the devices.

    A job must give the first five members. The others have defaults.
    """

    @property
    def schedule(self) -> Schedule:
        raise NotImplementedError

    def init(self, devices: Devices) -> Carry:
        """This device's carry before step 0."""
        raise NotImplementedError

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, Tree]:
        """The carry after step `index`, and a record like `record_type`."""
        raise NotImplementedError

    def finalize(self, outcome: Outcome) -> Any:
        """The user's result, with its verdict."""
        raise NotImplementedError

    def attach_derivatives(
        self, result: Any, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Any:
        """The `result` of a traced call, which is a constant to JAX, with its true derivatives.

        Args:
            result: what `finalize` made of `outcome`.
            outcome: the end of the run, which is a constant too.
            inputs: a zero that is being differentiated whenever anything that the run read is.
                Use it to refuse a derivative that cannot be given.
            mesh: the devices of the run, for a derivative that goes over the draws again.
        """
        raise NotImplementedError

    def record_type(self, carry: Carry) -> Tree:
        """The shapes and types of one step's record, with chains on each last axis, or None."""
        return None

    def stride(self, index: Array, devices: Devices) -> Any:
        """How many steps `step` takes at once from `index`. A job with records takes one.

        The last stride may reach past the end of the schedule.
        """
        return 1

    def is_finished(self, carry: Carry) -> Any:
        """Whether to stop early, judged inside the loop from `carry.shared` alone."""
        return False

    def has_enough(self, outcome: Outcome) -> bool:
        """Whether to stop early, judged on the host at the schedule's `reviews`."""
        return False

    def in_phase(self, phase: int) -> Self:
        """The form of this job that takes the steps of a phase of the schedule, from 0."""
        return self

    def describe(self, carry: Carry) -> str:
        """A few words for the progress bar. Called on the host, between steps."""
        return ""
