"""`while` loops that, under `vmap`, set aside the runs that have ended.

`vmap` steps every run for as long as the longest goes on, which among thousands of random lengths
is many times the mean. Here the whole batch is stepped only until few runs are left. Those are
gathered into a smaller batch, which is the next stage. Without this, a simulation of particles
that scatter a random number of times takes about 3 times as long on a CPU.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmc._backend import loops
from jaxmc._backend.compaction import Marks
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._tracing import walker
from jaxmc._tracing.rewriting.rewrite import from_rules, replace_equation, rewrite_function
from jaxmc._tracing.walker import Equation, WhileView

# Three choices. Each stage compiles the body again, so there are few and they shrink fast. Their
# sizes are multiples of one below which a smaller batch would hardly be cheaper.
_MOST_STAGES = 3
_SHRINKAGE = 8
_SMALLEST_STAGE = 64


def stage_loops(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """The same function of one run, whose `while` loops will go in stages under `vmap`."""
    return rewrite_function(function, _STAGE_LOOPS)


def stage_sizes(runs: int) -> list[int]:
    """How many runs each stage holds, beginning with all."""
    sizes = [runs]
    while len(sizes) < _MOST_STAGES:
        fewer = sizes[-1] // (_SHRINKAGE * _SMALLEST_STAGE) * _SMALLEST_STAGE
        if fewer == 0:
            break
        sizes.append(fewer)
    return sizes


def _stage_loop(equation: Equation) -> Equation:
    loop = WhileView(equation)
    # A stage may step a run twice, which would repeat an effect such as printing.
    if equation.effects or loop.is_batched:
        return equation

    @custom_vmap
    def run(*inputs: Array) -> list[Array]:
        return _run_one(loop, *inputs)

    @run.def_vmap
    def run_batch(
        runs: int, is_mapped: list[bool], *inputs: Array
    ) -> tuple[list[Array], list[bool]]:
        carry = _run_batch(loop, runs, _axes(is_mapped), inputs)
        return carry, [True] * len(carry)

    return replace_equation(equation, run)


def _axes(is_mapped: list[bool]) -> list[int | None]:
    """The `in_axes` of inputs that either have a row for each run, or are shared by all."""
    return [0 if flag else None for flag in is_mapped]


def _test(loop: WhileView, constants: list[Array], carry: list[Array]) -> Array:
    (goes_on,) = walker.run_body(loop.test, *loop.test_inputs(constants, carry))
    return goes_on


def _step(loop: WhileView, constants: list[Array], carry: list[Array]) -> list[Array]:
    return walker.run_body(loop.body, *loop.body_inputs(constants, carry))


def _run_one(loop: WhileView, *inputs: Array) -> list[Array]:
    """The loop as the user wrote it."""
    constants, carry = loop.split_inputs(inputs)
    test = functools.partial(_test, loop, constants)
    step = functools.partial(_step, loop, constants)
    return lax.while_loop(test, step, carry)


def _run_batch(
    loop: WhileView, runs: int, axes: list[int | None], inputs: tuple[Array, ...]
) -> list[Array]:
    if _runs_end_together(loop, axes, inputs):
        return jax.vmap(functools.partial(_run_one, loop), axes)(*inputs)

    def carry_of(*inputs: Array) -> list[Array]:
        _, carry = loop.split_inputs(inputs)
        return carry

    constants, _ = loop.split_inputs(inputs)
    constant_axes, _ = loop.split_inputs(axes)
    carry = jax.vmap(carry_of, axes)(*inputs)  # so that a shared start has a row for each run too
    _, *later_sizes = stage_sizes(runs)
    return _run_stages(loop, constants, constant_axes, carry, later_sizes)


def _runs_end_together(loop: WhileView, axes: list[int | None], inputs: tuple[Array, ...]) -> bool:
    """Whether the test reads nothing that differs between the runs, at any turn of the loop."""

    def last_test(*inputs: Array) -> Array:
        constants, _ = loop.split_inputs(inputs)
        return _test(loop, constants, _run_one(loop, *inputs))

    try:
        jax.eval_shape(jax.vmap(last_test, axes, out_axes=None), *inputs)
    except ValueError:  # `vmap` found that the result has a row for each run
        return False
    return True


class _StageState(NamedTuple):
    goes_on: Array
    carry: list[Array]


def _run_stages(
    loop: WhileView,
    constants: list[Array],
    constant_axes: list[int | None],
    carry: list[Array],
    later_sizes: list[int],
) -> list[Array]:
    """Step the batch until the runs that go on fit in the next stage, and finish those there."""
    test = jax.vmap(functools.partial(_test, loop), (constant_axes, 0))
    step = jax.vmap(functools.partial(_step, loop), (constant_axes, 0))

    def too_many_left(state: _StageState) -> Array:
        if later_sizes:
            return state.goes_on.sum() > later_sizes[0]
        return state.goes_on.any()

    def advance(state: _StageState) -> _StageState:
        carry = jax.vmap(select)(state.goes_on, step(constants, state.carry), state.carry)
        return _StageState(goes_on=test(constants, carry), carry=carry)

    start = _StageState(goes_on=test(constants, carry), carry=carry)
    goes_on, carry = loops.while_loop(too_many_left, advance, start)
    if not later_sizes:
        return carry

    # A spare place points past the end. It repeats the last run, and is dropped again.
    places = Marks.from_mask(goes_on).slots(jnp.arange(later_sizes[0], dtype=np.int32))

    def gather(x: Array, axis: int | None = 0) -> Array:
        if axis is None:
            return x
        return x.at[places].get(mode="clip")

    few_constants = list(map(gather, constants, constant_axes))
    few = [gather(x) for x in carry]
    finished = _run_stages(loop, few_constants, constant_axes, few, later_sizes[1:])
    return [x.at[places].set(y, mode="drop") for x, y in zip(carry, finished, strict=True)]


_STAGE_LOOPS = from_rules({"while": _stage_loop})
