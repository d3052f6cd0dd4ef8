"""Metropolis-Hastings with a proposal that ignores the current position."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc.distributions import Distribution, as_distribution
from jaxmc.mcmc._positions import conform, each_chain, is_float
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State
from jaxmc.sampling import missed


class Independence(Kernel):
    """Propose from one distribution q, and accept with probability min(1, w(new) / w(old)).

    Here w = p / q (Tierney, 1994). A draw of `proposal` has the structure of the position. Its
    tails must be at least as heavy as the target's. Warm-up looks for places where the target
    has mass and the proposal has none, and finding one makes the result not ok.

    >>> kernel = mc.mcmc.Independence(mc.Cauchy(3.0))
    >>> chains = mc.mcmc.sample(key, lambda x: -(x - 3)**2 / 2, 0.0, kernel=kernel)
    >>> print(f"{chains.draws.std():.1f} {chains.acceptance_rate:.1f}")
    1.0 0.7
    """

    proposal: Distribution
    _spelling = "Independence proposal"

    def __init__(self, proposal: Any) -> None:
        self.proposal = as_distribution("proposal", proposal)

    def init_batch(self, position: Tree, target: Target) -> State:
        jax.eval_shape(self._drawn, Bits.from_key(jax.random.key(0)).first((1,)), position)
        return State(position, target.log_density(position), self._log_proposal(position))

    def init_tuning(self, position: Tree) -> Array:
        """Whether the proposal has been seen to miss a part of the target."""
        return jnp.array(False)

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        message = "`proposal` has no density at or around `initial`. Start inside its support."
        return {message: ~jnp.isfinite(state.memory)}

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        message = (
            "The target has mass where `proposal` has none, and the draws miss that part. Use a "
            "proposal with a wider support, or declare the target's own limits in `bounds`."
        )
        return (Check(~jnp.any(tuning), message),)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        proposal = self.init_batch(self._drawn(stream, state.position), target)

        def look_beyond() -> Array:
            beyond = jax.tree.map(_beyond, state.position, proposal.position)
            probe = self.init_batch(beyond, target)
            lost = missed(probe.log_density, probe.memory, peak=state.log_density)
            return tuning | (warmup.sum(lost) > 0)

        moved, info = self.accept(stream, state, proposal, state.memory - proposal.memory)
        return moved, warmup.learn(tuning, look_beyond), info

    def _drawn(self, stream: Bits, like: Tree) -> Tree:
        one = jax.tree.map(lambda x: x[..., 0], like)
        draws = self.proposal._draw_at(stream.fork("proposal"))
        return jax.vmap(lambda x: conform("proposal", x, one), out_axes=-1)(draws)

    def _log_proposal(self, position: Tree) -> Array:
        return each_chain(lambda x: jnp.sum(self.proposal.log_prob(x)))(position)


def _beyond(x: Array, other: Array) -> Array:
    """A point near `x` that may lie outside the proposal's support.

    An integer only steps down towards 0, since a table would clamp an index past its ends.
    """
    return 2 * x - other if is_float(x) else jnp.where(x > 0, x - 1, x).astype(x.dtype)
