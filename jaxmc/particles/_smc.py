"""The call `smc`: the checks of its arguments, and its choice of a kernel."""

import functools
import os
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_count, as_key, check_callable
from jaxmc._core.elements import ravel
from jaxmc._core.types import Function, Tree, default_float
from jaxmc._run.devices import as_mesh
from jaxmc._run.identity import Identity
from jaxmc._run.launch import launch
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions import Distribution
from jaxmc.lattice import Ising, MarkovRandomField, Sweep
from jaxmc.mcmc import (
    Bounds,
    Kernel,
    Target,
    Tempering,
    as_kernel,
    constrain,
    count_chains,
    outline,
    prepare,
    probe_kernel,
    unconstrain,
)
from jaxmc.particles._first_law import FirstLaw
from jaxmc.particles._job import BRIEF_WARMUP, USUAL_WARMUP
from jaxmc.particles._layout import LEAST_GROUPS, PopulationLayout
from jaxmc.particles._population import Population
from jaxmc.particles._tempering import TemperedSMC
from jaxmc.particles.kernels._split_hmc import SplitHMC
from jaxmc.sampling import coverage_check

_PARTICLES = 2**14  # a choice: each group is then as large as the pilot
_MOST_PARTICLES = 2**30  # they are numbered in an int32, with room for padding
# Choices: how closely a change of variable and its inverse must give a value back.
_ROUND_TRIP_RTOL = 1e-4
_ROUND_TRIP_ATOL = 1e-6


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
    key = as_key(key)
    args = as_args(args)
    mesh = as_mesh(mesh)
    check_callable("log_density", log_density)
    if n is None:
        n = _PARTICLES
    n = as_count("n", n, least=2 * LEAST_GROUPS, most=_MOST_PARTICLES)
    first_law = FirstLaw.checked("initial", initial)
    kernel = _choose_kernel(kernel, log_density, first_law)
    user_bounds = first_law.as_bounds(bounds, kernel)
    all_bounds = first_law.support_as_bounds(kernel) | user_bounds
    layout = PopulationLayout.for_particles(n, first_law.value_type, mesh)

    target = Target(
        function=log_density,
        args=args,
        bounds=all_bounds,
        inverse_temperature=np.ones((), default_float()),
        reference=first_law.log_density_function(),
    )
    prepared_kernel, target = prepare(kernel, target, first_law.value_type)
    covers_target, support = _check_coverage(target._replace(bounds=user_bounds), first_law.law)
    job = TemperedSMC(
        key=key,
        kernel=prepared_kernel,
        target=target,
        draw=first_law.draw_function(all_bounds),
        last_level=1.0,
        layout=layout,
        warmup=BRIEF_WARMUP if isinstance(kernel, SplitHMC) else USUAL_WARMUP,
        n=n,
        is_valid=first_law.is_valid,
        covers_target=covers_target,
        support=support,
    )
    identify = functools.partial(_identity, job, kernel, args)
    return launch(job, identify, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _choose_kernel(kernel: Any, log_density: Function, first_law: FirstLaw) -> Kernel:
    if kernel is not None:
        kernel = as_kernel("kernel", kernel)
        if isinstance(kernel, Tempering):
            return kernel.kernel  # the particles are tempered already
        return kernel
    if isinstance(getattr(log_density, "__self__", None), Ising | MarkovRandomField):
        return Sweep()
    if not first_law.is_continuous:
        raise TypeError(
            "`initial` draws integers, which the default `kernel` cannot move. Pass "
            "`kernel=mc.mcmc.Metropolis(...)`, or `mc.mcmc.Gibbs` with a block for them."
        )
    return SplitHMC()


@compiled_unoptimized
def _check_coverage(target: Target, law: Distribution) -> tuple[Array, Tree]:
    """Whether `law` covers what the user's own bounds leave of the target, and its support."""

    def log_density(x: Tree) -> Array:
        return jnp.where(_is_inside(target.bounds, x), target.user_log_density(x), -jnp.inf)

    return coverage_check(log_density, law).passed, law.support


def _is_inside(bounds: Bounds, values: Tree) -> Array:
    """Whether `values` keep to `bounds`, as they do if the change of variable gives them back."""
    if not bounds:
        return jnp.array(True)
    again, log_jacobian = constrain(bounds, unconstrain(bounds, values))
    is_same = jnp.allclose(ravel(again), ravel(values), _ROUND_TRIP_RTOL, _ROUND_TRIP_ATOL)
    return jnp.isfinite(log_jacobian) & is_same


def _identity(job: TemperedSMC, kernel: Kernel, args: tuple[Any, ...]) -> Identity:
    """`kernel` and `args` are the user's own, before their functions were converted."""
    kernel_outline = outline(kernel)

    def probe_moves(points: Tree) -> Tree:
        stream = Bits.fixed().first((count_chains(points),))
        return probe_kernel(job.kernel, kernel_outline, job.target, stream, points)

    return Identity(
        settings={"function": "smc", "n": job.n, "kernel": kernel_outline},
        data={"key": job.key, "args": args, "bounds": job.target.bounds},
        points=job.probe_points,
        probes={
            "log_density": job.target.log_density,
            "initial": lambda _: job.probe_points(),
            "kernel": probe_moves,
        },
        objects={"kernel": kernel},
        bit_dependent=("initial", "kernel"),
    )
