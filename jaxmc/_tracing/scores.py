"""The score of a simulation: the log probability of all its discrete draws, gathered from marks.

A discrete sampler leaves the log probability of what it drew in the traced program, where nothing
reads it. Rewriting the program carries those terms out of each call, loop and branch, so that the
result is as short as the original (Schulman et al., "Gradient estimation using stochastic
computation graphs", 2015).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmc._backend import loops
from jaxmc._core.types import Tree, default_float
from jaxmc._tracing.program import Program
from jaxmc._tracing.reading import CALLS, DISCRETE, MIXED, equations, mark_of, scan_counts

_Scored = Callable[..., tuple[list[Array], Array]]


def mark_score(score: Array, *, discrete: bool = True) -> None:
    """Note the log probability of the discrete draws that the jitted caller returns.

    Unless all are `discrete`, the others must be differentiable given those.
    """
    checkpoint_name(score, DISCRETE if discrete else MIXED)


def with_score(program: Program, *, wanted: bool) -> Callable[[Tree], tuple[Tree, Array | None]]:
    """`program`, returning also the sum of its marked scores, if it has any that are `wanted`."""
    if not (wanted and _has_scores(program.code.jaxpr)):
        return lambda x: (program(x), None)

    def scored(x: Tree) -> tuple[Tree, Array]:
        outputs, score = _scored(program.code.jaxpr)(*program.constants, *jax.tree.leaves(x))
        return program.code.structure.unflatten(outputs), score

    return scored


def _has_scores(jaxpr: Any) -> bool:
    return any(map(_is_score, equations(jaxpr)))


def _is_score(equation: Any) -> bool:
    return mark_of(equation) in (DISCRETE, MIXED)


def _scored(closed: Any) -> _Scored:
    """The function that a jaxpr computes, with its score as a second result."""
    jaxpr, steps, scores = getattr(closed, "jaxpr", closed), [], []
    is_sampler = any(map(_is_score, jaxpr.eqns))  # whose score covers the samplers that it calls
    for equation in jaxpr.eqns:
        rebuild = None if is_sampler else _REBUILT.get(equation.primitive.name)
        if _is_score(equation):
            scores.append(equation.invars[0])
        elif rebuild and _has_scores(jaxpr.replace(eqns=[equation])):
            function = jax.jit(functools.partial(rebuild, equation))
            (call,) = jax.make_jaxpr(function)(*(x.aval for x in equation.invars)).eqns
            scores.append(call.outvars[-1])
            equation = call.replace(invars=equation.invars, outvars=[*equation.outvars, scores[-1]])
        steps.append(equation)
    longer = jaxpr.replace(eqns=steps, outvars=[*jaxpr.outvars, *scores])

    def evaluate(*inputs: Array) -> tuple[list[Array], Array]:
        outputs = jax.core.eval_jaxpr(longer, getattr(closed, "consts", ()), *inputs)
        count, zero = len(jaxpr.outvars), jnp.zeros((), default_float())
        return outputs[:count], sum((jnp.sum(x).astype(zero.dtype) for x in outputs[count:]), zero)

    return evaluate


def _call(equation: Any, *inputs: Array) -> tuple[list[Array], Array]:
    function = _scored(equation.params.get("call_jaxpr") or equation.params["jaxpr"])
    return (jax.checkpoint(function) if "prevent_cse" in equation.params else function)(*inputs)


def _cond(equation: Any, index: Array, *inputs: Array) -> tuple[list[Array], Array]:
    branches = [functools.partial(_scored(x), *inputs) for x in equation.params["branches"]]
    return loops.switch(index, branches)


def _scan(equation: Any, *inputs: Array) -> tuple[list[Array], Array]:
    (fixed, carried), body = scan_counts(equation), _scored(equation.params["jaxpr"])

    def step(carry: list[Array], x: Any) -> tuple[list[Array], Any]:
        outputs, score = body(*inputs[:fixed], *carry, *x)
        return outputs[:carried], (outputs[carried:], score)

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    first, rest = list(inputs[fixed : fixed + carried]), inputs[fixed + carried :]
    last, (stacked, scores) = lax.scan(step, first, rest, **options)
    return [*last, *stacked], scores.sum()


def _while(equation: Any, *inputs: Array) -> tuple[list[Array], Array]:
    tests, fixed = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    test, body = (_scored(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

    def step(carry: Any) -> Any:
        outputs, score = body(*inputs[tests : tests + fixed], *carry[0])
        # Under the user's own `vmap` the test is an array, and rows that are done stand still.
        outputs = [
            jnp.where(carry[1].T, new.T, old.T).T
            for new, old in zip(outputs, carry[0], strict=True)
        ]
        (again,), tested = test(*inputs[:tests], *outputs)
        return outputs, again, carry[2] + score + tested

    first = list(inputs[tests + fixed :])
    (again,), tested = test(*inputs[:tests], *first)
    last, _, score = loops.while_loop(lambda carry: carry[1].any(), step, (first, again, tested))
    return last, score


_REBUILT: dict[str, Any] = {
    **dict.fromkeys(CALLS, _call),
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
