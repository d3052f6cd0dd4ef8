"""A refusal to differentiate a density whose jump moves, since no formula at fixed x sees that."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.types import Tree
from jaxmc._tracing.formula import JUMP, Node
from jaxmc._tracing.program import Program
from jaxmc._tracing.reading import Reader, is_real


def jump_guard(
    log_density: Callable[[Tree], Array], draw: Tree, remedy: str, knots: Tree = ()
) -> Array:
    """Zero. Its derivative raises if a jump of `log_density` moves and none of `knots` does."""
    program = Program(log_density, draw)
    jaxpr, draw_types = program.code.jaxpr, program.argument_types  # the rule must hold no tracer

    @jax.custom_jvp
    def guard(constants: list[Array], knots: Tree) -> Array:
        return jnp.float32(0)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        constants, followed = (
            [not isinstance(t, SymbolicZero) for t in jax.tree.leaves(part)] for part in tangents
        )
        pairs = zip(jaxpr.invars, constants, strict=False)
        inputs = [Node(real=is_real(x.aval), moving=moves) for x, moves in pairs]
        inputs += [Node(real=is_real(x), random=is_real(x)) for x in draw_types]
        reader = Reader(1, is_log=True)
        outputs = reader.read(jaxpr, inputs)
        if not any(followed) and reader.smoothness(outputs) == JUMP:
            raise TypeError(
                "The density jumps at a place that moves with what is being differentiated, and "
                f"the gradient would leave that out. {remedy}"
            )
        return guard(*primals), jnp.float32(0)

    guard.defjvp(rule, symbolic_zeros=True)
    return guard(program.constants, knots)
