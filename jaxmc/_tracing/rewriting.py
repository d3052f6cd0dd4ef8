"""Changing the equations of a traced program, but not what it computes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from jaxmc._core.types import Tree
from jaxmc._tracing.program import Code, Program

Rule = Callable[[Any], list[Any]]
"""From a jaxpr to its new equations."""

_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}


def rewritten(code: Code, rule: Rule) -> Code:
    """`code` with `rule` applied inside its calls, loops and branches, and then to itself."""
    return code.with_jaxpr(_of_jaxpr(code.jaxpr, rule))


def applied(rule: Rule, function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`function`, rewritten each time that it is called."""

    def call(x: Tree) -> Tree:
        program = Program(function, x)
        return Program.of(rewritten(program.code, rule), program.constants)(x)

    return call


def replaced(equation: Any, function: Callable[..., Any], inputs: Any = None) -> Any:
    """An equation whose outputs come from `function` of its inputs, or of these variables."""
    inputs = equation.invars if inputs is None else inputs
    (call,) = jax.make_jaxpr(jax.jit(lambda *x: function(*x)))(*(x.aval for x in inputs)).eqns
    return call.replace(invars=inputs, outvars=equation.outvars)


def _of_jaxpr(jaxpr: Any, rule: Rule) -> Any:
    def entered(equation: Any) -> Any:
        if (name := _BODIES.get(equation.primitive.name)) is None:
            return equation
        old = equation.params[name]
        new = (
            tuple(_of_closed(x, rule) for x in old) if name == "branches" else _of_closed(old, rule)
        )
        return equation if new == old else equation.replace(params=equation.params | {name: new})

    equations = rule(jaxpr.replace(eqns=list(map(entered, jaxpr.eqns))))
    same = list(map(id, equations)) == list(map(id, jaxpr.eqns))
    return jaxpr if same else jaxpr.replace(eqns=equations)


@functools.lru_cache(maxsize=512)  # so that a function that is used twice is compiled once
def _of_closed(closed: Any, rule: Rule) -> Any:
    jaxpr = _of_jaxpr(closed.jaxpr, rule)
    return closed if jaxpr is closed.jaxpr else ClosedJaxpr(jaxpr, closed.consts)
