"""A rough count of the work in a traced program: an operation for each element that it computes."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxmc._tracing import walker
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.walker import Body, Equation

_WHILE_LOOP_TURNS = 16  # a guess, since the length of such a loop is not known


class ArrayCost(NamedTuple):
    """The size of an array that a program computes, and how often its loops compute it."""

    size: int
    repeats: int


def array_costs(program: Program) -> Iterator[ArrayCost]:
    """The cost of each array that depends on the arguments, which is the work of each draw."""
    jaxpr = program.code.jaxpr
    dependent = set(jaxpr.invars[len(program.constants) :])
    for equation in jaxpr.eqns:
        if any(walker.is_variable(x) and x in dependent for x in equation.invars):
            dependent.update(equation.outvars)
            yield from _costs_of(equation, repeats=1)


@functools.lru_cache(maxsize=64)
def count_operations(body: Body) -> int:
    """How many elements one run of `body` computes."""
    total = 0
    for equation in body.eqns:
        total += sum(cost.size * cost.repeats for cost in _costs_of(equation, repeats=1))
    return total


def _costs_of(equation: Equation, repeats: int) -> Iterator[ArrayCost]:
    kind = walker.kind_of(equation)
    if kind == "iota":  # such as the numbers of a loop's steps, which all draws share
        return
    for output in equation.outvars:
        yield ArrayCost(size=math.prod(walker.shape_of(output.aval)), repeats=repeats)

    if kind == "scan":
        repeats *= walker.ScanView(equation).length
    elif kind == "while":
        repeats *= _WHILE_LOOP_TURNS
    # Every branch counts, since under `vmap` every branch may run.
    for body in walker.inner_jaxprs(equation):
        for inner in body.eqns:
            yield from _costs_of(inner, repeats)
