"""What makes two calls to `sample` the same run, for a checkpoint or for going on."""

import itertools
from typing import Any

import jax

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc._run.checkpoint import saved_setting
from jaxmc._run.identity import Identity
from jaxmc.mcmc._bounds import is_anchored
from jaxmc.mcmc._job import Sampling
from jaxmc.mcmc._positions import each_chain
from jaxmc.mcmc._start import Drawn, OwnStarts
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Kernel, Target

_POINTS = 16
_OPAQUE = "..."


def outline(value: Any) -> str:
    """A kernel's classes and the options that are set, without its arrays, functions and laws.

    Files hold this text. So each class of ours fixes its name, and those of its first fields, in
    a `_spelling` that never changes. An outside class may hold any code.
    """
    if hasattr(value, "_spelling"):
        kind, *names = value._spelling.split()
        kind = kind if "_spelling" in vars(type(value)) else type(value).__name__
        parts = [
            f"{name}={outline(part)}" if field in value._static or not _is_numeric(part) else name
            for name, field in zip(names, value._fields, strict=False)
            if (part := vars(value)[field]) is not None
        ]
        return f"{kind}({', '.join(parts)})"
    if isinstance(value, Kernel):
        options = [f"{name}={x!r}, " for name, x in vars(value).items() if isinstance(x, str | int)]
        return f"{type(value).__name__}({''.join(options)}{_OPAQUE})"
    if isinstance(value, tuple):
        return f"({', '.join(map(outline, value))})"
    return repr(value) if isinstance(value, str | int) else _OPAQUE


def _is_numeric(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Pytree))
    return all(hasattr(x, "dtype") or isinstance(x, int | float) for x in leaves)


def without_laws(saved: str) -> str:
    """Today's form of a saved outline. Release 0.1 spelled out the fields of a proposal."""
    head, found, rest = saved.partition("Independence(proposal=")
    if not found:
        return saved
    depths = list(itertools.accumulate((x == "(") - (x == ")") for x in rest))
    return head + found + _OPAQUE + without_laws(rest[depths.index(-1) :])


def identity(
    job: Sampling, checkpoint: Any, key: Any, initial: Any, kernel: Any, args: Any
) -> Identity:
    """The call, whose functions are known by their values where the chains start."""
    saved, sizes = saved_setting(checkpoint, "kernel"), job.sizes
    name = saved if saved and without_laws(saved) == job.outline else job.outline
    drawn = initial.draw if isinstance(initial, Drawn) else None

    def log_density(points: Tree) -> Tree:
        return None if job.target.function is None else job.target.log_density(points)

    def starts(points: Tree) -> Tree:
        return None if drawn is None else each_chain(drawn)(_probe_stream(points).keys())

    def moves(points: Tree) -> Tree:
        return probe_kernel(job.kernel, name, job.target, _probe_stream(points), points)

    counts = {"chains": sizes.chains, "warmup": job.warmup or 0, "draws": sizes.draws}
    # Format 1 knew none of these, and a setting that is missing reads as None.
    options = {
        "ess": job.ess,
        "per_chain": isinstance(initial, OwnStarts) or None,
        "anchored": is_anchored(job.target.bounds) or None,
    }
    initial = initial if drawn is None else None
    return Identity(
        settings=counts | {"thin": sizes.thin, "store": sizes.store, "kernel": name} | options,
        data={"key": key, "args": args, "bounds": job.target.bounds, "initial": initial},
        points=lambda: jax.tree.map(lambda x: x[..., :_POINTS], job.origin.snapshot.state.position),
        probes={"log_density": log_density, "keep": job.record, "initial": starts, "kernel": moves},
        objects={"kernel": kernel},
        bit_dependent=("initial", "kernel"),
    )


def _probe_stream(points: Tree) -> Bits:
    count = jax.tree.leaves(points)[0].shape[-1]
    return Bits.from_key(jax.random.key(0, impl="threefry2x32")).first((count,))


def probe_kernel(kernel: Kernel, name: str, target: Target, stream: Bits, points: Tree) -> Tree:
    """Where a kernel moves the points, if its outline `name` shows that it holds a user's code."""
    if _OPAQUE not in name:
        return None
    state = kernel.init_batch(points, target)
    tuning = kernel.init_tuning(points)
    state, _, _ = kernel.step_batch(stream, state, tuning, target, Warmup())
    return state.position
