"""`jit` for functions whose arguments mix arrays with users' functions and objects.

`jax.jit` knows a function by its identity, so it misses a change in what the function reads. Here
a call that holds a user's code is traced each time, and only its compiled program is reused. To
keep that cheap, a driver first makes each of the user's functions a `Program`, which is data.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmc._backend.hardware import hardware, on_platform_of
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.pytree import Metadata, Pytree, Static, StaticWrapper
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Tree
from jaxmc._tracing.costs import operations
from jaxmc._tracing.program import Code, Program, holds_tracers

P = ParamSpec("P")
R = TypeVar("R")
Skeleton: TypeAlias = tuple[Any, tuple[Static | None, ...]]

_ARRAYS = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)
_INERT = (
    type(None), bool, int, float, str, bytes, frozenset, np.dtype, np.generic, Code, Metadata,
    jax.tree_util.PyTreeDef, jax.sharding.Mesh,
)  # fmt: skip
_BRIEF = 2**28  # operations, which take under a second even if they are not optimised
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


class _Method(Pytree):
    """A method such as `law.log_prob` as a pytree, so that new parameters do not recompile."""

    function: Callable[..., Any]
    instance: Pytree
    _static = ("function",)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(self.instance, *args, **kwargs)


def partition(tree: Tree) -> tuple[list[Any], Skeleton]:
    """The array leaves of `tree`, and a hashable skeleton that holds all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    if any(map(_is_method, leaves)):
        split = (_Method(x.__func__, x.__self__) if _is_method(x) else x for x in leaves)
        return partition(jax.tree.unflatten(structure, split))
    arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
    others = tuple(None if isinstance(x, _ARRAYS) else Static(x) for x in leaves)
    return arrays, (structure, others)


def _is_method(leaf: Any) -> bool:
    return type(leaf) is types.MethodType and isinstance(leaf.__self__, Pytree)


def combine(arrays: list[Any], skeleton: Skeleton) -> Tree:
    """The inverse of `partition`."""
    structure, others = skeleton
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if x is None else x.value for x in others])


def compiled(
    function: Callable[P, R], *, donate: bool = False, hastily: bool = False
) -> Callable[P, R]:
    """Compile `function`, once for each set of shapes, options and computations of the user's.

    The arrays and numbers in positional arguments are traced; their other leaves, such as
    functions, are static. Keyword arguments are static and must be hashable. With `donate`,
    the first argument holds arrays only and its memory is reused for the output. The function
    is `auto_sharded`.
    """

    def call(donated: Tree, arrays: list[Any], skeleton: Any, options: Any) -> R:
        with standard_promotion():
            return auto_sharded(function)(*donated, *combine(arrays, skeleton), **dict(options))

    call.__name__ = function.__name__
    usual = jax.jit(call, static_argnums=(2, 3), donate_argnums=0 if donate else ())
    hasty = jax.jit(call, static_argnums=(2, 3), compiler_options=_UNOPTIMISED)

    @functools.wraps(function)
    @allow_transfers_and_infs()
    def wrapper(*args: P.args, **options: P.kwargs) -> R:
        arrays, skeleton = partition(args[donate:])
        with on_platform_of(arrays):
            return run((args[:donate], arrays), (skeleton, tuple(options.items())))

    def run(traced: tuple[Tree, list[Any]], static: tuple[Skeleton, Any]) -> R:
        if _holds_code(static[0]) or not _is_inert(static[1]):

            def afresh(donated: Tree, arrays: list[Any]) -> R:
                return call(donated, arrays, *static)

            if _is_staging():
                return jax.jit(afresh)(*traced)
            program = Program(afresh, *traced, differentiable=holds_tracers(traced))
            return (_run_hastily if hastily else _run)(program, *traced)
        runs_now = hastily and hardware().uses_simd_loops and not is_traced(traced[1])
        if runs_now and operations(usual.trace(*traced, *static).jaxpr) <= _BRIEF:
            return hasty(*traced, *static)
        return usual(*traced, *static)

    return wrapper


def compiled_unoptimized(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for set-up and verdicts, which run once for a much larger piece of work.

    Optimising one for a CPU takes seconds and saves milliseconds, so a brief eager call goes
    without. The choice rests on the program alone, so a call always rounds in the same way.
    """
    return compiled(function, hastily=True)


_run, _run_hastily = compiled(Program.__call__), compiled_unoptimized(Program.__call__)


def cached(function: Callable[P, R]) -> Callable[P, R]:
    """For a `function` whose result holds no array: it is traced no more than a `compiled` one."""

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
    return holds_tracers(partition(tree)[0]) or _is_staging()


def _is_staging() -> bool:
    """Under `jit`, even an operation with no input gives a tracer."""
    return isinstance(_probe(), jax.core.Tracer)


_probe = jax.jit(lambda: jax.lax.iota(np.int32, 1))


def holds_code(tree: Tree) -> bool:
    """Whether `tree` holds a user's function or class, which may compute otherwise next time."""
    return _holds_code(partition(tree)[1])


def _holds_code(skeleton: Skeleton) -> bool:
    structure, others = skeleton
    return not (all(x is None or _is_inert(x.value) for x in others) and _are_inert(structure))


def _are_inert(structure: Any) -> bool:
    """Whether the nodes of a tree are, with their static fields."""
    if (node := structure.node_data()) is None:
        return True
    kind, static = node
    if issubclass(kind, Pytree) and not all(_is_inert(x.value) for x in static):
        return False
    return _is_inert_class(kind) and all(map(_are_inert, structure.children()))


@functools.lru_cache(maxsize=256)
def _is_inert_class(kind: type) -> bool:
    """One of ours, a built-in container, or a named tuple with no methods."""
    if kind.__module__.partition(".")[0] in ("jaxmc", "builtins", "collections"):
        return True
    own = (x for name, x in vars(kind).items() if name == "__call__" or name[0] != "_")
    return kind.__bases__ == (tuple,) and not any(callable(x) or type(x) is property for x in own)


def _is_inert(value: Any) -> bool:
    """Whether a static value is plain data or our own code, and so means the same each time."""
    if isinstance(value, _INERT):
        return True
    if isinstance(value, tuple):
        return _is_inert_class(type(value)) and all(map(_is_inert, value))
    if isinstance(value, types.FunctionType):
        return str(value.__module__).startswith("jaxmc.") and "<locals>" not in value.__qualname__
    if isinstance(value, type):
        return issubclass(value, np.generic) or value.__module__.startswith(("jaxmc.", "jax."))
    return False
