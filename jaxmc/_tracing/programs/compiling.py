"""`jit` for functions whose arguments mix arrays with users' functions and objects.

`jax.jit` knows a function by its identity, so it misses a change in what the function reads. Here
a call that holds a user's code is traced each time, and only its compiled program is reused. To
keep that cheap, a driver first makes each of the user's functions a `Program`, which is data.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmc._backend import optimization
from jaxmc._backend.hardware import on_platform_of
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.pytree import StaticWrapper
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.costs import count_operations
from jaxmc._tracing.programs.partition import (
    Skeleton,
    combine,
    is_inert,
    is_inert_skeleton,
    partition,
)
from jaxmc._tracing.programs.program import Program, holds_tracers

P = ParamSpec("P")
R = TypeVar("R")
_Options: TypeAlias = tuple[tuple[str, Any], ...]
"""The keyword arguments of a call, in a form that can be hashed."""


def compiled(function: Callable[P, R], *, donate: bool = False) -> Callable[P, R]:
    """Compile `function`, once for each set of shapes, options and computations of the user's.

    The arrays and numbers in positional arguments are traced; their other leaves, such as
    functions, are static. Keyword arguments are static and must be hashable. With `donate`,
    the first argument holds arrays only and its memory is reused for the output. The function
    is `auto_sharded`.
    """
    return _compile(function, donate=donate, always_optimize=True)


def compiled_unoptimized(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for set-up and verdicts, which run once for a much larger piece of work.

    Optimising one for a CPU takes seconds and saves milliseconds, so a brief eager call goes
    without. The choice rests on the program alone, so a call always rounds in the same way.
    """
    return _compile(function, donate=False, always_optimize=False)


def _compile(function: Callable[P, R], *, donate: bool, always_optimize: bool) -> Callable[P, R]:
    num_donated = 1 if donate else 0

    def call(donated: Tree, arrays: list[Any], skeleton: Skeleton, options: _Options) -> R:
        with standard_promotion():
            run: Callable[..., R] = auto_sharded(function)
            return run(*donated, *combine(arrays, skeleton), **dict(options))

    call.__name__ = function.__name__  # which profiles and JAX's logs show
    jit = functools.partial(jax.jit, call, static_argnums=(2, 3))
    optimized = jit(donate_argnums=tuple(range(num_donated)))
    unoptimized = jit(compiler_options=optimization.UNOPTIMIZED_OPTIONS)

    def call_with_cached_trace(donated: Tree, arrays: list[Any], *static: Any) -> R:
        # Only a call that runs at once can have compiler options of its own.
        if not always_optimize and optimization.optimization_is_slow() and not is_traced(arrays):
            jaxpr = optimized.trace(donated, arrays, *static).jaxpr
            if count_operations(jaxpr) <= optimization.MOST_UNOPTIMIZED_OPERATIONS:
                return unoptimized(donated, arrays, *static)
        return optimized(donated, arrays, *static)

    def call_with_fresh_trace(donated: Tree, arrays: list[Any], *static: Any) -> R:
        def afresh(donated: Tree, arrays: list[Any]) -> R:
            return call(donated, arrays, *static)

        if _is_staging():  # nothing is compiled here, so there is nothing to reuse
            return jax.jit(afresh)(donated, arrays)
        program = Program(afresh, donated, arrays, differentiable=holds_tracers((donated, arrays)))
        run_program = _run_program if always_optimize else _run_program_unoptimized
        return run_program(program, donated, arrays)

    @functools.wraps(function)
    @allow_transfers_and_infs()
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        donated = args[:num_donated]
        arrays, skeleton = partition(args[num_donated:])
        options = tuple(kwargs.items())
        with on_platform_of(arrays):
            if is_inert_skeleton(skeleton) and is_inert(options):
                return call_with_cached_trace(donated, arrays, skeleton, options)
            return call_with_fresh_trace(donated, arrays, skeleton, options)

    return wrapper


# A program is inert, so these find its compiled code by its fingerprint.
_run_program = compiled(Program.__call__)
_run_program_unoptimized = compiled_unoptimized(Program.__call__)


def cached(function: Callable[P, R]) -> Callable[P, R]:
    """For a `function` whose result holds no array: it is traced no more than a `compiled` one."""

    # The result travels in the static part of a tree, which `jit` keeps with its trace.
    @compiled
    def boxed(*args: P.args, **options: P.kwargs) -> StaticWrapper:
        leaves, structure = jax.tree.flatten(function(*args, **options))
        return StaticWrapper((tuple(leaves), structure))

    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> R:
        leaves, structure = boxed(*args, **options).held
        return structure.unflatten(leaves)

    return wrapper


def is_traced(tree: Tree) -> bool:
    """Whether a compiled call on `tree` would be staged or transformed, and not simply run.

    A tracer that a function closes over shows only once that function is a `Program`.
    """
    arrays, _ = partition(tree)
    return holds_tracers(arrays) or _is_staging()


def _is_staging() -> bool:
    """Under `jit`, even an operation with no input gives a tracer."""
    return isinstance(_operation_with_no_input(), jax.core.Tracer)


@jax.jit
def _operation_with_no_input() -> jax.Array:
    return jax.lax.iota(np.int32, 1)
