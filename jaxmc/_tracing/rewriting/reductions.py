"""Short reductions written out term by term, for a CPU.

XLA's CPU backend stores the input of a reduction, and vectorises along the axis that it reduces.
For a sum over the few coordinates of a point, that costs more than making the point. Written out,
the sum fuses with its neighbours and is vectorised across the points. Without this, the integral
of a peak in four dimensions by Sobol points takes 4 to 5 times as long.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import Tree
from jaxmc._tracing import walker
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.rewriting.rewrite import from_rules, replace_equation
from jaxmc._tracing.walker import Equation

_MOST_TERMS = 8  # a choice: a longer axis fills a SIMD register of floats by itself


def unroll_reductions(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """The same function, to rounding. The insides of its calls and loops are left alone."""

    def call(x: Tree) -> Tree:
        program = Program(function, x)
        jaxpr = program.code.jaxpr
        code = program.code.with_jaxpr(jaxpr.replace(eqns=_UNROLL(jaxpr)))
        return Program.of(code, program.constants)(x)

    return call


def _unroll(combine: Callable[[Array, Array], Array], equation: Equation) -> Equation:
    (operand,) = walker.types_of(equation.invars)
    (result,) = walker.types_of(equation.outvars)
    if result.shape != () or not 1 < operand.size <= _MOST_TERMS:
        return equation
    return replace_equation(equation, lambda x: functools.reduce(combine, jnp.unstack(x.ravel())))


_UNROLL = from_rules(
    {
        "reduce_sum": functools.partial(_unroll, lax.add),
        "reduce_prod": functools.partial(_unroll, lax.mul),
        "reduce_and": functools.partial(_unroll, lax.bitwise_and),
        "reduce_or": functools.partial(_unroll, lax.bitwise_or),
    }
)
