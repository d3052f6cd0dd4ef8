"""Random-walk Metropolis."""

import math
from typing import NamedTuple

from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, poison
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal
from jaxmc.mcmc._kernel import ContinuousKernel, Info, State, metropolis_hastings
from jaxmc.mcmc._metric import Metric
from jaxmc.mcmc._positions import as_scales, flatten, spread, unflatten
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Dial, Warmup, learn


class _Tuning(NamedTuple):
    scale: Dial
    metric: Metric


class RandomWalk(ContinuousKernel):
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

    def __init__(self, scale: Tree = None) -> None:
        self.scale = as_scales("scale", scale)

    def _tuning(self, position: Tree) -> _Tuning | None:
        if self.scale is not None:
            return None
        x = flatten(position)
        return _Tuning(_best_for_normal(x), Metric.unit(x))

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        x = flatten(state.position)
        noise = draw_normal(bits.elements((len(x),), leading=True), x.dtype)
        if self.scale is None:
            jump = tuning.scale.value * tuning.metric.colour(noise)
        else:
            scale = spread("scale", self.scale, state.position)
            jump = poison(scale, POSITIVE.holds(scale)) * noise
        proposal = self._init(unflatten(x + jump, state.position), target)
        state, info = metropolis_hastings(bits, state, proposal)
        if self.scale is not None:
            return state, None, info

        def update(warmup: Warmup) -> _Tuning:
            scale = tuning.scale.turned(warmup.mean(info.accepted) - (0.234 + 0.206 / len(x)))
            metric, changed = tuning.metric.learned(warmup, info.accepted, flatten(state.position))
            return _Tuning(select(changed, _best_for_normal(x), scale), metric)

        return state, learn(warmup, tuning, update), info


def _best_for_normal(x: Array) -> Dial:
    return Dial.at(2.38 / math.sqrt(len(x)), x.dtype)
