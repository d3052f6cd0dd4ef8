"""The job of `smc`: from a law q that can be drawn to a target p, by rising powers.

The law at the inverse temperature β is proportional to q^(1 - β) p^β. Each next β is the greatest
at which the weights keep a set share of the effective sample size (Jasra, Stephens, Doucet and
Tsagaris, "Inference for Lévy-driven stochastic volatility models via adaptive sequential Monte
Carlo", 2011). The stage itself is in `_job.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc.lattice import Sweep
from jaxmc.mcmc import Target
from jaxmc.particles._groups import PooledGroups, log_density_tangents, log_normalizer_tangent
from jaxmc.particles._job import MOST_STAGES, SMCJob
from jaxmc.particles._layout import Particles, Pilot
from jaxmc.particles._population import LEAST_ESS, Population, weighted_mean
from jaxmc.sampling import resample

# These constants are choices.
_KEPT_SHARE = 0.75  # of the effective sample size, after each reweighting
_LEAST_LOG_STEP = -80.0  # in β. Its exponential is near the smallest float32.
_BISECTIONS = 14  # which find the step to within half a percent
_SLIVER = 8  # a remainder that is this many times shorter than a step is joined to it
_UNIFORM_ROUNDINGS = 16  # by which the log densities of a uniform law may differ

_INVALID = (
    "`log_density` is not finite at any draw of `initial`, or is +inf at one, or an argument was "
    "invalid. Evaluate it on a few draws, and check the data in `args` for NaN."
)
_NAN = (
    "`log_density` was NaN at {:.0f} particles, which were left out. Return -inf outside its "
    "support, or declare that support in `bounds`."
)
_MISSED = (
    "The target has mass where `initial` has none, and the particles cannot reach it. Widen "
    "`initial`, or declare the target's own limits in `bounds`."
)
_NOT_UNIFORM = "`Sweep` needs `initial` to be uniform over the states. Pass `model.uniform`."
_CUT_SHORT = (
    "The temperatures did not reach the target in {:.0f} steps. Check that its density can be "
    "normalised, or start from an `initial` that is closer to it."
)
_DISAGREE = (
    "The groups of particles disagree on the normaliser, typically by a factor of {:.1f} or more. "
    "Raise `n`, use a `kernel` that mixes faster, or start from an `initial` closer to the target."
)
_COLLAPSED = (
    "The particles have collapsed: in {name} they are worth only about {:.0f} independent draws. "
    "Raise `n`, use a `kernel` that moves it, and declare any constraint on it in `bounds`."
)
_MOVING_SUPPORT = (
    "`smc` has no derivative with respect to `bounds` or to the support of `initial`. If the "
    "target's own support is fixed, wrap them in `jax.lax.stop_gradient`. If not, write the model "
    "in a variable whose limits are fixed."
)


class _TemperedShared(NamedTuple):
    pilot: Pilot


class _TemperedGroups(NamedTuple):
    groups: Particles


class TemperedSMC(SMCJob):
    """The level is the inverse temperature β, and a particle's score is log p - log q.

    Attributes:
        n: the number of samples that the user asked for.
        is_valid: whether the parameters of q are.
        covers_target: whether q has mass wherever p was seen to.
        support: that of q, which must stay fixed under a derivative.
    """

    n: int
    is_valid: Array
    covers_target: Array
    support: Tree
    _static = ("n",)

    first_level = 0.0

    @property
    def log_reference(self) -> Function:
        """log q."""
        assert self.target.reference is not None
        return self.target.reference

    def score(self, position: Tree) -> Array:
        values, log_jacobian = self.target.constrain(position)
        log_p = self.target.user_log_density(values)
        log_q = self.log_reference(values)
        # A log p of NaN stays NaN, so that it is counted and reported.
        is_inside = jnp.isfinite(log_jacobian + log_q) & (log_p != -jnp.inf)
        return jnp.where(is_inside, log_p - log_q, -jnp.inf)

    def target_at(self, level: Array) -> Target:
        return self.target._replace(inverse_temperature=level)

    def log_weights(self, scores: Array, old_level: Array, new_level: Array) -> Array:
        return (new_level - old_level) * scores

    def propose_level(self, pilot: Pilot) -> tuple[Array, Array]:
        scores = pilot.particles.scores - pilot.particles.scores.max()
        # A particle outside the target's support is lost at any step, so it is not counted.
        wanted_ess = _KEPT_SHARE * jnp.sum(scores > -jnp.inf)

        # The bisection is on the log of the step, which may be tiny for a sharp target. It halves
        # the bracket from `_LEAST_LOG_STEP` to 0, and carries only its lower end.
        def bisect(turn: Array, log_step: Array) -> Array:
            half_bracket = abs(_LEAST_LOG_STEP) * jnp.exp2(-1 - turn.astype(scores.dtype))
            longer = log_step + half_bracket
            weights = jnp.exp(jnp.exp(longer) * scores)
            keeps_enough = weights.sum() ** 2 >= wanted_ess * jnp.sum(weights**2)
            return jnp.where(keeps_enough, longer, log_step)

        shortest = jnp.full((), _LEAST_LOG_STEP, scores.dtype)
        log_step = loops.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), bisect, shortest)
        level = pilot.level + jnp.exp(log_step)
        level = jnp.where(1 - level < (level - pilot.level) / _SLIVER, 1, level)
        return level, (level > pilot.level) & (wanted_ess > 0)

    @property
    def schedule(self) -> Schedule:
        return Schedule(steps=MOST_STAGES)

    def init(self, devices: Devices) -> Carry:
        return _as_carry(*self.draw_population(Bits.from_key(self.key), devices))

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        stream = Bits.from_key(self.key).fork(index)
        pilot, groups = self.run_stage(stream, carry.shared.pilot, carry.chains.groups, devices)
        return _as_carry(pilot, groups), None

    def is_finished(self, carry: Carry) -> Array:
        return self.has_arrived(carry.shared.pilot)

    def describe(self, carry: Carry) -> str:
        return f"power {float(carry.shared.pilot.level):.2g} of 1"

    def finalize(self, outcome: Outcome) -> Population:
        return _build_population(self, outcome.carry.shared.pilot, outcome.carry.chains.groups)

    def attach_derivatives(
        self, result: Population, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Population:
        return _attach_derivatives(self, result, inputs)


def _as_carry(pilot: Pilot, groups: Particles) -> Carry:
    return Carry(shared=_TemperedShared(pilot=pilot), chains=_TemperedGroups(groups=groups))


@compiled_unoptimized
def _build_population(job: TemperedSMC, pilot: Pilot, groups: Particles) -> Population:
    layout = job.layout
    pooled = PooledGroups.of(groups.log_normalizer[: layout.groups])
    is_valid = job.is_valid & jnp.isfinite(pooled.log_mean)
    particles = nan_if_invalid(pooled.replace_dead(job.user_positions(groups)), is_valid)
    log_normalizer, stderr = nan_if_invalid((pooled.log_mean, pooled.stderr), is_valid)

    elements = Elements.of(particles, before=2)
    ess = weighted_mean(ravel(particles, elements.dtype, before=2), pooled.shares).ess
    typical = jax.tree.map(lambda x: x[jnp.argmax(pooled.shares), 0], particles)
    checks = in_turn(
        Check(is_valid, _INVALID),
        _problem_checks(job, pilot, groups, typical),
        pooled.check_agreement(_DISAGREE),
        Check.of_each(elements, "x", ess >= LEAST_ESS, _COLLAPSED, -ess),
    )
    return Population(
        _checks=checks,
        log_normalizer=log_normalizer,
        log_normalizer_stderr=stderr,
        temperatures=pilot.stages,
        _samples=_draw_samples(job, particles, pooled.shares),
        _particles=particles,
        _shares=pooled.shares,
        _log_densities=jnp.zeros((layout.groups, layout.group_size), pooled.shares.dtype),
        _inputs=jnp.float32(0),
    )


def _problem_checks(
    job: TemperedSMC, pilot: Pilot, groups: Particles, typical: Tree
) -> tuple[Check, ...]:
    """Faults in the target, the first law or the kernel, which more particles would not mend."""
    nans = groups.nan_counts[: job.layout.groups].sum()
    checks = [
        Check(nans == 0, _NAN, nans),
        Check(job.covers_target, _MISSED),
        Check(_suits_sweep(job), _NOT_UNIFORM),
    ]
    messages = job.fault_messages(groups.position, pilot.level)
    for has_fault, message in zip(pilot.faults, messages, strict=True):
        checks.append(Check(~has_fault, message))
    checks += job.kernel._check_tuning(pilot.tuning)
    checks.append(resolution_check(job.target.user_log_density(typical)))
    checks.append(Check(~pilot.is_cut_short, _CUT_SHORT, pilot.stages))
    return tuple(checks)


def _suits_sweep(job: TemperedSMC) -> Array | bool:
    """`Sweep` reads only the model, which is right only if q is uniform."""
    if not isinstance(job.kernel, Sweep):
        return True
    log_q = jax.vmap(job.log_reference, -1)(job.probe_points())
    return jnp.ptp(log_q) <= _UNIFORM_ROUNDINGS * np.finfo(log_q.dtype).eps * jnp.abs(log_q[0])


def _draw_samples(job: TemperedSMC, particles: Tree, shares: Array) -> Tree:
    """`n` equally weighted draws, from groups that count by their `shares`."""
    layout = job.layout
    key = Bits.from_key(job.key).fork("samples").keys()
    chosen = resample(key, jnp.repeat(jnp.log(shares), layout.group_size), layout.particles)
    # They are dealt out in turn, so that neighbours in the result are no relatives.
    chosen = chosen.reshape(layout.groups, layout.group_size).T.ravel()[: job.n]
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[chosen], particles)


@compiled
def _attach_derivatives(job: TemperedSMC, result: Population, inputs: Array) -> Population:
    """What only a derivative needs is dead code without one."""
    tangents = log_density_tangents(
        job.target.user_log_density,
        result._particles,
        fixed=(job.target.bounds, job.support),
        message=_MOVING_SUPPORT,
    )
    return replace(
        result,
        log_normalizer=result.log_normalizer + log_normalizer_tangent(result._shares, tangents),
        _log_densities=tangents,
        _inputs=inputs,
    )
