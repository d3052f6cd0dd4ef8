"""The score of a simulation: the log probability of all its discrete draws, gathered from marks.

A discrete sampler leaves the log probability of what it drew in the traced program, where nothing
reads it. Each call, branch and loop that holds such a mark is rebuilt to return its share of the
score too, so a loop stays a loop and the program stays as short as it was.

Schulman, Heess, Weber and Abbeel, "Gradient estimation using stochastic computation graphs", 2015.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.types import Tree, default_float
from jaxmc._tracing import marks, walker
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.walker import Body, Equation

_OutputsAndScore: TypeAlias = tuple[list[Array], Array]


def with_score(program: Program, *, wanted: bool) -> Callable[[Tree], tuple[Tree, Array | None]]:
    """`program`, returning also the sum of its marked scores, if it has any that are `wanted`."""
    jaxpr = program.code.jaxpr
    if not (wanted and _holds_score(jaxpr)):
        return lambda x: (program(x), None)

    def run(x: Tree) -> tuple[Tree, Array]:
        outputs, score = _add_score(jaxpr)(*program.constants, *jax.tree.leaves(x))
        return program.code.structure.unflatten(outputs), score

    return run


def _is_score(equation: Equation) -> bool:
    return marks.mark_of(equation) in marks.SCORES


def _holds_score(body: Body) -> bool:
    return any(map(_is_score, walker.all_equations(body)))


def _add_score(body: Body) -> Callable[..., _OutputsAndScore]:
    """The function that `body` computes, with its score as a second result."""
    jaxpr, constants = walker.split_body(body)
    # A sampler's own score covers the samplers that it calls, so those must not count again.
    is_sampler = any(map(_is_score, jaxpr.eqns))
    equations = []
    terms = []
    for equation in jaxpr.eqns:
        if _is_score(equation):
            terms.append(equation.invars[0])
        elif not is_sampler and _can_return_score(equation):
            equation = _return_score(equation)
            terms.append(equation.outvars[-1])
        equations.append(equation)
    num_outputs = len(jaxpr.outvars)
    with_terms = jaxpr.replace(eqns=equations, outvars=[*jaxpr.outvars, *terms])

    def run(*inputs: Array) -> _OutputsAndScore:
        results = jax.core.eval_jaxpr(with_terms, constants, *inputs)
        score = jnp.zeros((), default_float())
        for term in results[num_outputs:]:
            score += jnp.sum(term).astype(score.dtype)
        return results[:num_outputs], score

    return run


def _can_return_score(equation: Equation) -> bool:
    if walker.kind_of(equation) not in _RULES:
        return False
    return any(map(_holds_score, walker.inner_jaxprs(equation)))


def _return_score(equation: Equation) -> Equation:
    """An equation with the same outputs, and one more for the score."""
    rule = _RULES[walker.kind_of(equation)]
    rebuilt = walker.trace_as_equation(functools.partial(rule, equation), equation.invars)
    return rebuilt.replace(outvars=[*equation.outvars, rebuilt.outvars[-1]])


def _score_call(equation: Equation, *inputs: Array) -> _OutputsAndScore:
    return _add_score(walker.CallView(equation).body)(*inputs)


def _score_checkpoint(equation: Equation, *inputs: Array) -> _OutputsAndScore:
    return jax.checkpoint(_add_score(walker.CallView(equation).body))(*inputs)


def _score_cond(equation: Equation, *inputs: Array) -> _OutputsAndScore:
    cond = walker.CondView(equation)
    index, operands = cond.split_inputs(inputs)
    branches = [functools.partial(_add_score(branch), *operands) for branch in cond.branches]
    return loops.switch(index, branches)


def _score_scan(equation: Equation, *inputs: Array) -> _OutputsAndScore:
    scan = walker.ScanView(equation)
    constants, initial, sliced = scan.split_inputs(inputs)
    body = _add_score(scan.body)

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], _OutputsAndScore]:
        results, score = body(*constants, *carry, *slices)
        carry, outputs = scan.split_outputs(results)
        return carry, (outputs, score)

    final, (stacked, scores) = scan.run(step, initial, sliced)
    return [*final, *stacked], scores.sum()


class _ScoredLoopState(NamedTuple):
    carry: list[Array]
    # The test may make a draw too, so it runs in the body, where its score can be kept.
    goes_on: Array
    score: Array


def _score_while(equation: Equation, *inputs: Array) -> _OutputsAndScore:
    loop = walker.WhileView(equation)
    constants, initial = loop.split_inputs(inputs)
    test = _add_score(loop.test)
    body = _add_score(loop.body)

    def step(state: _ScoredLoopState) -> _ScoredLoopState:
        stepped, body_score = body(*loop.body_inputs(constants, state.carry))
        # Under the user's own `vmap` the test is an array, and rows that are done stand still.
        # Transposing lines the test up with the leading axes of the carry.
        carry = [
            jnp.where(state.goes_on.T, new.T, old.T).T
            for new, old in zip(stepped, state.carry, strict=True)
        ]
        (goes_on,), test_score = test(*loop.test_inputs(constants, carry))
        score = state.score + body_score + test_score
        return _ScoredLoopState(carry=carry, goes_on=goes_on, score=score)

    (goes_on,), score = test(*loop.test_inputs(constants, initial))
    start = _ScoredLoopState(carry=initial, goes_on=goes_on, score=score)
    final = loops.while_loop(lambda state: state.goes_on.any(), step, start)
    return final.carry, final.score


_RULES: dict[str, Callable[..., _OutputsAndScore]] = {
    "jit": _score_call,
    "call": _score_call,
    "checkpoint": _score_checkpoint,
    "cond": _score_cond,
    "scan": _score_scan,
    "while": _score_while,
}
