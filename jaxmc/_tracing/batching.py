"""`vmap` of a simulator, tuned for a CPU in two ways that change no value.

`vmap` runs every `while` loop for as long as the longest, which among thousands of random lengths
is many times the mean. Here the loops that have ended are set aside.

XLA vectorises a kernel along its last axis, which for a few draws of each run is too short. Here
what a branch writes out, as each sampler does, has the runs last.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmc._backend import fusion, loops
from jaxmc._backend.compaction import Marks
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._tracing.rewriting import Rule, applied, replaced

_SHRINKAGE = 8
_STAGES = 3  # each of which compiles the body again
_FEWEST = 64
_NARROW = 32


def batched(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`jax.vmap(function)`."""

    def call(keys: Array) -> Tree:
        each = jax.vmap(applied(_with_compact_loops, function))
        (runs,) = fusion.padded_shape(keys.shape)
        if runs == len(keys):
            return applied(_runs_last(runs), each)(keys)
        more = keys[jnp.arange(runs) % len(keys)]
        return jax.tree.map(lambda x: x[: len(keys)], call(more))

    return call


@functools.lru_cache(maxsize=16)
def _runs_last(runs: int) -> Rule:
    sizes = {runs, _fewer(runs), _fewer(_fewer(runs))} - {0, 1}

    def is_narrow(kind: Any) -> bool:
        shape: Any = getattr(kind, "shape", ())
        return len(shape) > 1 and shape[0] in sizes and 1 < shape[-1] < _NARROW and 0 not in shape

    def with_runs_last(cond: Any) -> Any:
        kinds = [x.aval for x in cond.outvars]
        if not any(map(is_narrow, kinds)) or "branches_platforms" in cond.params:
            return cond

        def branch(closed: Any, *inputs: Array) -> list[Array]:
            outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
            return [fusion.transposed(x, x.ndim - 1) if is_narrow(x) else x for x in outputs]

        def restored(x: Array, kind: Any) -> Array:
            return fusion.untransposed(x, kind.ndim - 1, kind.shape) if is_narrow(kind) else x

        branches = [functools.partial(branch, x) for x in cond.params["branches"]]
        return replaced(cond, lambda i, *x: list(map(restored, lax.switch(i, branches, *x), kinds)))

    return lambda jaxpr: [
        with_runs_last(x) if x.primitive.name == "cond" else x for x in jaxpr.eqns
    ]


def _fewer(runs: int) -> int:
    """How many loops go on in the next stage, or 0 if a stage would not pay."""
    return runs // (_SHRINKAGE * _FEWEST) * _FEWEST


def _with_compact_loops(jaxpr: Any) -> list[Any]:
    return [_loop(x) if x.primitive.name == "while" and not x.effects else x for x in jaxpr.eqns]


def _loop(equation: Any) -> Any:
    options = equation.params
    tests = options["cond_nconsts"]
    start = tests + options["body_nconsts"]

    def run(name: str, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(options[name].jaxpr, options[name].consts, *inputs)

    def test(fixed: Sequence[Array], carry: list[Array]) -> Array:
        return run("cond_jaxpr", *fixed[:tests], *carry)[0]

    def body(fixed: Sequence[Array], carry: list[Array]) -> list[Array]:
        return run("body_jaxpr", *fixed[tests:], *carry)

    def plain(*inputs: Array) -> list[Array]:
        fixed, carry = inputs[:start], list(inputs[start:])
        return lax.while_loop(lambda x: test(fixed, x), lambda x: body(fixed, x), carry)

    def rule(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        axes = [0 if flag else None for flag in mapped]
        if _is_shared(lambda *x: test(x, plain(*x)), axes, inputs):
            carry = jax.vmap(plain, axes)(*inputs)
        else:
            carry = jax.vmap(lambda *x: list(x[start:]), axes)(*inputs)
            tested, stepped = (jax.vmap(f, (axes[:start], 0)) for f in (test, body))
            carry = _in_stages(
                tested, stepped, list(inputs[:start]), mapped[:start], carry, _STAGES
            )
        return carry, [True] * len(carry)

    if options["cond_jaxpr"].out_avals[0].shape:  # the user's own `vmap` has batched it
        return equation
    loop = custom_vmap(plain)
    loop.def_vmap(rule)
    return replaced(equation, loop)


def _is_shared(function: Callable[..., Array], axes: list[Any], inputs: Sequence[Array]) -> bool:
    """Whether the whole batch has one result."""
    try:
        jax.eval_shape(jax.vmap(function, axes, None), *inputs)
    except ValueError:
        return False
    return True


def _in_stages(
    test: Any, body: Any, fixed: list[Array], mapped: list[bool], carry: list[Array], stages: int
) -> list[Array]:
    """Run until few loops are left, and then go on with those alone."""
    few = _fewer(len(carry[0])) if stages > 1 else 0

    def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, carry = state
        carry = jax.vmap(select)(going, body(fixed, carry), carry)
        return test(fixed, carry), carry

    going, carry = loops.while_loop(
        lambda state: state[0].sum() > few if few else state[0].any(),
        advance,
        (test(fixed, carry), carry),
    )
    if not few:
        return carry
    # A spare place repeats the last loop, and is dropped again.
    places = Marks.from_mask(going).slots(jnp.arange(few, dtype=np.int32))
    own = [
        x.at[places].get(mode="clip") if flag else x for x, flag in zip(fixed, mapped, strict=True)
    ]
    rest = [x.at[places].get(mode="clip") for x in carry]
    rest = _in_stages(test, body, own, mapped, rest, stages - 1)
    return [x.at[places].set(y, mode="drop") for x, y in zip(carry, rest, strict=True)]
