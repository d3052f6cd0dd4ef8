"""The job of `rare_event`: subset simulation, which is also called multilevel splitting.

The law at a threshold t is that of X, given f(X) > t. A stage raises the threshold to a quantile of
the pilot's scores, so the chance of the event is a product of chances that are not small (Au and
Beck, "Estimation of small failure probabilities in high dimensions by subset simulation", 2001).
The stage itself is in `_job.py`.

A *round* takes one population from the first law to the event. To reach a tolerance, or to hold
more particles than fit at once, rounds are repeated, and each group sums its own estimates.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, mulhi
from jaxmc._core.checks import FINITE, POSITIVE, nan_if_invalid
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._tracing.derivatives import forbid_derivatives
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc._tracing.programs.program import without_derivatives
from jaxmc.estimators import Count, Estimate, build_estimate, half_width
from jaxmc.mcmc import Target
from jaxmc.particles._groups import PooledGroups, log_density_tangents, log_normalizer_tangent
from jaxmc.particles._job import MOST_STAGES, SMCJob
from jaxmc.particles._layout import Particles, Pilot

# These constants are choices.
_KEPT_SHARE = 0.3  # of the particles pass each threshold, so that a small group seldom dies out
_MOVES_PER_LOG = 4  # at least, as the chance falls by a factor of e
# Below these chances the pilot gives up: one is near the end of float32, and the other caps a run.
_LEAST_CHANCE = {"float32": 1e-33, "float64": 1e-100}

_INVALID = "`threshold`, `rtol` or a parameter of `dist` was invalid, or `f` is NaN at every draw."
_NAN = "`f` was NaN at {:.0f} particles, which were taken not to be in the event. Make it a number."
_UNREACHED = (
    "The event was not reached: `f` stopped rising at {:.6g}. It may be impossible, too rare for "
    "the float type, or beyond a plateau. Write `f` so that it rises towards the event, or raise "
    "`n`."
)
_DISAGREE = (
    "The groups of particles disagree on the chance, typically by a factor of {:.1f} or more. "
    "Raise `n`, or write `f` so that it rises smoothly towards the event."
)
_CAPPED = "The run reached its cap with an error {:.2g} times `rtol`. Raise `n`, or `rtol`."
_NO_DERIVATIVE = (
    "`rare_event` has no derivative with respect to `threshold`, `args` or what `f` closes over, "
    "nor for a `dist` whose support or atoms move, or that has no density. Put the parameter in a "
    "`dist` of fixed support, as in `f(x) > 0` under `Normal(-t)` for `x > t`."
)


class _SplittingShared(NamedTuple):
    """What all devices hold.

    Attributes:
        pilot: that of the current round.
        rounds: how many are complete.
        evaluations: of `f` by one particle, in all of those.
        is_done: whether no further round is needed.
        highest_score: the pilot's before its last stage, for a warning.
    """

    pilot: Pilot
    rounds: Array
    evaluations: Array
    is_done: Array
    highest_score: Array


class _SplittingGroups(NamedTuple):
    """The groups of the current round, and the log of each one's summed estimates."""

    groups: Particles
    log_total: Array


class SubsetSimulation(SMCJob):
    """The level is a threshold, and a particle's score is `f`.

    Attributes:
        f: the user's function of a draw.
        to_draw: makes a draw of the user's law from a position.
        rtol: the tolerance, if any.
        most_rounds: the cap on the rounds. Without a tolerance, all are taken.
        law_is_valid: whether the parameters of the user's law are.
        log_prob: the log density that gives the derivatives, if there is one that can.
        support: that of the law, which must then stay fixed.
    """

    f: Function
    to_draw: Function
    rtol: Array | None
    most_rounds: int
    law_is_valid: Array
    log_prob: Function | None
    support: Tree
    _static = ("most_rounds",)

    first_level = -math.inf
    counts_nan_proposals = True  # a proposal at which `f` is NaN may have been in the event

    def draw_at(self, position: Tree) -> Tree:
        return self.to_draw(self.target.user_position(position))

    def score(self, position: Tree) -> Array:
        return self.f(self.draw_at(position))

    def target_at(self, level: Array) -> Target:
        def log_density(x: Tree) -> Array:
            log_prior = self.target.user_log_density(x)
            score = self.f(self.to_draw(x))
            # NaN is passed on, so that the kernel reports it. Outside the support it is no fault.
            log_indicator = jnp.where(jnp.isnan(score), score, _log_indicator(score, level))
            return jnp.where(log_prior > -jnp.inf, log_prior + log_indicator, -jnp.inf)

        return self.target._replace(function=log_density)

    def log_weights(self, scores: Array, old_level: Array, new_level: Array) -> Array:
        return _log_indicator(scores, new_level)

    def propose_level(self, pilot: Pilot) -> tuple[Array, Array]:
        scores = jnp.sort(pilot.particles.scores)
        quantile = scores[int((1 - _KEPT_SHARE) * len(scores))]
        # If the quantile lies on the highest plateau, no particle would pass it.
        second_highest = jnp.max(scores, where=scores < scores[-1], initial=-jnp.inf)
        level = jnp.minimum(quantile, second_highest)

        reaches_event = quantile > self.last_level
        least_log_chance = math.log(_LEAST_CHANCE[scores.dtype.name])
        is_too_rare = pilot.particles.log_normalizer[0] < least_log_chance
        can_rise = (scores[0] < scores[-1]) & ~is_too_rare
        return jnp.where(reaches_event, jnp.inf, level), reaches_event | can_rise

    def features(self, position: Tree, scores: Array) -> Array:
        """The score alone, since most directions of a position have no bearing on it."""
        return scores[None]

    def least_moves(self, log_mean_weight: Array) -> Array:
        """On a plateau the scores cannot show mixing. Fewer survivors need more of it."""
        return jnp.maximum(1, -_MOVES_PER_LOG * log_mean_weight)

    @property
    def schedule(self) -> Schedule:
        return Schedule(steps=self.most_rounds * MOST_STAGES)

    @property
    def is_valid(self) -> Array:
        is_valid = self.law_is_valid & FINITE.holds(self.last_level)
        if self.rtol is not None:
            is_valid &= POSITIVE.holds(self.rtol)
        return is_valid

    def init(self, devices: Devices) -> Carry:
        pilot, groups = self.draw_population(Bits.from_key(self.key), devices)
        log_total = jnp.full_like(groups.log_normalizer, -jnp.inf)
        shared = _SplittingShared(
            pilot=pilot,
            rounds=jnp.int32(0),
            evaluations=jnp.int32(0),
            is_done=jnp.array(False),
            highest_score=log_total[0],
        )
        return Carry(shared=shared, chains=_SplittingGroups(groups=groups, log_total=log_total))

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        stream = Bits.from_key(self.key).fork(index)
        pilot = carry.shared.pilot
        groups = carry.chains.groups
        if self.most_rounds > 1:
            pilot, groups = self._restart_if_arrived(stream, pilot, groups, devices)
        highest_score = pilot.particles.scores.max()
        pilot, groups = self.run_stage(stream, pilot, groups, devices)

        # A round that has reached the event is added to the totals.
        has_arrived = self.has_arrived(pilot)
        log_estimates = jnp.where(has_arrived, groups.log_normalizer, -jnp.inf)
        log_total = jnp.logaddexp(carry.chains.log_total, log_estimates)
        rounds = carry.shared.rounds + has_arrived.astype(np.int32)
        # `f` is evaluated at the first draw, at every move, and before and after a stage's moves.
        evaluations = pilot.total_moves + 2 * pilot.stages + 1
        shared = _SplittingShared(
            pilot=pilot,
            rounds=rounds,
            evaluations=carry.shared.evaluations + jnp.where(has_arrived, evaluations, 0),
            is_done=has_arrived & self._is_last_round(pilot, rounds, log_total, devices),
            highest_score=highest_score,
        )
        chains = _SplittingGroups(groups=groups, log_total=log_total)
        return Carry(shared=shared, chains=chains), None

    def is_finished(self, carry: Carry) -> Array:
        return carry.shared.is_done

    def describe(self, carry: Carry) -> str:
        return f"threshold {float(carry.shared.pilot.level):.4g} of {float(self.last_level):.4g}"

    def finalize(self, outcome: Outcome) -> Estimate:
        return _build_estimate(self, outcome.carry.shared, outcome.carry.chains)

    def attach_derivatives(
        self, result: Estimate, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Estimate:
        return _attach_derivatives(self, result, outcome.carry.chains.groups, inputs)

    def error_over_tolerance(self, pooled: PooledGroups) -> Array:
        """The ratio of the interval's relative half-width to `rtol`."""
        # The error of the estimate's log is the relative error of the estimate.
        freedom = jnp.float32(self.layout.groups - 1)
        relative_width = half_width(jnp.ones_like(pooled.stderr), pooled.stderr, freedom)
        return relative_width / jnp.asarray(self.rtol)

    def _restart_if_arrived(
        self, stream: Bits, pilot: Pilot, groups: Particles, devices: Devices
    ) -> tuple[Pilot, Particles]:
        def restart() -> tuple[Pilot, Particles]:
            new_pilot, new_groups = self.draw_population(stream, devices)
            nan_counts = new_groups.nan_counts + groups.nan_counts
            return new_pilot, new_groups._replace(nan_counts=nan_counts)

        return loops.cond(self.has_arrived(pilot), restart, lambda: (pilot, groups))

    def _is_last_round(
        self, pilot: Pilot, rounds: Array, log_total: Array, devices: Devices
    ) -> Array:
        # If the first pilot could not reach the event, later ones are unlikely to.
        is_hopeless = pilot.is_cut_short & (rounds == 1)
        is_last = (rounds == self.most_rounds) | ~self.is_valid | is_hopeless
        if self.rtol is None:
            return is_last
        pooled = PooledGroups.of(devices.gather(log_total).ravel()[: self.layout.groups])
        is_precise = self.error_over_tolerance(pooled) <= 1
        return is_last | (is_precise & pooled.check_agreement(_DISAGREE).passed)


def _log_indicator(scores: Array, level: Array) -> Array:
    return jnp.where(scores > level, 0, -jnp.inf).astype(scores.dtype)


@compiled_unoptimized
def _build_estimate(
    job: SubsetSimulation, shared: _SplittingShared, chains: _SplittingGroups
) -> Estimate:
    layout = job.layout
    pooled = PooledGroups.of(chains.log_total[: layout.groups])
    value = jnp.exp(pooled.log_mean) / shared.rounds
    nan_counts = chains.groups.nan_counts[: layout.groups]
    has_met_number = (value > 0) | (nan_counts < layout.group_size).any()
    is_valid = job.is_valid & has_met_number

    checks = [
        Check(is_valid, _INVALID),
        Check(nan_counts.sum() == 0, _NAN, nan_counts.sum()),
        Check(value > 0, _UNREACHED, shared.highest_score),
        pooled.check_agreement(_DISAGREE),
    ]
    if job.rtol is not None:
        excess = job.error_over_tolerance(pooled)
        checks.append(Check(excess <= 1, _CAPPED, excess))

    # The product may pass 2^32, so it is taken in two words.
    per_particle = shared.evaluations.astype(np.uint32)
    particles = np.uint32(layout.particles + layout.pilot_size)
    evaluations = Count(mulhi(per_particle, particles), per_particle * particles)
    value, stderr = nan_if_invalid((value, value * pooled.stderr), is_valid)
    return build_estimate(value, stderr, evaluations, in_turn(*checks), freedom=layout.groups - 1)


@compiled
def _attach_derivatives(
    job: SubsetSimulation, estimate: Estimate, groups: Particles, inputs: Array
) -> Estimate:
    """dP = P × E[d log_prob | event], over the last round's particles. It is dead code unused."""
    if job.log_prob is None:
        return replace(estimate, value=forbid_derivatives(estimate.value, inputs, _NO_DERIVATIVE))
    pooled = PooledGroups.of(groups.log_normalizer[: job.layout.groups])

    def draws_in_event() -> Tree:
        return jax.vmap(jax.vmap(job.to_draw))(pooled.replace_dead(job.user_positions(groups)))

    draws, _ = without_derivatives(draws_in_event)
    # Only a trace shows what `f` reads inside `shard_map`, where it is not closure-converted.
    one_draw = jax.tree.map(lambda x: x[0, 0], draws)
    _, read_by_f = without_derivatives(lambda: job.f(one_draw))
    tangents = log_density_tangents(
        job.log_prob, draws, fixed=(job.last_level, job.support, read_by_f), message=_NO_DERIVATIVE
    )
    growth = jnp.exp(log_normalizer_tangent(pooled.shares, tangents))
    return replace(estimate, value=estimate.value * growth)
