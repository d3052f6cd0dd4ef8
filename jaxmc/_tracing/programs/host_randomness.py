"""Catching a user's function that draws from NumPy, SciPy or Python's `random`.

Such a draw is made once, while the function is traced, and is then a constant. The cheap sign is
that a generator moved during the trace. Two more traces then show whether the program changed.
"""

import contextlib
import inspect
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._core.types import Function, Tree


def generator_states(function: Function) -> list[Any]:
    """The states of the random generators outside JAX that `function` may use."""
    _, words, *position = np.random.get_state()
    states = [random.getstate(), np.asarray(words).tobytes(), position]
    for value in _reachable_values(function, seen=set()):
        if isinstance(value, np.random.Generator):
            states.append(str(value.bit_generator.state))
    return states


def _reachable_values(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value`, and if it is a function, the globals that it names and the values it closes over."""
    yield value
    if not inspect.isfunction(value) or id(value) in seen:
        return
    seen.add(id(value))
    named = [value.__globals__.get(name) for name in value.__code__.co_names]
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            named.append(cell.cell_contents)
    for other in named:
        # Following the functions of other modules would search whole libraries.
        is_foreign = inspect.isfunction(other) and other.__globals__ is not value.__globals__
        if not is_foreign:
            yield from _reachable_values(other, seen)


def traces_differ(function: Callable[[], Tree]) -> bool:
    """Whether two traces differ. Another thread, or a fixed seed, moves a generator harmlessly."""
    # A new function each time, or JAX would answer from its cache of traces.
    first = jax.make_jaxpr(lambda: function())()
    second = jax.make_jaxpr(lambda: function())()
    # A scalar shows in the text of a program, and an array among its constants.
    if str(first) != str(second):
        return True
    return any(
        isinstance(x, np.ndarray) and not np.array_equal(x, y, equal_nan=True)
        for x, y in zip(first.consts, second.consts, strict=False)
    )
