"""Metropolis-Hastings with the user's own proposal."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.types import Tree
from jaxmc._tracing.functions import call
from jaxmc.mcmc._kernel import Info, Kernel, State, metropolis_hastings
from jaxmc.mcmc._positions import conform, each_chain
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup


class Metropolis(Kernel):
    """Propose `propose(key, position)`, and accept it by the rule of Hastings (1970):

        with probability min(1, p(new) q(old | new) / (p(old) q(new | old))).

    Give the proposal's log density as `log_proposal(new, old)`, whose terms are summed, or
    declare with `symmetric=True` that q(new | old) = q(old | new). Neither can be checked, and
    a wrong one gives draws from another law. The position may be continuous or discrete. It is
    not transformed: a proposal outside `bounds` is rejected.

    >>> hop = lambda key, n: n + jax.random.choice(key, jnp.array([-1, 1]))
    >>> kernel = mc.mcmc.Metropolis(hop, symmetric=True)
    >>> chains = mc.mcmc.sample(key, lambda n: -n, 0, kernel=kernel, bounds=(0, None))
    >>> print(f"{jnp.mean(chains.draws == 0):.1f}")  # 1 - 1/e
    0.6
    """

    propose: Callable[[Array, Tree], Tree]
    log_proposal: Callable[[Tree, Tree], Any] | None
    _static = ("propose", "log_proposal")

    def __init__(
        self,
        propose: Callable[[Array, Tree], Tree],
        *,
        log_proposal: Callable[[Tree, Tree], Any] | None = None,
        symmetric: bool = False,
    ) -> None:
        check_callable("propose", propose)
        if bool(symmetric) == (log_proposal is not None):
            raise TypeError(
                "`Metropolis` needs either `log_proposal(new, old)`, the log density of the "
                "proposal, or `symmetric=True` if a move is as likely as its reverse; got "
                f"{'both' if symmetric else 'neither'}."
            )
        if log_proposal is not None:
            check_callable("log_proposal", log_proposal)
        self.propose, self.log_proposal = propose, log_proposal

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        def propose(key: Array, old: Tree) -> tuple[Tree, Any]:
            new = call("propose", self.propose, {"key": key, "position": old})
            new = conform("propose", new, old)
            if self.log_proposal is None:
                return new, 0
            back, forth = (
                jnp.sum(call("log_proposal", self.log_proposal, {"new": x, "old": y}))
                for x, y in ((old, new), (new, old))
            )
            return new, back - forth

        position, correction = each_chain(propose)(bits.keys(), state.position)
        state, info = metropolis_hastings(bits, state, self._init(position, target), correction)
        return state, None, info
