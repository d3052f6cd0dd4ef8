"""The stage of sequential Monte Carlo, which takes particles from one law to the next.

A stage weights each particle by the ratio of the new density to the old, resamples by those
weights, and moves the copies apart with a Markov kernel for the new law. The product of the mean
weights estimates the ratio of the last law's normaliser to the first's (Del Moral, Doucet and
Jasra, "Sequential Monte Carlo samplers", 2006).

That estimate is unbiased only if no choice depends on the particles. So a small pilot population
goes first, and chooses the next law, the kernel's tuning and the number of moves. The others follow
it, in groups that never meet, and their spread is an honest error. Every device runs the same
pilot, so no particle crosses between devices.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._backend import loops
from jaxmc._backend.blocked_loops import map_in_blocks
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits
from jaxmc._core.elements import ravel
from jaxmc._core.pytree import select
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Job
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.mcmc import Kernel, State, Target, Warmup, each_chain
from jaxmc.particles._decorrelation import DecorrelationMonitor
from jaxmc.particles._layout import Particles, Pilot, PopulationLayout, take_particles
from jaxmc.sampling import resample

# These constants are choices.
MOST_STAGES = 2000  # caps a run whose target cannot be reached
# Steps of warm-up at each level. A kernel of `mcmc` needs enough for the windows of its metric. The
# default kernels fit themselves to the whole pilot at once, and need only correct an angle.
USUAL_WARMUP = 48
BRIEF_WARMUP = 3
_RESAMPLING = "systematic"  # which is cheap, and adds little variance
_MOST_FAULTY = 0.01  # the share of the pilot that may be unable to move, since a few do no harm
_PROBE_POINTS = 16  # checkpoints hold so many


class _ScoredParticles(NamedTuple):
    """Positions, their scores, and which of them met a NaN."""

    position: Tree
    scores: Array
    met_nan: Array


class _PilotMoves(NamedTuple):
    """The pilot within a stage. `moves` starts below 0, and reaches it when warm-up ends."""

    moves: Array
    state: State
    tuning: Tree
    scores: Array
    monitor: DecorrelationMonitor


class SMCJob(Job):
    """One step of the job is one stage. A subclass gives the laws, each named by a rising level.

    Attributes:
        key: the user's.
        kernel: moves the particles.
        target: what `target_at` makes each law from.
        draw: makes one first position from a key, in the kernel's coordinates.
        last_level: that of the last law.
        layout: of the groups.
        warmup: the number of steps for which the pilot tunes the kernel at each level.
    """

    key: Array
    kernel: Kernel
    target: Target
    draw: Function
    last_level: Array | float
    layout: PopulationLayout
    warmup: int
    _static: ClassVar[tuple[str, ...]] = ("layout", "warmup")

    # A subclass gives the first level and the next four methods. The rest have defaults.

    first_level: ClassVar[float]
    counts_nan_proposals: ClassVar[bool] = False

    def score(self, position: Tree) -> Array:
        """All that one particle's weights depend on."""
        raise NotImplementedError

    def target_at(self, level: Array) -> Target:
        raise NotImplementedError

    def log_weights(self, scores: Array, old_level: Array, new_level: Array) -> Array:
        """The log of the ratio of the densities at two levels."""
        raise NotImplementedError

    def propose_level(self, pilot: Pilot) -> tuple[Array, Array]:
        """A level that the pilot can reach, and whether there is one.

        If there is none, the run jumps to the last level, and its result is not ok.
        """
        raise NotImplementedError

    def features(self, position: Tree, scores: Array) -> Array:
        """The rows that the moves must decorrelate."""
        return jnp.concatenate([scores[None], ravel(position, scores.dtype, after=1)])

    def least_moves(self, log_mean_weight: Array) -> ArrayLike:
        return 1

    # What the subclasses' `init` and `step` are made of.

    def draw_population(self, stream: Bits, devices: Devices) -> tuple[Pilot, Particles]:
        """The pilot and this device's groups, drawn from the first law."""
        particles = self._draw_groups(stream.fork("pilot"), 0, 1, self.layout.pilot_size)
        level = jnp.full((), self.first_level, particles.scores.dtype)
        pilot = Pilot(
            particles=particles,
            level=level,
            tuning=self.kernel.init_tuning(particles.position),
            stages=jnp.int32(0),
            total_moves=jnp.int32(0),
            is_cut_short=jnp.array(False),
            faults=jnp.zeros(len(self.fault_messages(particles.position, level)), bool),
        )
        per_device = -(-self.layout.groups // devices.size)  # groups past the last are padding
        first_group = devices.rank * per_device
        return pilot, self._draw_groups(stream, first_group, per_device, self.layout.group_size)

    def run_stage(
        self, stream: Bits, pilot: Pilot, groups: Particles, devices: Devices
    ) -> tuple[Pilot, Particles]:
        """The pilot and this device's groups, at the next level."""
        # The pilot chooses the level, tunes the kernel, and finds how many moves it takes to mix.
        new_pilot = self._run_pilot_stage(stream.fork("pilot"), pilot)
        target = self.target_at(new_pilot.level)
        moves = new_pilot.total_moves - pilot.total_moves

        # The groups are weighted, resampled and moved, with those choices held fixed.
        first_group = devices.rank * groups.groups
        log_weights = self.log_weights(groups.scores, pilot.level, new_pilot.level)
        parents, log_normalizer = _resample_groups(stream, first_group, groups, log_weights)

        def move_block(slots: Array) -> _ScoredParticles:
            addresses = stream.fork("move").at(first_group * self.layout.group_size + slots)
            position = take_particles(groups.position, parents[slots])
            return self._move(addresses, position, target, new_pilot.tuning, moves)

        moved = map_in_blocks(move_block, len(parents), hardware().particle_block)

        # A group that has died out follows no law, so its NaNs are not the user's fault.
        new_nans = _count_by_group(moved.met_nan, groups.groups)
        new_nans = jnp.where(log_normalizer == -jnp.inf, 0, new_nans)
        return new_pilot, Particles(
            position=moved.position,
            scores=moved.scores,
            log_normalizer=log_normalizer,
            nan_counts=groups.nan_counts + new_nans,
        )

    def has_arrived(self, pilot: Pilot) -> Array:
        # It is written so that a level of NaN ends the run too.
        return (pilot.stages > 0) & ~(pilot.level < self.last_level)

    def fault_messages(self, position: Tree, level: Array) -> list[str]:
        """What the kernel may find wrong with the particles that it is given, in sorted order."""

        def faults() -> dict[str, Array]:
            target = self.target_at(level)
            return self.kernel._start_faults(self.kernel.init_batch(position, target), target)

        return sorted(jax.eval_shape(faults))

    def user_positions(self, groups: Particles) -> Tree:
        """The particles in the user's coordinates and without padding: [group, particle, ...]."""
        layout = self.layout

        def by_group(x: Array) -> Array:
            return x[: layout.particles].reshape(layout.groups, layout.group_size, *x.shape[1:])

        return jax.tree.map(by_group, jax.vmap(self.target.user_position, -1)(groups.position))

    def probe_points(self) -> Tree:
        """A few first positions, by which a checkpoint knows the user's functions."""
        return _probe_points(self.draw)

    def _run_pilot_stage(self, stream: Bits, pilot: Pilot) -> Pilot:
        level, is_found = self._next_level(pilot)
        target = self.target_at(level)
        old = pilot.particles
        log_weights = self.log_weights(old.scores, pilot.level, level)
        parents, log_normalizer = _resample_groups(stream, 0, old, log_weights)
        position, scores = take_particles((old.position, old.scores), parents)

        state = self.kernel.init_batch(position, target)
        faults = self.kernel._start_faults(state, target)
        has_fault = [faults[message].mean() > _MOST_FAULTY for message in sorted(faults)]

        start = _PilotMoves(
            moves=jnp.int32(-self.warmup),
            state=state,
            tuning=pilot.tuning,
            scores=scores,
            monitor=DecorrelationMonitor.init(self.features(position, scores)),
        )
        log_mean_weight = (log_normalizer - old.log_normalizer)[0]
        end = self._tune_and_mix(stream.fork("move"), start, target, log_mean_weight)
        return Pilot(
            particles=old._replace(
                position=end.state.position, scores=end.scores, log_normalizer=log_normalizer
            ),
            level=level,
            tuning=end.tuning,
            stages=pilot.stages + 1,
            total_moves=pilot.total_moves + jnp.maximum(end.moves, 0),
            is_cut_short=pilot.is_cut_short | ~is_found,
            faults=pilot.faults | jnp.array(has_fault, bool),
        )

    def _next_level(self, pilot: Pilot) -> tuple[Array, Array]:
        """The proposed level, up to the last. If there is none, or no stage left, the last."""
        level, is_found = self.propose_level(pilot)
        is_found &= pilot.stages < MOST_STAGES - 1
        level = jnp.where(is_found & (level < self.last_level), level, self.last_level)
        return level.astype(pilot.level.dtype), is_found

    def _tune_and_mix(
        self, stream: Bits, start: _PilotMoves, target: Target, log_mean_weight: Array
    ) -> _PilotMoves:
        """The pilot's warm-up, and then its moves until it has decorrelated.

        The two share a loop, so that the kernel is compiled once for both.
        """
        size = self.layout.pilot_size
        addresses = stream.first((size,))

        def is_unfinished(mixing: _PilotMoves) -> Array:
            is_alive = jnp.isfinite(log_mean_weight)
            has_too_few = mixing.moves < self.least_moves(log_mean_weight)
            return is_alive & (has_too_few | ~mixing.monitor.is_done)

        def move(mixing: _PilotMoves) -> _PilotMoves:
            step = mixing.moves + self.warmup
            warmup = Warmup(step=step, length=jnp.int32(self.warmup), chains=size)
            state, tuning, _ = self.kernel.step_batch(
                addresses.fork(step), mixing.state, mixing.tuning, target, warmup
            )
            scores = self._score_all(state.position).scores
            features = self.features(state.position, scores)
            # The monitor starts where warm-up ends, since only the tuned moves are to be counted.
            monitor = select(
                mixing.moves < 0,
                DecorrelationMonitor.init(features),
                mixing.monitor.update(features, mixing.moves + 1),
            )
            return _PilotMoves(
                moves=mixing.moves + 1, state=state, tuning=tuning, scores=scores, monitor=monitor
            )

        return loops.while_loop(is_unfinished, move, start)

    def _move(
        self, stream: Bits, position: Tree, target: Target, tuning: Tree, moves: Array
    ) -> _ScoredParticles:
        """So many steps of the kernel, with no further tuning."""

        def move(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, met_nan = carry
            state, _, info = self.kernel.step_batch(
                stream.fork(index), state, tuning, target, Warmup()
            )
            if self.counts_nan_proposals:
                met_nan |= info.invalid
            return state, met_nan

        start = (self.kernel.init_batch(position, target), jnp.zeros(stream.shape, bool))
        state, met_nan = loops.fori_loop(0, moves, move, start)
        scored = self._score_all(state.position)
        return scored._replace(met_nan=met_nan | scored.met_nan)

    def _score_all(self, position: Tree) -> _ScoredParticles:
        scores = each_chain(self.score)(position).astype(float)
        is_nan = jnp.isnan(scores)
        # A score of -inf gives no weight, so the next resampling drops the particle.
        scores = jnp.where(is_nan, -jnp.inf, scores)
        return _ScoredParticles(position=position, scores=scores, met_nan=is_nan)

    def _draw_groups(
        self, stream: Bits, first_group: ArrayLike, groups: int, size: int
    ) -> Particles:
        def draw_block(slots: Array) -> _ScoredParticles:
            keys = stream.fork("start").at(first_group * size + slots).keys()
            return self._score_all(each_chain(self.draw)(keys))

        drawn = map_in_blocks(draw_block, groups * size, hardware().particle_block)
        return Particles(
            position=drawn.position,
            scores=drawn.scores,
            log_normalizer=jnp.zeros(groups, drawn.scores.dtype),
            nan_counts=_count_by_group(drawn.met_nan, groups),
        )


def _resample_groups(
    stream: Bits, first_group: ArrayLike, particles: Particles, log_weights: Array
) -> tuple[Array, Array]:
    """The parent of each new particle, from its own group, and each group's new log normaliser."""
    log_weights = log_weights.reshape(particles.groups, -1)
    size = log_weights.shape[1]
    group_numbers = jnp.arange(particles.groups, dtype=np.int32)
    keys = stream.fork("resample").at(first_group + group_numbers).keys()
    parents = jax.vmap(lambda key, x: resample(key, x, size, method=_RESAMPLING))(keys, log_weights)
    # A group with no weight left gets the index -1. It goes on, and counts for nothing.
    parents = size * group_numbers[:, None] + jnp.maximum(parents, 0)

    old = particles.log_normalizer
    log_mean_weight = jax.nn.logsumexp(log_weights, -1) - np.log(size).astype(old.dtype)
    return parents.ravel(), jnp.where(old == -jnp.inf, old, old + log_mean_weight)


def _count_by_group(flags: Array, groups: int) -> Array:
    return flags.reshape(groups, -1).sum(-1, np.int32)


@compiled
def _probe_points(draw: Function) -> Tree:
    return each_chain(draw)(Bits.fixed().first((_PROBE_POINTS,)).keys())
