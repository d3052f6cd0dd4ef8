"""Sequential Monte Carlo: from a law that can be drawn to a target, by rising powers."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_count, as_key, check_callable, nan_if_invalid
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc._core.types import Function, Tree, default_float
from jaxmc._run.devices import Devices, as_mesh
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._run.launch import launch
from jaxmc._tracing.compiling import compiled, compiled_unoptimized
from jaxmc.lattice import Ising, MarkovRandomField, Sweep
from jaxmc.mcmc import Kernel, Target, Tempering, as_kernel, outline, prepared, probe_kernel
from jaxmc.particles._groups import Pooled, log_densities_of, log_growth
from jaxmc.particles._job import GROUPS, MOST_STAGES, WARMUP, Census, Migration, Pilot
from jaxmc.particles._kernels import SplitHMC
from jaxmc.particles._population import LEAST_ESS, Population, weighted_mean
from jaxmc.particles._source import Source, is_inside
from jaxmc.sampling import coverage_check, resample

_PARTICLES = 2**14
_KEPT = 0.75  # the effective share of the particles after each reweighting
_LEAST_LOG_STEP, _BISECTIONS = -80.0, 14
_FITTED_WARMUP = 3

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


@auto_sharded
def smc(
    key: Array,
    log_density: Function,
    initial: Any,
    n: int | float | None = None,
    *,
    kernel: Any = None,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Population:
    """Draws from a target p, and the log of its normaliser, by sequential Monte Carlo.

    Particles drawn from `initial`, q, pass through the laws proportional to q^(1 - β) p^β as β
    rises from 0 to 1. At each step they are weighted, resampled and moved. The product of the
    mean weights estimates the integral of p (Del Moral, Doucet and Jasra, "Sequential Monte Carlo
    samplers", 2006). The steps, the kernel's tuning and the number of moves are chosen for you.

    `jax.grad` of `log_normalizer` estimates E[d log_density], and that of `expect(f).value`
    estimates E[df] + Cov(f, d log_density).

    Args:
        key: a JAX random key.
        log_density: log p at one position. It is the whole target, prior included, and its
            constant terms count towards the normaliser.
        initial: a law that covers the target, such as the prior. Its draws are the positions.
        n: the number of particles, 2^14 by default.
        kernel: any kernel of `mc.mcmc` or `mc.lattice`. The default is `Sweep()` for a spin model,
            and otherwise Hamiltonian moves about a normal law fitted to the particles. Of
            `Tempering`, only the inner kernel is used.
        args: further inputs of `log_density` and of Gibbs conditionals. They are traced, so new
            data does not recompile.
        bounds: `(low, high)` for the whole position, or a dict of such pairs for its entries, as
            for `mc.mcmc.sample`. An entry that is left out keeps to the support of `initial`.
        mesh: devices to spread the groups of particles over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        A result with `samples`, `log_normalizer`, `log_normalizer_stderr`, `expect(f)`, `ok` and
        `warnings`. The errors come from 32 or more independent groups of particles.

    >>> result = mc.smc(key, lambda x: -(x - 3)**2 / 2, mc.Normal(0, 10))
    >>> print(result.ok, f"{result.log_normalizer:.1f}")  # log √(2π)
    True 0.9
    """
    key, args, mesh = as_key(key), as_args(args), as_mesh(mesh)
    check_callable("log_density", log_density)
    n = _PARTICLES if n is None else as_count("n", n, least=2 * GROUPS, most=2**30)
    source = Source.checked("initial", initial)
    kernel = _as_kernel(kernel, log_density, source)
    declared, limits = source.bounds(kernel, bounds)
    census, draw = Census.of(n, source.value, mesh), source.draw(limits)
    heat = {"reference": source.log_density(), "coldness": np.ones((), default_float())}
    moves, target = prepared(kernel, log_density, source.value, args, limits, **heat)
    warmup = _FITTED_WARMUP if isinstance(kernel, SplitHMC) else WARMUP
    start = source.valid, *_coverage(target._replace(bounds=declared), source.law)
    job = Annealing(key, moves, target, draw, 1.0, census, warmup, n, *start)
    known = functools.partial(_identity, job, kernel, args)
    return launch(job, known, mesh=mesh, progress=progress, checkpoint=checkpoint)


class Annealing(Migration):
    """The level is the power β, and the score is log p - log q."""

    n: int
    valid: Array
    covers: Array
    support: Tree
    _static = ("n",)

    first_level = 0.0

    @property
    def schedule(self) -> Schedule:
        return Schedule(MOST_STAGES)

    @property
    def reference(self) -> Function:
        assert self.target.reference is not None
        return self.target.reference

    def score(self, position: Tree) -> Array:
        values, log_jacobian = self.target.constrained(position)
        log_density, base = self.target.as_written(values), self.reference(values)
        inside = jnp.isfinite(log_jacobian + base) & (log_density != -jnp.inf)
        return jnp.where(inside, log_density - base, -jnp.inf)

    def law_at(self, level: Array) -> Target:
        return self.target._replace(coldness=level)

    def log_weights(self, scores: Array, old: Array, new: Array) -> Array:
        return (new - old) * scores

    def next_level(self, pilot: Pilot) -> tuple[Array, Array]:
        """Bisection on the log of the step, for an effective sample size among the living."""
        scores = pilot.particles.scores - pilot.particles.scores.max()
        wanted = _KEPT * jnp.sum(scores > -jnp.inf)

        def halve(i: Array, log_step: Array) -> Array:
            further = log_step - _LEAST_LOG_STEP * jnp.exp2(-1 - i.astype(scores.dtype))
            weights = jnp.exp(jnp.exp(further) * scores)
            return jnp.where(weights.sum() ** 2 >= wanted * jnp.sum(weights**2), further, log_step)

        least = jnp.full((), _LEAST_LOG_STEP, scores.dtype)
        log_step = loops.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), halve, least)
        level = pilot.level + jnp.exp(log_step)
        # A sliver is not worth a step of its own.
        level = jnp.where(1 - level < (level - pilot.level) / 8, 1, level)
        return level, (level > pilot.level) & (wanted > 0)

    def init(self, devices: Devices) -> Carry:
        pilot, groups = self.populated(Bits.from_key(self.key), devices)
        return Carry({"pilot": pilot}, {"groups": groups})

    def is_finished(self, carry: Carry) -> Array:
        return self.arrived(carry.shared["pilot"])

    def describe(self, carry: Carry) -> str:
        return f"power {float(carry.shared['pilot'].level):.2g} of 1"

    def finalize(self, outcome: Outcome) -> Population:
        return _concluded(self, outcome.carry)

    def attach_derivatives(
        self, result: Population, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Population:
        return _with_derivatives(self, result, inputs)


def _as_kernel(kernel: Any, log_density: Function, source: Source) -> Kernel:
    if kernel is not None:
        kernel = as_kernel("kernel", kernel)
        return kernel.kernel if isinstance(kernel, Tempering) else kernel
    if isinstance(getattr(log_density, "__self__", None), Ising | MarkovRandomField):
        return Sweep()
    if not source.is_continuous:
        raise TypeError(
            "`initial` draws integers, which the default `kernel` cannot move. Pass "
            "`kernel=mc.mcmc.Metropolis(...)`, or `mc.mcmc.Gibbs` with a block for them."
        )
    return SplitHMC()


@compiled_unoptimized
def _coverage(target: Target, law: Any) -> tuple[Array, Tree]:
    """Whether `law` covers what the user's own bounds leave of the target, and its support."""

    def log_density(x: Tree) -> Array:
        return jnp.where(is_inside(target.bounds, x), target.as_written(x), -jnp.inf)

    return coverage_check(log_density, law).passed, law.support


@compiled_unoptimized
def _concluded(job: Annealing, carry: Carry) -> Population:
    pilot, groups, (count, size) = carry.shared["pilot"], carry.chains["groups"], job.census
    pooled, nans = Pooled.of(groups.log_normalizer[:count]), groups.nans[:count].sum()
    valid = job.valid & jnp.isfinite(pooled.log_mean)
    particles = nan_if_invalid(pooled.living(job.values(groups)), valid)
    elements = Elements.of(particles, before=2)
    ess = weighted_mean(ravel(particles, elements.dtype, before=2), pooled.shares)[2]
    best = jax.tree.map(lambda x: x[jnp.argmax(pooled.shares), 0], particles)
    flaws = sorted(job.flaw_messages(groups.position, pilot.level))
    checks = in_turn(
        Check(valid, _INVALID),
        (
            Check(nans == 0, _NAN, nans),
            Check(job.covers, _MISSED),
            Check(_is_uniform(job) if isinstance(job.kernel, Sweep) else True, _NOT_UNIFORM),
            *(Check(~flawed, message) for flawed, message in zip(pilot.flaws, flaws, strict=True)),
            *job.kernel._checks(pilot.tuning),
            resolution_check(job.target.as_written(best)),
            Check(~pilot.cut_short, _CUT_SHORT, pilot.stages),
        ),
        pooled.agreement(_DISAGREE),
        Check.of_each(elements, "x", ess >= LEAST_ESS, _COLLAPSED, -ess),
    )
    key = Bits.from_key(job.key).fork("samples").keys()
    chosen = resample(key, jnp.repeat(jnp.log(pooled.shares), size), count * size)
    chosen = chosen.reshape(count, size).T.ravel()[: job.n]  # so that neighbours are no relatives
    samples = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[chosen], particles)
    figures = nan_if_invalid((pooled.log_mean, pooled.stderr), valid)
    zeros = jnp.zeros((count, size), pooled.shares.dtype), jnp.float32(0)
    return Population(checks, *figures, pilot.stages, samples, particles, pooled.shares, *zeros)


def _is_uniform(job: Annealing) -> Array:
    densities = jax.vmap(job.reference, -1)(job.probes())
    return jnp.ptp(densities) <= 16 * np.finfo(densities.dtype).eps * jnp.abs(densities[0])


@compiled
def _with_derivatives(job: Annealing, result: Population, inputs: Array) -> Population:
    """What only a derivative needs is dead code without one."""
    fixed = job.target.bounds, job.support
    tilts = log_densities_of(job.target.as_written, result._particles, fixed, _MOVING_SUPPORT)
    return replace(
        result,
        log_normalizer=result.log_normalizer + log_growth(result._shares, tilts),
        _log_densities=tilts,
        _inputs=inputs,
    )


def _identity(job: Annealing, kernel: Kernel, args: tuple[Any, ...]) -> Identity:
    name = outline(kernel)

    def moves(points: Tree) -> Tree:
        stream = Bits.fixed().first(jax.tree.leaves(points)[0].shape[-1:])
        return probe_kernel(job.kernel, name, job.target, stream, points)

    return Identity(
        settings={"function": "smc", "n": job.n, "kernel": name},
        data={"key": job.key, "args": args, "bounds": job.target.bounds},
        points=job.probes,
        probes={
            "log_density": job.target.log_density,
            "initial": lambda _: job.probes(),
            "kernel": moves,
        },
        objects={"kernel": kernel},
        bit_dependent=("initial", "kernel"),
    )
