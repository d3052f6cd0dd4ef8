"""How a population is laid out: in equal groups that never meet, beside a pilot."""

from typing import NamedTuple, Self

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._core.types import Tree

# These constants are choices.
LEAST_GROUPS = 32  # whose spread gives an error that is known to about 13%
_LARGEST_GROUP = 2**15  # beyond it, further particles make more groups, which devices can share
_LEAST_PILOT = 512  # enough to fit a kernel, and to tell a rank correlation of 0.25 from none


class PopulationLayout(NamedTuple):
    """How many groups there are, and how many particles each has."""

    groups: int
    group_size: int

    @classmethod
    def for_particles(cls, n: int, position: Tree, mesh: Mesh | None) -> Self:
        """Room for at least `n` particles like `position`."""
        size = 2 * n * size_in_bytes(position)  # a stage holds the parents and their children
        remedy = "Lower `n`, or pass a `mesh` of more devices."
        check_memory(f"`n` = {n:,} particles", size, remedy, mesh)
        groups = max(LEAST_GROUPS, -(-n // _LARGEST_GROUP))
        return cls(groups=groups, group_size=-(-n // groups))

    @property
    def particles(self) -> int:
        """In all the groups together."""
        return self.groups * self.group_size

    @property
    def pilot_size(self) -> int:
        return max(self.group_size, _LEAST_PILOT)


class Particles(NamedTuple):
    """Groups of equally weighted particles, end to end along the last axis.

    Attributes:
        position: of each particle, in the kernel's coordinates.
        scores: for each particle, all that its next weight depends on. NaN is kept as -inf.
        log_normalizer: each group's estimate, for the current law relative to the first. It is
            -inf for a group that has died out.
        nan_counts: how many NaN scores each group has met.
    """

    position: Tree
    scores: Array
    log_normalizer: Array
    nan_counts: Array

    @property
    def groups(self) -> int:
        return len(self.log_normalizer)


class Pilot(NamedTuple):
    """One more group, which makes every choice and is no part of the answer.

    Attributes:
        particles: its own.
        level: names the current law.
        tuning: the kernel's, for that law.
        stages: how many it has taken so far.
        total_moves: those that it has made after each stage's warm-up. The groups make as many.
        is_cut_short: whether it failed to find a next level, and jumped to the last.
        faults: for each of the kernel's start faults, in sorted order, whether it was met.
    """

    particles: Particles
    level: Array
    tuning: Tree
    stages: Array
    total_moves: Array
    is_cut_short: Array
    faults: Array


def take_particles(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda x: x.at[..., index].get(mode="promise_in_bounds"), tree)
