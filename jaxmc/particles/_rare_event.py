"""The call `rare_event`: the checks of its arguments, and the space in which its particles move."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    FINITE,
    POSITIVE,
    Constraint,
    as_args,
    as_count,
    as_key,
    check_callable,
)
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import as_mesh
from jaxmc._run.identity import Identity
from jaxmc._run.launch import launch
from jaxmc._tracing.programs.functions import closure_converted, evaluate, evaluate_number
from jaxmc.estimators import Estimate
from jaxmc.mcmc import Kernel, RandomWalk, Target, each_chain
from jaxmc.particles._first_law import FirstLaw
from jaxmc.particles._job import BRIEF_WARMUP, USUAL_WARMUP
from jaxmc.particles._layout import LEAST_GROUPS, PopulationLayout
from jaxmc.particles._splitting import SubsetSimulation
from jaxmc.particles.kernels._crank_nicolson import CrankNicolson

# These numbers of particles are choices.
_PARTICLES = 2**15  # by default, and in each round of a run with a tolerance
_LARGEST_ROUND = 2**18  # without a tolerance, so that memory does not grow with `n`
_CAP_WITH_TOLERANCE = 2**24
_MOST_PARTICLES = 2**34  # at which the stages of all rounds still fit in an int32


class _ParticleSpace(NamedTuple):
    """Where the particles move, and how.

    Attributes:
        kernel: their moves.
        warmup: the steps that it needs at each level.
        target: the first law in this space.
        draw: makes one position from a key.
        to_draw: makes a draw of the user's law from a position.
    """

    kernel: Kernel
    warmup: int
    target: Target
    draw: Function
    to_draw: Function


@auto_sharded
def rare_event(
    key: Array,
    f: Function,
    dist: Any,
    threshold: float | Array,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    rtol: float | Array | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """The chance that `f(X, *args) > threshold` for X drawn from `dist`, however small it is.

    Particles pass rising thresholds t₁ < t₂ < ..., each of which keeps about 30% of them, and are
    then copied and moved. The estimate is the product of the shares P(f > tₖ₊₁ | f > tₖ), and is
    unbiased (Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation", 2001). It needs no proposal and no gradient. It finds the parts of the event
    towards which `f` rises, and can miss, unflagged, a part that `f` gives no sign of.

    `jax.grad` of the value follows the parameters of `dist`, as P × E[d log_prob | event]. With
    respect to `threshold` or the parameters of `f`, it raises a `TypeError`.

    Args:
        key: a JAX random key.
        f: a function of one draw that returns one number, which is larger nearer to the event.
        dist: the law of X: any of jaxmc's, or another library's if it is continuous.
        threshold: the number that `f` must exceed.
        n: the number of particles, 2^15 by default. With `rtol` it is the cap, 2^24 by default.
        args: further inputs of `f`. They are traced, so new data does not recompile.
        rtol: send more particles until the 95% half-width is within `rtol` times the value.
        mesh: devices to spread the groups of particles over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        An `Estimate`, whose error comes from 32 independent groups of particles, and whose `n`
        counts the evaluations of `f`.

    >>> estimate = mc.rare_event(key, jnp.sum, mc.Normal(jnp.zeros(4)), 10.0)
    >>> print(estimate.ok, f"{estimate.value:.0e}")  # 2.87e-07
    True 3e-07
    """
    key = as_key(key)
    args = as_args(args)
    mesh = as_mesh(mesh)
    check_callable("f", f)
    threshold = _as_number("threshold", threshold, FINITE)
    if rtol is None:
        default_n = _PARTICLES
        largest_round = _LARGEST_ROUND
    else:
        rtol = _as_number("rtol", rtol, POSITIVE)
        default_n = _CAP_WITH_TOLERANCE
        largest_round = _PARTICLES
    if n is None:
        n = default_n
    n = as_count("n", n, least=2 * LEAST_GROUPS, most=_MOST_PARTICLES)
    rounds = -(-n // largest_round)

    first_law = FirstLaw.checked("dist", dist)
    converted_f = closure_converted(_evaluate_f, (first_law.value_type,), f, args)
    space = _choose_space(first_law)
    position_type = jax.eval_shape(lambda: space.draw(Bits.fixed().keys()))
    log_prob, support = first_law.differentiable_log_density()
    job = SubsetSimulation(
        key=key,
        kernel=space.kernel,
        target=space.target,
        draw=space.draw,
        last_level=threshold,
        layout=PopulationLayout.for_particles(-(-n // rounds), position_type, mesh),
        warmup=space.warmup,
        f=converted_f,
        to_draw=space.to_draw,
        rtol=rtol,
        most_rounds=rounds,
        law_is_valid=first_law.is_valid,
        log_prob=log_prob,
        support=support,
    )
    identify = functools.partial(_identity, job, n, args)
    return launch(job, identify, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _as_number(name: str, value: Any, rule: Constraint) -> Array:
    number = rule.checked(name, value)
    if number.shape:
        raise ValueError(
            f"`{name}` must be one number; got shape {number.shape}. For several, use `jax.vmap`."
        )
    return number


def _evaluate_f(x: Tree, f: Function, args: tuple[Any, ...]) -> Array:
    value = evaluate("f", f, x, args)
    if getattr(value, "dtype", None) == np.dtype(bool):
        raise TypeError(
            "`f` must return a number that rises towards the event; got a boolean. For the event "
            "`g(x) > t`, pass `g` as `f` and `t` as `threshold`."
        )
    # This checks that the value is one number, without calling `f` again.
    return evaluate_number("f", lambda _: value, x, ()).astype(float)


def _choose_space(first_law: FirstLaw) -> _ParticleSpace:
    """Standard normals if those can make the law, and otherwise the law's own values."""
    from_normals = first_law.from_normals()
    if from_normals is not None:
        normals, to_draw = from_normals
        return _ParticleSpace(
            kernel=CrankNicolson(),
            warmup=BRIEF_WARMUP,
            # That kernel takes a density relative to the standard normal.
            target=Target(function=_flat_log_density, args=(), bounds={}),
            draw=normals.draw_function({}),
            to_draw=to_draw,
        )

    if not first_law.is_continuous:
        raise TypeError(
            f"`dist` must be continuous, or a function of uniforms; got {first_law.law}. Use "
            "jaxmc's own law, or write a subclass of `mc.Distribution` with `from_uniforms`."
        )
    kernel = RandomWalk()
    bounds = first_law.support_as_bounds(kernel)
    return _ParticleSpace(
        kernel=kernel,
        warmup=USUAL_WARMUP,
        target=Target(function=first_law.log_density_function(), args=(), bounds=bounds),
        draw=first_law.draw_function(bounds),
        to_draw=_unchanged,
    )


def _flat_log_density(z: Array) -> Array:
    return jnp.zeros((), z.dtype)


def _unchanged(x: Tree) -> Tree:
    return x


def _identity(job: SubsetSimulation, n: int, args: tuple[Any, ...]) -> Identity:
    def probe_f(points: Tree) -> Array:
        return each_chain(job.score)(points)

    def probe_law(points: Tree) -> Tree:
        return each_chain(job.draw_at)(points), job.target.log_density(points)

    return Identity(
        settings={"function": "rare_event", "n": n},
        data={"key": job.key, "args": args, "threshold": job.last_level, "rtol": job.rtol},
        points=job.probe_points,
        probes={"f": probe_f, "dist": probe_law},
    )
