"""Notes that the library leaves in a traced program, for whatever reads it later.

A mark is an identity operation with a name. It compiles to nothing, and it passes through every
transformation of JAX. It speaks for the jitted function in whose body it stands.
"""

import functools

import jax
from jax import Array
from jax.extend.core.primitives import name_p

from jaxmc._core.types import Tree
from jaxmc._tracing.walker import Body, Equation

CONTINUOUS = "jaxmc.continuous"
DISCRETE_SCORE = "jaxmc.discrete"  # of draws that are all discrete
MIXED_SCORE = "jaxmc.mixed"  # of the discrete part of draws that have a continuous part too
SCORES = frozenset([DISCRETE_SCORE, MIXED_SCORE])


def mark_continuous(result: Tree) -> Tree:
    """`result`, with a sign that the jitted function that returns it has no jump to look for."""
    return _mark(result, CONTINUOUS)


def mark_score(score: Array, *, discrete: bool = True) -> None:
    """Note the log probability of the discrete draws that the jitted caller returns.

    Unless all are `discrete`, the others must be differentiable given those.
    """
    _mark(score, DISCRETE_SCORE if discrete else MIXED_SCORE)


def _mark(tree: Tree, name: str) -> Tree:
    # This is the primitive behind `checkpoint_name`. That function is not used, because under the
    # flag `jax_remat3` it binds a high-level operation that lacks some of the rules of this one.
    return jax.tree.map(functools.partial(name_p.bind, name=name), tree)


def mark_of(equation: Equation) -> str | None:
    if equation.primitive is name_p:
        return equation.params["name"]
    return None


def marks_in(body: Body) -> set[str | None]:
    """The marks that stand in `body` itself, and not in the functions that it calls."""
    return {mark_of(equation) for equation in body.eqns}


def is_marked_continuous(body: Body) -> bool:
    return CONTINUOUS in marks_in(body)
