"""Random-walk Metropolis."""

import math
from typing import NamedTuple

from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, poison
from jaxmc._core.pytree import saved_as, select
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal
from jaxmc.mcmc._positions import as_scales, columns, from_columns, spread
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation import Dial, Metric, Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State


@saved_as("scale", "metric")
class Stride(NamedTuple):
    scale: Dial
    metric: Metric


class RandomWalk(Kernel):
    """Metropolis with the proposal x + scale × N(0, I). It needs no gradient.

    `scale` is a number, or a pytree like the position. Without it, warm-up learns the target's
    covariance and a scale that accepts from 44% of proposals in one dimension to 23% in many
    (Roberts, Gelman and Gilks, 1997). For an entry with `bounds`, it is the scale of the log or
    logit.

    >>> chains = mc.mcmc.sample(key, lambda x: -abs(x - 3), 0.0, kernel=mc.mcmc.RandomWalk())
    >>> print(f"{chains.draws.mean():.0f}")
    3
    """

    scale: Tree
    _spelling = "RandomWalk scale"
    continuous = True

    def __init__(self, scale: Tree = None) -> None:
        self.scale = as_scales("scale", scale)

    def init_tuning(self, position: Tree) -> Stride | None:
        x = columns(position)
        return Stride(_best_for_normal(x), Metric.unit(x)) if self.scale is None else None

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        x = columns(state.position)
        noise = draw_normal(stream.elements((len(x),), leading=True), x.dtype)
        if self.scale is None:
            jump = tuning.scale.value * tuning.metric.colour(noise)
        else:
            scale = spread("scale", self.scale, state.position)
            jump = poison(scale, POSITIVE.holds(scale)) * noise
        proposal = self.init_batch(from_columns(x + jump, state.position), target)
        state, info = self.accept(stream, state, proposal)

        def update() -> Stride:
            scale = tuning.scale.turned(warmup.mean(info.accepted) - (0.234 + 0.206 / len(x)))
            metric, changed = tuning.metric.learned(warmup, info.accepted, columns(state.position))
            return Stride(select(changed, _best_for_normal(x), scale), metric)

        return state, tuning and warmup.learn(tuning, update), info


def _best_for_normal(x: Array) -> Dial:
    return Dial.at(2.38 / math.sqrt(len(x)), x.dtype)
