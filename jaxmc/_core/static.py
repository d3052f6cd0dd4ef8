"""Cache keys for the functions and objects that a compiled program is specialised on."""

import contextlib
import dis
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax

_BY_VALUE = (bool, int, float, complex, str, bytes, range, type(None))


class Static:
    """A hashable stand-in for `value` that also notices when what it reads is rebound.

    `jax.jit` knows a function by identity alone, so a function that reads a global or an
    enclosing variable keeps the first value it saw. An eager call must not return that
    stale answer. As with `jax.jit`, a change made inside a list, dict or array goes unseen.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        # Holding the objects keeps their ids from being reused.
        self.reached = tuple(_reachable(value, set()))
        self._key = tuple(
            (type(x), repr(x)) if isinstance(x, _BY_VALUE) else id(x) for x in self.reached
        )

    @property
    def holds_tracers(self) -> bool:
        """Whether caching this value would keep a tracer alive past its transformation."""
        return any(isinstance(x, jax.core.Tracer) for x in self.reached)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


def _reachable(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value` itself, or the parts that identify it, and what its functions read."""
    if isinstance(value, tuple):
        yield from (type(value), len(value))
        parts = list(value)
    elif isinstance(value, types.MethodType):  # a new object at each attribute access
        parts = [value.__func__, value.__self__]
    else:
        yield value
        if id(value) in seen:
            return
        seen.add(id(value))
        parts = _inputs(value)
    for part in parts:
        yield from _reachable(part, seen)


def _inputs(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if not isinstance(value, types.FunctionType):
        return []
    read, written = _names(value.__code__)
    if _is_library(value):  # its globals are many and never rebound
        read = ()
    found = [value.__globals__.get(name) for name in read if name not in written]
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        if name not in written:
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                found.append(cell.cell_contents)
    return found


def _is_library(function: types.FunctionType) -> bool:
    package = function.__globals__.get("__name__", "").partition(".")[0]
    installed = "-packages" in function.__code__.co_filename
    return installed or package == "jaxmc" or package in sys.stdlib_module_names


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that `code` reads, and the outer names that it assigns itself."""
    read, written = [], set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.append(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_written = _names(constant)
            read += inner_read
            written |= inner_written
    return tuple(dict.fromkeys(read)), frozenset(written)
