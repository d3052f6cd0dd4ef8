"""Short reductions written out term by term.

XLA's CPU backend stores the input of a reduction, and vectorises along the axis that it reduces.
For a sum over the few coordinates of a point, that costs more than making the point. Written out,
the sum fuses with its neighbours and is vectorised across the points.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmc._core.types import Tree
from jaxmc._tracing.program import Program
from jaxmc._tracing.rewriting import replaced

_MOST_TERMS = 8
_STEPS: dict[str, Any] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def unrolled(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """The same function, to rounding."""

    def call(x: Tree) -> Tree:
        program = Program(function, x)
        jaxpr = program.code.jaxpr.replace(eqns=list(map(_unrolled, program.code.jaxpr.eqns)))
        return Program.of(program.code.with_jaxpr(jaxpr), program.constants)(x)

    return call


def _unrolled(equation: Any) -> Any:
    step = _STEPS.get(equation.primitive.name)
    if step is None:
        return equation
    given, result = equation.invars[0].aval, equation.outvars[0].aval
    if result.shape or not 1 < given.size <= _MOST_TERMS:
        return equation

    return replaced(equation, lambda x: functools.reduce(step, jnp.unstack(x.ravel())))
