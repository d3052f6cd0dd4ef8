"""Changing the equations of a traced program, but not what it computes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from jax.extend.core import ClosedJaxpr

from jaxmc._core.types import Tree
from jaxmc._tracing import walker
from jaxmc._tracing.programs.program import Code, Program
from jaxmc._tracing.walker import Atom, Body, Equation

Rewrite: TypeAlias = Callable[[Body], list[Equation]]
"""From a jaxpr to its new equations. It is a key of a cache, so make each one only once."""


def from_rules(rules: dict[str, Callable[[Equation], Equation]]) -> Rewrite:
    """The rewrite that passes each equation through the rule for its kind, if there is one."""

    def rewrite(jaxpr: Body) -> list[Equation]:
        equations = []
        for equation in jaxpr.eqns:
            rule = rules.get(walker.kind_of(equation))
            equations.append(equation if rule is None else rule(equation))
        return equations

    return rewrite


def replace_equation(
    equation: Equation, function: Callable[..., Any], inputs: Sequence[Atom] | None = None
) -> Equation:
    """An equation whose outputs come from `function` of its inputs, or of these atoms."""
    if inputs is None:
        inputs = equation.invars
    return walker.trace_as_equation(function, inputs).replace(outvars=equation.outvars)


def rewrite_function(function: Callable[[Tree], Tree], rewrite: Rewrite) -> Callable[[Tree], Tree]:
    """`function`, traced and rewritten each time that it is called."""

    def call(x: Tree) -> Tree:
        program = Program(function, x)
        return Program.of(rewrite_code(program.code, rewrite), program.constants)(x)

    return call


def rewrite_code(code: Code, rewrite: Rewrite) -> Code:
    """`code` with `rewrite` applied inside its calls, loops and branches, and then to itself."""
    return code.with_jaxpr(_rewrite_jaxpr(code.jaxpr, rewrite))


def _rewrite_jaxpr(jaxpr: Body, rewrite: Rewrite) -> Body:
    rewrite_body = functools.partial(_rewrite_body, rewrite=rewrite)
    with_new_bodies = [walker.map_bodies(equation, rewrite_body) for equation in jaxpr.eqns]
    equations = rewrite(jaxpr.replace(eqns=with_new_bodies))
    # JAX's caches know a jaxpr by its identity, so one that has not changed must be kept.
    if list(map(id, equations)) == list(map(id, jaxpr.eqns)):
        return jaxpr
    return jaxpr.replace(eqns=equations)


@functools.lru_cache(maxsize=512)  # so that a function that is used twice is compiled once
def _rewrite_body(body: Body, rewrite: Rewrite) -> Body:
    jaxpr, constants = walker.split_body(body)
    new_jaxpr = _rewrite_jaxpr(jaxpr, rewrite)
    if new_jaxpr is jaxpr:
        return body
    return ClosedJaxpr(new_jaxpr, constants)
