"""Which estimator of a derivative is valid: moving the draws, or reweighting them.

Mohamed, Rosca, Figurnov and Mnih, "Monte Carlo gradient estimation in machine learning", 2020.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._tracing.formula import SMOOTH, Node, moves
from jaxmc._tracing.program import Program
from jaxmc._tracing.reading import Reader, is_real
from jaxmc.integration._traced import TracedIntegrand

_OVERRULE = ' If nothing really jumps, pass `gradient="pathwise"`.'
_MOVING_JUMP = (
    "The gradient is biased: `{}` has a jump that moves with a parameter. Put that parameter in "
    "the distribution, so that the jump stays put, or smooth the jump." + _OVERRULE
)
_SIMULATED_JUMP = (
    "The gradient is biased: `simulator` makes a discrete draw, or has a jump, that depends on a "
    "parameter. For a draw from `jax.random`, write `from jaxmc import random` instead, whose "
    "discrete draws have gradients. Make a choice with such a draw, and not by comparing a uniform."
    + _OVERRULE
)
_MOVING_SUPPORT = (
    "The gradient is biased: an end of the target's support moves with a parameter, and {}, or "
    "change variable so that the support is fixed."
)
_JUMP_TOO = "`f` has a jump. Split the range at the jump, smooth it"
_WEIGHTED = "the draws come from a `proposal`. Leave that out"
_FORCED_SCORE = 'the score function misses that. Use `gradient="auto"`'
_NO_DENSITY = (
    "The gradient is biased: it needs the score function, and the distribution has no density. "
    "Build it from a density, or smooth the jump in `f`."
)
_DISCRETE = (
    "The gradient is biased: a pathwise derivative cannot see a parameter of a discrete draw. Use "
    '`gradient="auto"`.'
)
_NO_HIGHER_ORDER = (
    "This estimate has no valid derivative of order {}: a kink or a jump, in the function or the "
    "density, moves with a parameter. Smooth it; or put the parameter in a smooth distribution "
    'with a fixed support, and use `gradient="auto"`; or take differences of the gradient with '
    "one key."
)


class Choice(NamedTuple):
    """Whether the draws move with the parameters, and why the result is biased, if it is."""

    pathwise: bool
    fault: str | None = None


def choose(integrand: TracedIntegrand, gradient: str, moving: frozenset[int], order: int) -> Choice:
    """The estimator for a derivative of `order` in the inputs numbered `moving`."""
    inputs, structure = jax.tree.flatten(integrand)
    choice = _choose(
        structure, tuple(is_real(jax.typeof(x)) for x in inputs), gradient, moving, order
    )
    if order > 1 and choice.fault:
        raise TypeError(_NO_HIGHER_ORDER.format(order))
    return choice


@functools.lru_cache(maxsize=64)
def _choose(
    structure: Any, reals: tuple[bool, ...], gradient: str, moving: frozenset[int], order: int
) -> Choice:
    nodes = [Node(real=real, moving=i in moving) for i, real in enumerate(reals)]
    return _Facts(structure.unflatten(nodes), order).choose(gradient)


class _Facts:
    """What reading an integrand shows. Its inputs are nodes, which say what moves."""

    def __init__(self, integrand: TracedIntegrand, order: int) -> None:
        self.integrand, self.form, self.order = integrand, integrand.form, order
        kinds = jax.tree.leaves(integrand.one_draw.result_types)
        # A comparison of a count with a parameter is constant between the counts.
        continuous = [is_real(x) or jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in kinds]
        self.held = [
            Node(real=is_real(x), random=r) for x, r in zip(kinds, continuous, strict=True)
        ]
        self.moved = [
            Node(real=x.real, random=x.random, moving=y.moving and x.real)
            for x, y in zip(self.held, _read(Reader(0), integrand.one_draw), strict=True)
        ]

    def is_smooth(self, program: Program, draw: Sequence[Node], *, is_log: bool = False) -> bool:
        reader = Reader(self.order, is_log=is_log)
        return reader.smoothness(_read(reader, program, draw)) >= self.order

    def choose(self, gradient: str) -> Choice:
        integrand, form = self.integrand, self.form
        if form.simulated and gradient == "auto":  # the score serves its marked discrete draws
            reader = Reader(self.order, scores=True)
            smooth = reader.smoothness(_read(reader, integrand.values, self.held)) >= self.order
            return Choice(False, None if smooth else _SIMULATED_JUMP)
        if gradient == "pathwise":
            if any(x.moving for x in _read(Reader(0), integrand.score, self.moved)):
                return Choice(True, _DISCRETE)
            if self.order == 1:
                return Choice(True)
        if gradient != "score" and self.can_move(forced=gradient == "pathwise"):
            return Choice(True)
        if not self.is_smooth(integrand.values, self.held) or gradient == "pathwise":
            fault = _SIMULATED_JUMP if form.simulated else _MOVING_JUMP.format("f")
            return Choice(gradient != "score" and not form.weighted, fault)
        if integrand.log_law.result_types is None:
            return Choice(True, _NO_DENSITY)
        support = integrand.support.code.structure.unflatten(_read(Reader(0), integrand.support))
        ends, images = (jax.tree.leaves(support[name]) for name in ("ends", "images"))
        if any(x.moving for x in ends) or any(map(moves, images)):
            reason = _FORCED_SCORE if gradient == "score" else _JUMP_TOO
            return Choice(False, _MOVING_SUPPORT.format(_WEIGHTED if form.weighted else reason))
        # A law's own density jumps only at the ends of its support.
        density = integrand.log_target if form.weighted else integrand.log_law
        is_users = form.self_normalized
        if (is_users or self.order > 1) and not self.is_smooth(density, self.held, is_log=is_users):
            return Choice(False, _MOVING_JUMP.format("dist"))
        return Choice(False)

    def can_move(self, *, forced: bool) -> bool:
        integrand = self.integrand
        if self.form.weighted:
            # A mean does not depend on its proposal, but the log normaliser of few draws does.
            wanted = forced or (self.form.self_normalized and any(x.moving for x in self.moved))
            if not (wanted and self.is_smooth(integrand.log_target, self.moved, is_log=not forced)):
                return False
        if self.form.wraps and not forced:  # an angle jumps as it passes the end of its range
            return False
        if self.form.foreign and any(x.real for x in self.held) and not forced:
            # Another library's sampler may hide an accept test or a choice of component.
            key, reader = Node(random=True, real=False), Reader(1)
            one_draw = integrand.at([key, *integrand.inputs[1:]]).one_draw
            if reader.smoothness(_read(reader, one_draw)) < SMOOTH:
                return False
        return self.is_smooth(integrand.values, self.moved)


def _read(reader: Reader, program: Any, draw: Sequence[Node] = ()) -> list[Node]:
    return reader.read(program.code.jaxpr, [*program.constants, *draw])
