"""A refusal to differentiate a density whose jump moves, since no formula at fixed x sees that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.types import Tree
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.reading.formula import JUMP, Node
from jaxmc._tracing.reading.reader import Reader
from jaxmc._tracing.walker import is_real


def jump_guard(
    log_density: Callable[[Tree], Array], draw: Tree, remedy: str, knots: Tree = ()
) -> Array:
    """Zero. Its derivative raises if a jump of `log_density` moves and none of `knots` does.

    The `knots` are the places at which the caller allows for a moving jump itself.
    """
    program = Program(log_density, draw)
    # The program's constants may be tracers, which the rule must not close over.
    jaxpr = program.code.jaxpr
    constant_types = program.constant_types
    draw_types = program.argument_types

    def has_moving_jump(moving: list[bool]) -> bool:
        constants = zip(constant_types, moving, strict=True)
        inputs = [Node(real=is_real(x), moving=moves) for x, moves in constants]
        inputs += [Node(real=is_real(x), random=is_real(x)) for x in draw_types]
        reader = Reader(1, is_log=True)
        return reader.smoothness(reader.read(jaxpr, inputs)) == JUMP

    @jax.custom_jvp
    def guard(constants: list[Array], knots: Tree) -> Array:
        return jnp.float32(0)

    def guard_jvp(primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]) -> tuple[Array, Array]:
        moving_constants, moving_knots = map(_which_move, tangents)
        if not any(moving_knots) and has_moving_jump(moving_constants):
            raise TypeError(
                "The density jumps at a place that moves with what is being differentiated, and "
                f"the gradient would leave that out. {remedy}"
            )
        return guard(*primals), jnp.float32(0)

    guard.defjvp(guard_jvp, symbolic_zeros=True)
    return guard(program.constants, knots)


def _which_move(tangents: Tree) -> list[bool]:
    return [not isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents)]
