"""Random-walk Metropolis.

Each chain proposes a normal jump. That is as likely as its reverse, so the test needs only the
ratio of the densities (Metropolis, Rosenbluth, Rosenbluth, Teller and Teller, 1953). The tuning is
in `adaptation/_random_walk_adapter.py`.
"""

from typing import Any

from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, nan_if_invalid
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal
from jaxmc.mcmc._positions import as_scales, broadcast_to_column, columns, from_columns
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._random_walk_adapter import RandomWalkAdapter
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel


class RandomWalk(Kernel):
    """Metropolis with the proposal x + scale × N(0, I). It needs no gradient.

    Args:
        scale: a number, or a pytree like the position. For an entry with `bounds`, it is the scale
            of the log or logit. Without it, warm-up learns the target's covariance and a scale
            that accepts from 44% of proposals in one dimension to 23% in many (Roberts, Gelman
            and Gilks, 1997).

    >>> chains = mc.mcmc.sample(key, lambda x: -abs(x - 3), 0.0, kernel=mc.mcmc.RandomWalk())
    >>> print(f"{chains.draws.mean():.0f}")
    3
    """

    scale: Tree
    continuous = True

    def __init__(self, scale: Tree = None) -> None:
        self.scale = as_scales("scale", scale)

    def init_tuning(self, position: Tree) -> RandomWalkAdapter | None:
        if self.scale is not None:
            return None
        return RandomWalkAdapter.init(columns(position))

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        state, info = self._transition(stream, state, tuning, target)
        if tuning is None:
            return state, None, info

        def update() -> RandomWalkAdapter:
            return tuning.update(warmup, columns(state.position), info.accepted)

        return state, warmup.learn(tuning, update), info

    def _transition(
        self, stream: Bits, state: State, tuning: RandomWalkAdapter, target: Target
    ) -> tuple[State, Info]:
        x = columns(state.position)
        noise = draw_normal(stream.elements((len(x),), leading=True), x.dtype)
        jump = self._scale_noise(noise, state.position, tuning)
        proposal = self.init_batch(from_columns(x + jump, state.position), target)
        state, info = self.accept(stream, state, proposal)
        return state, info._replace(gradients=0)

    def _scale_noise(self, noise: Array, position: Tree, tuning: RandomWalkAdapter) -> Array:
        if self.scale is None:
            return tuning.scale.value * tuning.metric_adapter.metric.multiply(noise)
        scale = broadcast_to_column("scale", self.scale, position)
        # A traced scale could not be checked when the kernel was made.
        return nan_if_invalid(scale, POSITIVE.holds(scale)) * noise

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        if self.scale is not None:
            return {"step_size": self.scale}
        return {"step_size": tuning.scale.value} | tuning.metric_adapter.metric.describe()
