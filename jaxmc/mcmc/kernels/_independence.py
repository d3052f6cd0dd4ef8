"""The independence sampler: Metropolis-Hastings with a proposal that ignores the position.

A move is accepted by the ratio of the importance weights at its two ends (Tierney, "Markov chains
for exploring posterior distributions", 1994). The chains cannot reach mass that the proposal
misses, and would agree with each other all the same. So warm-up looks for such mass.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc.distributions import Distribution, as_distribution, draw_at
from jaxmc.mcmc._positions import conform, each_chain
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel
from jaxmc.sampling import is_missed, point_beyond

_BAD_START = "`proposal` has no density at or around `initial`. Start inside its support."
_MISSES_MASS = (
    "The target has mass where `proposal` has none, and the draws miss that part. Use a "
    "proposal with a wider support, or declare the target's own limits in `bounds`."
)


class Independence(Kernel):
    """Propose from one distribution q, and accept with probability min(1, w(new) / w(old)).

    Here w = p / q (Tierney, 1994). Warm-up looks for places where the target has mass and the
    proposal has none, and finding one makes the result not ok.

    Args:
        proposal: a distribution whose draws have the structure of the position. Its tails must be
            at least as heavy as the target's.

    >>> kernel = mc.mcmc.Independence(mc.Cauchy(3.0))
    >>> chains = mc.mcmc.sample(key, lambda x: -(x - 3)**2 / 2, 0.0, kernel=kernel)
    >>> print(f"{chains.draws.std():.1f} {chains.acceptance_rate:.1f}")
    1.0 0.7
    """

    proposal: Distribution

    def __init__(self, proposal: Any) -> None:
        self.proposal = as_distribution("proposal", proposal)

    def init_batch(self, position: Tree, target: Target) -> State:
        """`memory` holds the proposal's log density."""
        # A draw of the wrong shape has a clearer error than `log_prob` would give.
        jax.eval_shape(self._draw, Bits.fixed().first((1,)), position)
        log_density = target.log_density(position)
        log_proposal = each_chain(lambda x: jnp.sum(self.proposal.log_prob(x)))(position)
        return State(position=position, log_density=log_density, memory=log_proposal)

    def init_tuning(self, position: Tree) -> Array:
        """Whether the proposal has been seen to miss a part of the target."""
        return jnp.array(False)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        proposal = self.init_batch(self._draw(stream, state.position), target)
        new_state, info = self.accept(stream, state, proposal, state.memory - proposal.memory)

        def look_for_missed_mass() -> Array:
            points = jax.tree.map(point_beyond, state.position, proposal.position)
            probe = self.init_batch(points, target)
            lost = is_missed(probe.log_density, probe.memory, peak=state.log_density)
            return tuning | (warmup.sum(lost) > 0)

        return new_state, warmup.learn(tuning, look_for_missed_mass), info._replace(gradients=0)

    def _draw(self, stream: Bits, like: Tree) -> Tree:
        """A draw of the proposal for each chain, laid out as the batch `like`."""
        one_position = jax.tree.map(lambda x: x[..., 0], like)
        draws = draw_at(self.proposal, stream.fork("proposal"))
        return jax.vmap(lambda x: conform("proposal", x, one_position), out_axes=-1)(draws)

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        return {_BAD_START: ~jnp.isfinite(state.memory)}

    def _check_tuning(self, tuning: Tree) -> tuple[Check, ...]:
        return (Check(~jnp.any(tuning), _MISSES_MASS),)

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        return {}
