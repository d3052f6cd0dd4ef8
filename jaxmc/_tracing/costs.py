"""A rough count of the work in a traced program."""

import functools
import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from jaxmc._tracing.program import Program

_TURNS = 16  # a guess, for a loop whose length is not known


def _array_costs(equation: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """The size of each array that `equation` computes, and how often it does."""
    if equation.primitive.name == "iota":  # such as the numbers of a loop's steps, which all share
        return
    yield from ((math.prod(getattr(x.aval, "shape", ())), repeats) for x in equation.outvars)
    turns = {"scan": equation.params.get("length"), "while": _TURNS}.get(equation.primitive.name, 1)
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from _array_costs(inner, repeats * turns)


def costs(program: Program) -> Iterator[tuple[int, int]]:
    """The size of each array that is computed from the arguments, and how often it is."""
    jaxpr = program.code.jaxpr
    reached = set(jaxpr.invars[len(program.constants) :])
    for equation in jaxpr.eqns:
        if any(not isinstance(x, Literal) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
            yield from _array_costs(equation)


@functools.lru_cache(maxsize=64)
def operations(jaxpr: Any) -> int:
    """How many elements one run of `jaxpr` computes."""
    return sum(
        size * repeats for equation in jaxpr.eqns for size, repeats in _array_costs(equation)
    )
