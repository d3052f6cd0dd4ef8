"""Particles that are weighted, resampled and moved from one law to the next, as a job.

A small pilot population makes every choice: the next level, the kernel's tuning and the number of
moves. It is no part of the answer. The others live in groups that never meet, and follow it. So
each group's estimate of the normaliser is unbiased (Del Moral, Doucet and Jasra, "Sequential Monte
Carlo samplers", 2006), and their spread is an honest error. Every device runs the same pilot, and
so no particle crosses between devices.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion, loops
from jaxmc._backend.hardware import hardware
from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._core.bits import Bits
from jaxmc._core.elements import ravel
from jaxmc._core.pytree import select
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Job
from jaxmc._tracing.compiling import compiled
from jaxmc.mcmc import Kernel, State, Target, Warmup, each_chain
from jaxmc.particles._forgetting import Forgetting
from jaxmc.sampling import resample

MOST_STAGES = 2000
GROUPS = 32
WARMUP = 48  # steps at each level, for a kernel that learns as chains do
_LARGEST_GROUP = 2**15
_LEAST_PILOT = 512
_PROBES = 16


class Census(NamedTuple):
    """How many `groups` there are, and the `size` of each."""

    groups: int
    size: int

    @classmethod
    def of(cls, n: int, position: Tree, mesh: Any) -> Self:
        """Room for at least `n` particles like `position`."""
        remedy = "Lower `n`, or pass a `mesh` of more devices."
        check_memory(f"`n` = {n:,} particles", 2 * n * size_in_bytes(position), remedy, mesh)
        groups = max(GROUPS, -(-n // _LARGEST_GROUP))
        return cls(groups, -(-n // groups))

    @property
    def pilot(self) -> int:
        return max(self.size, _LEAST_PILOT)


class Particles(NamedTuple):
    """Equally weighted groups, end to end along the last axis, and two figures for each group.

    A particle's score is all that its next weight depends on. `nans` counts the scores that were
    NaN, which are kept as -inf.
    """

    position: Tree
    scores: Array
    log_normalizer: Array
    nans: Array


class Pilot(NamedTuple):
    """The pilot and its choices. `moves` counts those of all the stages so far."""

    particles: Particles
    level: Array
    tuning: Tree
    stages: Array
    moves: Array
    cut_short: Array
    flaws: Array


class Migration(Job):
    """A subclass says which laws lie on the way, each of which is named by a rising level.

    `draw` makes one first position from a key, in the kernel's coordinates. `warmup` is the number
    of steps for which the pilot tunes the kernel at each level.
    """

    key: Array
    kernel: Kernel
    target: Target
    draw: Function
    last_level: Any
    census: Census
    warmup: int
    _static: ClassVar[tuple[str, ...]] = ("census", "warmup")

    first_level: ClassVar[float]
    counts_nan_proposals: ClassVar[bool] = False

    def score(self, position: Tree) -> Array:
        """Of one particle."""
        raise NotImplementedError

    def law_at(self, level: Array) -> Target:
        raise NotImplementedError

    def log_weights(self, scores: Array, old: Array, new: Array) -> Array:
        """The log of the ratio of the densities at two levels."""
        raise NotImplementedError

    def next_level(self, pilot: Pilot) -> tuple[Array, Array]:
        """A level that the pilot can reach, and whether there is one."""
        raise NotImplementedError

    def features(self, position: Tree, scores: Array) -> Array:
        """The rows that the moves must mix."""
        return jnp.concatenate([scores[None], ravel(position, scores.dtype, after=1)])

    def least_moves(self, log_mean_weight: Array) -> Any:
        return 1

    def populated(self, stream: Bits, devices: Devices) -> tuple[Pilot, Particles]:
        """The pilot and this device's groups, drawn from the first law."""
        groups = -(-self.census.groups // devices.size)
        particles = self._drawn(stream.fork("pilot"), 0, 1, self.census.pilot)
        level = jnp.full((), self.first_level, particles.scores.dtype)
        tuning, zero = self.kernel.init_tuning(particles.position), jnp.int32(0)
        flaws = jnp.zeros(len(self.flaw_messages(particles.position, level)), bool)
        pilot = Pilot(particles, level, tuning, zero, zero, jnp.array(False), flaws)
        return pilot, self._drawn(stream, devices.rank * groups, groups, self.census.size)

    def advanced(
        self, stream: Bits, pilot: Pilot, groups: Particles, devices: Devices
    ) -> tuple[Pilot, Particles]:
        """The pilot and the groups at the next level."""
        led = self._led(stream.fork("pilot"), pilot)
        first, target = devices.rank * len(groups.nans), self.law_at(led.level)
        parents, log_normalizer = self._resampled(stream, first, groups, pilot.level, led.level)

        def moved(slots: Array) -> tuple[Tree, Array, Array]:
            bits = stream.fork("move").at(first * self.census.size + slots)

            def move(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                state, _, info = self.kernel.step_batch(
                    bits.fork(i), carry[0], led.tuning, target, Warmup()
                )
                return state, carry[1] | (info.invalid if self.counts_nan_proposals else False)

            state = self.kernel.init_batch(_taken(groups.position, parents[slots]), target)
            start = state, jnp.zeros(slots.shape, bool)
            state, invalid = loops.fori_loop(0, led.moves - pilot.moves, move, start)
            scores, is_nan = self._scores(state.position)
            return state.position, scores, invalid | is_nan

        position, scores, invalid = _in_blocks(moved, len(parents))
        nans = invalid.reshape(len(groups.nans), -1).sum(-1, np.int32)
        nans = groups.nans + jnp.where(
            log_normalizer == -jnp.inf, 0, nans
        )  # a dead group has no law
        return led, Particles(position, scores, log_normalizer, nans)

    def arrived(self, pilot: Pilot) -> Array:
        return (pilot.stages > 0) & ~(pilot.level < self.last_level)

    def flaw_messages(self, position: Tree, level: Array) -> list[str]:
        """What the kernel may find wrong with the particles that it is given."""
        return list(jax.eval_shape(lambda: self._entered(position, level)[1]))

    def values(self, groups: Particles) -> Tree:
        """The user's values of the particles, shaped [group, particle, ...]."""
        values = jax.vmap(lambda x: self.target.constrained(x)[0], -1)(groups.position)
        count, size = self.census
        return jax.tree.map(lambda x: x[: count * size].reshape(count, size, *x.shape[1:]), values)

    def probes(self) -> Tree:
        """A few first positions, by which a checkpoint knows the user's functions."""
        return _probes(self.draw)

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        pilot, groups = carry.shared["pilot"], carry.chains["groups"]
        pilot, groups = self.advanced(Bits.from_key(self.key).fork(index), pilot, groups, devices)
        return Carry(carry.shared | {"pilot": pilot}, carry.chains | {"groups": groups}), None

    def _scores(self, position: Tree) -> tuple[Array, Array]:
        scores = each_chain(self.score)(position).astype(float)
        return jnp.where(jnp.isnan(scores), -jnp.inf, scores), jnp.isnan(scores)

    def _drawn(self, stream: Bits, first: Any, groups: int, size: int) -> Particles:
        def drawn(slots: Array) -> tuple[Tree, Array, Array]:
            keys = stream.fork("start").at(first * size + slots).keys()
            position = each_chain(self.draw)(keys)
            return position, *self._scores(position)

        position, scores, is_nan = _in_blocks(drawn, groups * size)
        nans = is_nan.reshape(groups, size).sum(-1, np.int32)
        return Particles(position, scores, jnp.zeros(groups, scores.dtype), nans)

    def _resampled(
        self, stream: Bits, first: Any, particles: Particles, old: Array, new: Array
    ) -> tuple[Array, Array]:
        """The parent of each new particle, and each group's new log normaliser."""
        log_weights = self.log_weights(particles.scores, old, new).reshape(len(particles.nans), -1)
        (count, size), before = log_weights.shape, particles.log_normalizer
        numbers = jnp.arange(count, dtype=np.int32)
        keys = stream.fork("resample").at(first + numbers).keys()
        # A group with no weight left gets the index -1. It goes on, and counts for nothing.
        parents = jnp.maximum(jax.vmap(lambda key, x: resample(key, x, size))(keys, log_weights), 0)
        gain = jax.nn.logsumexp(log_weights, -1) - np.log(size).astype(before.dtype)
        after = jnp.where(before == -jnp.inf, before, before + gain)
        return (size * numbers[:, None] + parents).ravel(), after

    def _entered(self, position: Tree, level: Array) -> tuple[State, dict[str, Array]]:
        state = self.kernel.init_batch(position, self.law_at(level))
        return state, self.kernel._flaws(state, self.law_at(level))

    def _led(self, stream: Bits, pilot: Pilot) -> Pilot:
        """The pilot at its next level, where it tunes the kernel and then moves until it mixes."""
        (level, found), old, count = self.next_level(pilot), pilot.particles, self.census.pilot
        found &= pilot.stages < MOST_STAGES - 1
        level = jnp.where(found & (level < self.last_level), level, self.last_level)
        level = level.astype(pilot.level.dtype)
        parents, log_normalizer = self._resampled(stream, 0, old, pilot.level, level)
        position, scores = _taken((old.position, old.scores), parents)
        state, flaws = self._entered(position, level)
        gain, bits = (log_normalizer - old.log_normalizer)[0], stream.fork("move").first((count,))
        length = jnp.int32(self.warmup) if self.warmup else None

        def move(carry: Any) -> Any:
            moves, state, tuning, _, mixing = carry
            warmup = Warmup(moves + self.warmup, length, chains=count)
            state, tuning, _ = self.kernel.step_batch(
                bits.fork(warmup.step), state, tuning, self.law_at(level), warmup
            )
            scores = self._scores(state.position)[0]
            features = self.features(state.position, scores)
            mixing = select(
                moves < 0, Forgetting.starting_at(features), mixing.after(moves + 1, features)
            )
            return moves + 1, state, tuning, scores, mixing

        def unfinished(carry: Any) -> Array:
            return jnp.isfinite(gain) & ((carry[0] < self.least_moves(gain)) | ~carry[-1].settled)

        mixing = Forgetting.starting_at(self.features(position, scores))
        start = jnp.int32(-self.warmup), state, pilot.tuning, scores, mixing
        moves, state, tuning, scores, _ = loops.while_loop(unfinished, move, start)
        # One particle that cannot move does no harm.
        flawed = jnp.array([flaws[message].mean() > 0.01 for message in sorted(flaws)], bool)
        return Pilot(
            Particles(state.position, scores, log_normalizer, old.nans),
            level,
            tuning,
            pilot.stages + 1,
            pilot.moves + jnp.maximum(moves, 0),
            pilot.cut_short | ~found,
            pilot.flaws | flawed,
        )


@compiled
def _probes(draw: Function) -> Tree:
    return each_chain(draw)(Bits.fixed().first((_PROBES,)).keys())


def _taken(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda x: x.at[..., index].get(mode="promise_in_bounds"), tree)


def _in_blocks(work: Callable[[Array], Tree], count: int) -> Tree:
    """`work` of all slots along the last axis, with the scratch memory of a block alone."""
    blocks = -(-count // hardware().particle_block)
    if blocks == 1:
        return work(jnp.arange(count, dtype=np.int32))
    (width,) = fusion.padded_shape((-(-count // blocks),))

    def block(_: None, start: Array) -> tuple[None, Tree]:
        return None, work(jnp.minimum(start + jnp.arange(width, dtype=np.int32), count - 1))

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * width)[..., :count]

    return jax.tree.map(
        joined, loops.scan(block, None, width * np.arange(blocks, dtype=np.int32))[1]
    )
