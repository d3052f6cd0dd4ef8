"""What makes two calls to `sample` the same run, for a checkpoint."""

from typing import Any

import jax
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc._run.identity import Identity, parameters
from jaxmc._tracing.compiling import compiled
from jaxmc.mcmc._job import Problem, Snapshot
from jaxmc.mcmc._plan import Plan
from jaxmc.mcmc._positions import each_chain

_POINTS = 16
_OPAQUE = "..."


def outline(value: Any) -> str:
    """A kernel's classes and the options that are set, without its arrays and functions."""
    if isinstance(value, Pytree):
        fields = ((name, vars(value)[name]) for name in value._fields)
        parts = (
            f"{name}={outline(part)}" if name in value._static or not _is_numeric(part) else name
            for name, part in fields
            if part is not None
        )
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, tuple):
        return f"({', '.join(map(outline, value))})"
    return repr(value) if isinstance(value, str | int) else _OPAQUE


def _is_numeric(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Pytree))
    return all(hasattr(x, "dtype") or isinstance(x, int | float) for x in leaves)


def identity(problem: Problem, key: Array, initial: Any, plan: Plan, first: Snapshot) -> Identity:
    """The call, whose functions are known by their values where the chains start."""
    kernel = problem.outline
    return Identity(
        settings=plan._asdict() | {"kernel": kernel},
        data={
            "key": key,
            "args": problem.args,
            "bounds": problem.bounds,
            "initial": None if callable(initial) else initial,
        },
        points=lambda: jax.tree.map(lambda x: x[..., :_POINTS], first.state.position),
        values=lambda points: _values(
            problem, initial if callable(initial) else None, points, moves=_OPAQUE in kernel
        ),
        bit_dependent=("initial", "kernel"),
    )


@compiled
def _values(problem: Problem, initial: Any, points: Tree, *, moves: bool) -> dict[str, Tree]:
    """A kernel that holds the user's functions is known by where it `moves` the points."""
    kernel, target = problem.kernel, problem.target
    count = jax.tree.leaves(points)[0].shape[-1]
    bits = Bits.from_key(jax.random.key(0, impl="threefry2x32")).first((count,))
    moved = None
    if moves:
        state = kernel._init(points, target)
        moved = kernel._step(bits, state, kernel._tuning(points), target, None)[0].position
    return {
        "log_density": None if problem.log_density is None else target.log_density(points),
        "keep": problem.record(points),
        "initial": None if initial is None else each_chain(initial)(bits.keys()),
        "kernel": (moved, parameters(kernel)),
    }
