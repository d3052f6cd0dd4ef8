"""`jit` for functions whose arguments mix arrays with users' functions and objects."""

import functools
import types
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmc._core.costs import operations
from jaxmc._core.pytree import Pytree
from jaxmc._core.static import Static
from jaxmc._core.types import Tree

P = ParamSpec("P")
R = TypeVar("R")
Skeleton: TypeAlias = tuple[Any, tuple[Static | None, ...]]

_ARRAYS = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)
_BRIEF = 2**28  # operations, which take under a second even if they are not optimised
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


def partition(tree: Tree) -> tuple[list[Any], Skeleton]:
    """The array leaves of `tree`, and a hashable skeleton that holds all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    if any(map(_is_method, leaves)):
        return partition(jax.tree.map(_unbound, tree))
    arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
    others = tuple(None if isinstance(x, _ARRAYS) else Static(x) for x in leaves)
    return arrays, (structure, others)


def _is_method(leaf: Any) -> bool:
    return type(leaf) is types.MethodType and isinstance(leaf.__self__, Pytree)


def _unbound(leaf: Any) -> Any:
    """A method such as `law.log_prob` as a pytree, so that new parameters do not recompile."""
    return jax.tree_util.Partial(leaf.__func__, leaf.__self__) if _is_method(leaf) else leaf


def combine(arrays: list[Any], skeleton: Skeleton) -> Tree:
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
    jit = functools.partial(jax.jit, donate_argnums=0 if donate else ())
    cached = jit(call, static_argnums=(2, 3))

    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> R:
        arrays, skeleton = partition(args[donate:])
        static = (skeleton, tuple(options.items()))
        if _hides_tracers(skeleton):  # JAX's caches would keep them alive
            return jit(lambda *traced: call(traced[0], traced[1], *static))(args[:donate], arrays)
        return cached(args[:donate], arrays, *static)

    return wrapper


def compiled_hastily(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for set-up and verdicts, which run once for a much larger piece of work.

    Optimising one for a CPU takes seconds and saves milliseconds, so a brief eager call goes
    without. The choice rests on the program alone, so a call always rounds in the same way.
    """
    usual = compiled(function)

    def call(arrays: list[Any], skeleton: Any, options: Any) -> R:
        return usual(*combine(arrays, skeleton), **dict(options))

    call.__name__ = function.__name__
    hasty = jax.jit(call, static_argnums=(1, 2), compiler_options=_UNOPTIMISED)

    @functools.wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> R:
        if jax.default_backend() == "cpu" and not is_traced(args):
            inputs = (*partition(args), tuple(options.items()))
            program = hasty.trace(*inputs).jaxpr
            hides_tracers = len(program.in_avals) > len(inputs[0]) or any(
                isinstance(x, jax.core.Tracer) for x in program.consts
            )
            if not hides_tracers and operations(program) <= _BRIEF:
                return hasty(*inputs)
        return usual(*args, **options)

    return wrapper


def is_traced(tree: Tree) -> bool:
    """Whether a compiled call on `tree` would be staged or transformed, and not simply run."""
    arrays, skeleton = partition(tree)
    if any(isinstance(x, jax.core.Tracer) for x in arrays) or _hides_tracers(skeleton):
        return True
    # Under `jit`, even an operation on a constant gives a tracer.
    return isinstance(_probe(0), jax.core.Tracer)


_probe = jax.jit(lambda x: x + 1)


def _hides_tracers(skeleton: Skeleton) -> bool:
    """Whether a function among the leaves, or in a `Pytree`'s static fields, reads a tracer."""
    structure, others = skeleton
    statics = list(others)

    def collect(_: Any, node_data: Any) -> None:
        if type(node_data) is tuple:
            statics.extend(node_data)

    structure.walk(collect, lambda leaf: leaf, others)
    return any(isinstance(x, Static) and x.holds_tracers for x in statics)
