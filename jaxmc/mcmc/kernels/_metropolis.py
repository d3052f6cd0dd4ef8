"""Metropolis-Hastings with the user's own proposal."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.pytree import replace
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import call, hoisted
from jaxmc.mcmc._positions import conform, each_chain, key_type
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State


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

    propose: Function
    log_proposal: Function | None
    _propose: Function | None
    _static = ("propose", "log_proposal")
    _spelling = "Metropolis propose log_proposal"

    def __init__(
        self, propose: Function, *, log_proposal: Function | None = None, symmetric: bool = False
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
        self.propose, self.log_proposal, self._propose = propose, log_proposal, None

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        propose = each_chain(self._propose or self._proposed)
        position, correction = propose(stream.keys(), state.position)
        state, info = self.accept(stream, state, self.init_batch(position, target), correction)
        return state, None, info

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        program = hoisted(self._proposed, (key_type(), part))
        return replace(self, propose=None, log_proposal=None, _propose=program)

    def _proposed(self, key: Array, old: Tree) -> tuple[Tree, Any]:
        new = conform("propose", call("propose", self.propose, {"key": key, "position": old}), old)
        if self.log_proposal is None:
            return new, 0
        back, forth = (
            jnp.sum(call("log_proposal", self.log_proposal, {"new": x, "old": y}))
            for x, y in ((old, new), (new, old))
        )
        return new, back - forth
