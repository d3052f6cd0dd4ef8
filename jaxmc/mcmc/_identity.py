"""What makes two calls to `sample` the same run, for a checkpoint or for going on."""

from typing import Any

import jax
from jax import Array

from jaxmc._compat import chains as history
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc._run.checkpoint import saved_setting
from jaxmc._run.identity import Identity
from jaxmc.mcmc._initial import DrawnStarts, OwnStarts
from jaxmc.mcmc._job import SamplingJob
from jaxmc.mcmc._positions import count_chains, each_chain
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel

_PROBE_POINTS = 16  # the default number of chains on a CPU. Checkpoints hold so many.


def identity(
    job: SamplingJob,
    *,
    checkpoint: Any,
    key: Array,
    initial: Any,
    kernel: Kernel,
    args: tuple[Any, ...],
) -> Identity:
    """The call, whose functions are known by their values where the chains start.

    The keyword arguments are the user's own, before their functions were converted.
    """
    kernel_outline = history.outline_as_saved(job.outline, saved_setting(checkpoint, "kernel"))
    is_drawn = isinstance(initial, DrawnStarts)

    def points() -> Tree:
        return jax.tree.map(lambda x: x[..., :_PROBE_POINTS], job.start.snapshot.state.position)

    def probe_log_density(points: Tree) -> Tree:
        if job.target.function is None:
            return None
        return job.target.log_density(points)

    def probe_initial(points: Tree) -> Tree:
        if not is_drawn:
            return None
        return each_chain(initial.draw)(_probe_stream(points).keys())

    def probe_moves(points: Tree) -> Tree:
        return probe_kernel(job.kernel, kernel_outline, job.target, _probe_stream(points), points)

    settings = {
        "chains": job.sizes.chains,
        "warmup": job.warmup_steps,
        "draws": job.sizes.draws,
        "thin": job.sizes.thin,
        "store": job.sizes.store,
        "kernel": kernel_outline,
        "ess": job.ess,
        "per_chain": history.as_saved_flag(isinstance(initial, OwnStarts)),
        "anchored": history.as_saved_flag(history.is_anchored(job.target.bounds)),
    }
    data = {"key": key, "args": args, "bounds": job.target.bounds, "initial": initial}
    if is_drawn:
        data["initial"] = None  # it is a function, and is probed
    return Identity(
        settings=settings,
        data=data,
        points=points,
        probes={
            "log_density": probe_log_density,
            "keep": job.draw_at,
            "initial": probe_initial,
            "kernel": probe_moves,
        },
        objects={"kernel": kernel},
        bit_dependent=("initial", "kernel"),
    )


def probe_kernel(
    kernel: Kernel, kernel_outline: str, target: Target, stream: Bits, points: Tree
) -> Tree:
    """Where a kernel moves the points, if its outline shows that it holds a user's code."""
    if history.OPAQUE not in kernel_outline:
        return None
    state = kernel.init_batch(points, target)
    tuning = kernel.init_tuning(points)
    state, _, _ = kernel.step_batch(stream, state, tuning, target, Warmup())
    return state.position


def _probe_stream(points: Tree) -> Bits:
    # The key's type is named, since the user may have changed JAX's default.
    return Bits.from_key(jax.random.key(0, impl="threefry2x32")).first((count_chains(points),))


def outline(value: Any) -> str:
    """A kernel's classes and the options that are set, as in "HMC(steps, dense=True)".

    Files hold this text, so it never changes. It leaves out the values of arrays, and has "..."
    for a function, a law, or whatever code an outside class may hold.
    """
    saved = history.saved_kernel(type(value))
    if saved is not None:
        fields = [name for name in saved.fields if getattr(value, name) is not None]
        return f"{saved.name}({', '.join(_outline_field(value, name) for name in fields)})"
    if isinstance(value, Kernel):
        options = [f"{name}={x!r}" for name, x in vars(value).items() if isinstance(x, str | int)]
        return f"{type(value).__name__}({', '.join([*options, history.OPAQUE])})"
    if isinstance(value, tuple):
        return f"({', '.join(map(outline, value))})"
    if isinstance(value, str | int):
        return repr(value)
    return history.OPAQUE


def _outline_field(owner: Pytree, name: str) -> str:
    value = getattr(owner, name)
    leaves = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Pytree))
    is_numeric = all(hasattr(x, "dtype") or isinstance(x, int | float) for x in leaves)
    if is_numeric and name not in owner._static:
        return name
    return f"{name}={outline(value)}"
