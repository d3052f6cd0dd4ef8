"""Chains under `jit`, `vmap` and `grad`: steps that are never differentiated, and draws that are.

The run sees its inputs held fixed. Afterwards each draw is given its log density as a function of
those inputs, which is all that `Chains.expect` needs for a derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.pytree import replace
from jaxmc._core.types import Tree
from jaxmc._run.loop import run_whole
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.program import held_fixed
from jaxmc.mcmc._chains import Chains, Sensitivity, conclude
from jaxmc.mcmc._job import Problem, Sampling
from jaxmc.mcmc._plan import Plan
from jaxmc.mcmc._positions import is_float
from jaxmc.mcmc._start import begin


@compiled
def sample_traced(
    problem: Problem, key: Array, initial: Any, *, plan: Plan, mesh: Mesh | None
) -> Chains:
    """A whole run as one program. What only a derivative needs is dead code without one."""
    if not callable(initial):
        initial = lax.stop_gradient(initial)
    differentiable = plan.store and problem.log_density is not None
    hidden = differentiable and problem.keep is not None  # the positions, that is

    def run() -> tuple[Chains, Tree]:
        start = begin(problem, key, initial, chains=plan.chains)
        recorded = replace(problem, keep=lambda x: (problem.kept(x), x)) if hidden else problem
        job = Sampling(recorded, start.bits, start.snapshot, plan)
        outcome = run_whole(job, mesh)
        records, positions = outcome.records if hidden else (outcome.records,) * 2
        chains = conclude(replace(job, problem=problem), start, outcome._replace(records=records))
        return chains, jax.tree.map(lambda x: x[..., : plan.chains], positions)

    (chains, positions), inputs = held_fixed(run)
    everything = _depending_on(inputs)
    log_densities, draws = chains._sensitivity.log_densities, chains._draws
    if not differentiable:
        return replace(chains, _sensitivity=Sensitivity(log_densities, everything, everything))
    source = _each_draw(problem.target.as_written, positions).astype(log_densities.dtype)
    if hidden:
        draws = jax.tree.map(
            lambda x, y: with_derivatives(x, y) if is_float(x) else x,
            draws,
            _each_draw(problem.kept, positions),
        )
    limits = _depending_on(jax.tree.leaves(problem.bounds))
    sensitivity = Sensitivity(with_derivatives(log_densities, source), everything, limits)
    return replace(chains, _draws=draws, _sensitivity=sensitivity)


def _depending_on(inputs: list[Any]) -> Array:
    """A zero that is being differentiated whenever one of `inputs` is."""
    traced = [x for x in inputs if isinstance(x, jax.core.Tracer) and is_float(x)]
    zero = jnp.float32(0)
    return with_derivatives(zero, sum((x.sum().astype(zero.dtype) for x in traced), zero))


def _each_draw(function: Callable[[Tree], Tree], records: Tree) -> Tree:
    """[chain, draw, ...] from [draw, ..., chain], holding the work of one draw at a time."""
    values = lax.map(jax.checkpoint(jax.vmap(function, in_axes=-1)), records)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), values)
