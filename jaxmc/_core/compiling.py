"""`jit` for functions whose arguments mix arrays with users' functions and objects."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmc._core.static import Static
from jaxmc._core.types import Tree

P = ParamSpec("P")
R = TypeVar("R")

_ARRAYS = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)


def partition(tree: Tree) -> tuple[list[Any], tuple[Any, tuple[Static | None, ...]]]:
    """The array leaves of `tree`, and a hashable skeleton that holds all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
    others = tuple(None if isinstance(x, _ARRAYS) else Static(x) for x in leaves)
    return arrays, (structure, others)


def combine(arrays: list[Any], skeleton: tuple[Any, tuple[Static | None, ...]]) -> Tree:
    """The inverse of `partition`."""
    structure, others = skeleton
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if x is None else x.value for x in others])


def compiled(function: Callable[P, R], *, donate: bool = False) -> Callable[P, R]:
    """Compile `function`, once for each set of shapes, functions and options.

    The arrays and numbers in positional arguments are traced; their other leaves, such as
    functions, are static. Keyword arguments are static and must be hashable. With `donate`,
    the first argument holds arrays only and its memory is reused for the output.
    """

    def call(donated: Tree, arrays: list[Any], skeleton: Any, options: Any) -> R:
        return function(*donated, *combine(arrays, skeleton), **dict(options))

    call.__name__ = function.__name__
    jit = functools.partial(jax.jit, static_argnums=(2, 3), donate_argnums=0 if donate else ())
    cached = jit(call)

    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> R:
        arrays, skeleton = partition(args[donate:])
        leaks = any(x is not None and x.holds_tracers for x in skeleton[1])
        # A new function object has a cache of its own, which dies with it.
        run = jit(functools.partial(call)) if leaks else cached
        return run(args[:donate], arrays, skeleton, tuple(options.items()))

    return wrapper


def is_traced(tree: Tree) -> bool:
    """Whether a compiled call on `tree` would be staged or transformed, and not simply run."""
    leaves = jax.tree.leaves(tree)
    if any(isinstance(x, jax.core.Tracer) for x in leaves):
        return True
    # Under `jit`, even an operation on a constant gives a tracer.
    staged = isinstance(_probe(0), jax.core.Tracer)
    return staged or any(Static(x).holds_tracers for x in leaves if not isinstance(x, _ARRAYS))


_probe = jax.jit(lambda x: x + 1)
