"""`vmap` of a simulator, tuned for a CPU in ways that change no value.

The batch is padded so that the threads share it equally, and its `while` loops go in stages.

XLA also vectorises a kernel along its last axis, which is too short if each run makes a few draws
at once. Every sampler writes its draws out through a branch (see `fusion.materialize`), so here
such a branch writes them with the runs last. Without this, a path with a vector state takes 1.7 to
1.8 times as long, and a simulator of a few draws 1.7 to 3.9 times.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._core.types import Tree
from jaxmc._tracing import walker
from jaxmc._tracing.rewriting.rewrite import Rewrite, from_rules, replace_equation, rewrite_function
from jaxmc._tracing.rewriting.staged_loops import stage_loops, stage_sizes
from jaxmc._tracing.walker import Aval, Body, Equation

_WIDE_AXIS = 32  # a choice: a last axis this long fills several SIMD registers as it is


def vmap_simulator(simulator: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`jax.vmap(simulator)`."""

    def run(keys: Array) -> Tree:
        runs = len(keys)
        (padded_runs,) = fusion.padded_shape(keys.shape)
        if padded_runs != runs:
            padded_keys = keys[jnp.arange(padded_runs) % runs]
            return jax.tree.map(lambda x: x[:runs], run(padded_keys))
        batch = jax.vmap(stage_loops(simulator))
        return rewrite_function(batch, _runs_last(runs))(keys)

    return run


@functools.lru_cache(maxsize=16)
def _runs_last(runs: int) -> Rewrite:
    # Inside a staged loop, the batch has the size of its stage.
    batch_sizes = set(stage_sizes(runs)) - {0, 1}
    return from_rules({"cond": functools.partial(_put_runs_last, batch_sizes)})


def _is_narrow(aval: Aval, batch_sizes: set[int]) -> bool:
    """Whether an array seems to have the runs first, and a short axis last."""
    shape = walker.shape_of(aval)
    if len(shape) < 2 or 0 in shape:
        return False
    return shape[0] in batch_sizes and 1 < shape[-1] < _WIDE_AXIS


def _put_runs_last(batch_sizes: set[int], equation: Equation) -> Equation:
    """The `cond`, with each narrow output transposed inside it and transposed back outside."""
    cond = walker.CondView(equation)
    output_types = walker.types_of(equation.outvars)
    narrow = [i for i, aval in enumerate(output_types) if _is_narrow(aval, batch_sizes)]
    if not narrow or cond.chooses_platform:
        return equation

    def run_branch(branch: Body, *operands: Array) -> list[Array]:
        outputs = list(walker.run_body(branch, *operands))
        for i in narrow:
            outputs[i] = fusion.transposed(outputs[i], output_types[i].ndim - 1)
        return outputs

    def run(*inputs: Array) -> list[Array]:
        index, operands = cond.split_inputs(inputs)
        branches = [functools.partial(run_branch, branch) for branch in cond.branches]
        outputs = lax.switch(index, branches, *operands)
        for i in narrow:
            aval = output_types[i]
            outputs[i] = fusion.untransposed(outputs[i], aval.ndim - 1, aval.shape)
        return outputs

    return replace_equation(equation, run)
