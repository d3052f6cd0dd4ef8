"""Which estimator of a derivative is valid: moving the draws, or reweighting them.

The pathwise estimator lets each draw move with the parameters. It usually has less noise, but the
function must be continuous in a draw that moves, and once more differentiable for each higher
order. The score function estimator holds the draws still, and differentiates their density. It
allows jumps that stay in place, but the support must not move.

So the integrand's programs are read for jumps twice: with the draws moving, and with them held.
`gradient="auto"` takes the pathwise estimator if that is valid, and otherwise the score. If neither
is valid, the choice carries a message that says why. With a proposal it holds the draws still,
unless the target is a log density and the proposal moves.

Mohamed, Rosca, Figurnov and Mnih, "Monte Carlo gradient estimation in machine learning", 2020.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.reading.formula import SMOOTH, Node, moves
from jaxmc._tracing.reading.reader import Reader
from jaxmc._tracing.walker import is_real
from jaxmc.integration.stream._traced import TracedIntegrand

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


class GradientEstimator(NamedTuple):
    """Whether the draws move with the parameters, and why the result is biased, if it is.

    A simulator's draw is its key, which cannot move. Its continuous draws inside move regardless.
    """

    pathwise: bool
    bias: str | None = None


def choose_estimator(
    integrand: TracedIntegrand, gradient: str, moving: frozenset[int], order: int
) -> GradientEstimator:
    """The estimator for a derivative of `order` in the inputs numbered `moving`.

    `gradient` is the user's option. A first derivative may be biased, but a higher one raises.
    """
    inputs, structure = jax.tree.flatten(integrand)
    are_real = tuple(is_real(jax.typeof(x)) for x in inputs)
    estimator = _choose_for_programs(structure, are_real, gradient, moving, order)
    if order > 1 and estimator.bias is not None:
        raise TypeError(_NO_HIGHER_ORDER.format(order))
    return estimator


@functools.lru_cache(maxsize=64)
def _choose_for_programs(
    structure: Any, are_real: tuple[bool, ...], gradient: str, moving: frozenset[int], order: int
) -> GradientEstimator:
    """The choice rests on the programs alone and not on any value, so it can be cached."""
    nodes = [Node(real=real, moving=i in moving) for i, real in enumerate(are_real)]
    analysis = _JumpAnalysis(structure.unflatten(nodes), order)
    if gradient == "pathwise":
        return analysis.forced_pathwise()
    if gradient == "score":
        return analysis.score_function(forced=True)
    if analysis.info.simulated:
        return analysis.of_simulator()
    if analysis.can_move_draws(forced=False):
        return GradientEstimator(pathwise=True)
    return analysis.score_function(forced=False)


class _JumpAnalysis:
    """What reading an integrand shows. In place of its inputs it has nodes, which say what moves.

    Attributes:
        held_draw: a node for each leaf of a draw that does not depend on the parameters.
        moved_draw: the same for a draw that moves with them, as far as the sampler lets it.
    """

    def __init__(self, integrand: TracedIntegrand, order: int) -> None:
        self.integrand = integrand
        self.info = integrand.info
        self.order = order
        self.held_draw = []
        self.moved_draw = []
        leaf_types = jax.tree.leaves(integrand.draw_one.result_types)
        sampled = _read(Reader(0), integrand.draw_one)
        for leaf_type, node in zip(leaf_types, sampled, strict=True):
            real = is_real(leaf_type)
            # A comparison of a count with a parameter is constant between the counts.
            continuous = real or jnp.issubdtype(leaf_type.dtype, jax.dtypes.prng_key)
            self.held_draw.append(Node(real=real, random=continuous))
            self.moved_draw.append(Node(real=real, random=continuous, moving=real and node.moving))

    def of_simulator(self) -> GradientEstimator:
        """A simulator's draw is its key, which cannot move, so this is never `pathwise`.

        Inside the simulator, continuous draws still move, and marked discrete ones get scores.
        """
        reader = Reader(self.order, scores=True)
        values = _read(reader, self.integrand.values, self.held_draw)
        if reader.smoothness(values) < self.order:
            return GradientEstimator(pathwise=False, bias=_SIMULATED_JUMP)
        return GradientEstimator(pathwise=False)

    def forced_pathwise(self) -> GradientEstimator:
        """The user vouches that nothing jumps, but not that nothing has a kink."""
        scores = _read(Reader(0), self.integrand.log_prob_of_choices, self.moved_draw)
        if any(node.moving for node in scores):
            return GradientEstimator(pathwise=True, bias=_DISCRETE)
        if self.order > 1 and not self.can_move_draws(forced=True):
            return GradientEstimator(pathwise=True, bias=_MOVING_JUMP.format("f"))
        return GradientEstimator(pathwise=True)

    def can_move_draws(self, *, forced: bool) -> bool:
        """Whether the pathwise estimator is valid. Unless it is `forced`, doubt rules it out."""
        integrand = self.integrand
        if self.info.weighted:
            # A mean does not depend on its proposal, so the draws are held. Only the log
            # normaliser of few draws does, and for that they may move.
            proposal_moves = any(node.moving for node in self.moved_draw)
            if not forced and not (self.info.self_normalized and proposal_moves):
                return False
            if not self._is_smooth(integrand.log_target, self.moved_draw, is_log=not forced):
                return False
        if not forced and (self.info.wraps or self._sampler_may_jump()):
            return False
        return self._is_smooth(integrand.values, self.moved_draw)

    def score_function(self, *, forced: bool) -> GradientEstimator:
        """The score function estimator, with the first reason for which it is not valid.

        If it is not valid, the biased estimator that is used in its place may be the pathwise one.
        """
        integrand = self.integrand
        info = self.info
        if not self._is_smooth(integrand.values, self.held_draw):
            # Both estimators miss this jump. The one with less noise is used if it may be.
            pathwise = not forced and not info.weighted
            return GradientEstimator(pathwise=pathwise, bias=_MOVING_JUMP.format("f"))
        if integrand.log_law.result_types is None:
            return GradientEstimator(pathwise=True, bias=_NO_DENSITY)
        if self._support_moves():
            if info.weighted:
                reason = _WEIGHTED
            elif forced:
                reason = _FORCED_SCORE
            else:
                reason = _JUMP_TOO
            return GradientEstimator(pathwise=False, bias=_MOVING_SUPPORT.format(reason))
        if not self._density_is_smooth():
            return GradientEstimator(pathwise=False, bias=_MOVING_JUMP.format("dist"))
        return GradientEstimator(pathwise=False)

    def _is_smooth(self, program: Program, draw: Sequence[Node], *, is_log: bool = False) -> bool:
        reader = Reader(self.order, is_log=is_log)
        return reader.smoothness(_read(reader, program, draw)) >= self.order

    def _sampler_may_jump(self) -> bool:
        """Another library's sampler may hide an accept test or a choice of component."""
        if not self.info.foreign or not any(node.real for node in self.held_draw):
            return False
        # The key is the first input. Here it is what is random.
        _, *parameters = self.integrand.inputs
        with_random_key = self.integrand.with_inputs([Node(random=True, real=False), *parameters])
        reader = Reader(1)
        return reader.smoothness(_read(reader, with_random_key.draw_one)) < SMOOTH

    def _support_moves(self) -> bool:
        program = self.integrand.support
        support = program.code.structure.unflatten(_read(Reader(0), program))
        ends = jax.tree.leaves(support["ends"])
        images = jax.tree.leaves(support["images"])
        return any(node.moving for node in ends) or any(map(moves, images))

    def _density_is_smooth(self) -> bool:
        if self.info.self_normalized:  # it is the user's own function
            return self._is_smooth(self.integrand.log_target, self.held_draw, is_log=True)
        if self.order == 1:  # a law's own density jumps only at the ends of its support
            return True
        density = self.integrand.log_target if self.info.weighted else self.integrand.log_law
        return self._is_smooth(density, self.held_draw)


def _read(reader: Reader, program: Any, draw: Sequence[Node] = ()) -> list[Node]:
    """The nodes of a program's outputs. Its constants are nodes already."""
    return reader.read(program.code.jaxpr, [*program.constants, *draw])
