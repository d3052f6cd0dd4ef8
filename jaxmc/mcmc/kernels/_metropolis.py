"""Metropolis-Hastings with the user's own proposal.

The ratio of the densities is corrected by that of the proposal's chances of the reverse move and of
the move itself (Hastings, "Monte Carlo sampling methods using Markov chains and their
applications", 1970). There is nothing to tune.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.pytree import replace
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.functions import call, closure_converted
from jaxmc.mcmc._positions import conform, each_chain, key_type
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel


class Metropolis(Kernel):
    """Propose `propose(key, position)`, and accept it by the rule of Hastings (1970):

        with probability min(1, p(new) q(old | new) / (p(old) q(new | old))).

    The position may be continuous or discrete. It is not transformed: a proposal outside `bounds`
    is rejected. Give either `log_proposal` or `symmetric=True`. Neither can be checked, and a
    wrong one gives draws from another law.

    Args:
        propose: a function `(key, position)` that draws the proposed position.
        log_proposal: a function `(new, old)` that gives log q(new | old). Its terms are summed.
        symmetric: True declares that q(new | old) = q(old | new).

    >>> hop = lambda key, n: n + jax.random.choice(key, jnp.array([-1, 1]))
    >>> kernel = mc.mcmc.Metropolis(hop, symmetric=True)
    >>> chains = mc.mcmc.sample(key, lambda n: -n, 0, kernel=kernel, bounds=(0, None))
    >>> print(f"{jnp.mean(chains.draws == 0):.1f}")  # 1 - 1/e
    0.6
    """

    propose: Function
    log_proposal: Function | None
    _program: Function | None  # `_propose_one`, once `_prepare` has converted it
    _static = ("propose", "log_proposal")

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
        self.propose = propose
        self.log_proposal = log_proposal
        self._program = None

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        position, correction = each_chain(self._propose_one)(stream.keys(), state.position)
        proposal = self.init_batch(position, target)
        state, info = self.accept(stream, state, proposal, correction)
        return state, None, info._replace(gradients=0)

    def _propose_one(self, key: Array, old: Tree) -> tuple[Tree, Any]:
        """One chain's proposal, and Hastings's correction for it."""
        if self._program is not None:
            return self._program(key, old)
        new = call("propose", self.propose, {"key": key, "position": old})
        new = conform("propose", new, old)
        if self.log_proposal is None:
            return new, 0
        backward = jnp.sum(call("log_proposal", self.log_proposal, {"new": old, "old": new}))
        forward = jnp.sum(call("log_proposal", self.log_proposal, {"new": new, "old": old}))
        return new, backward - forward

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        program = closure_converted(self._propose_one, (key_type(), part))
        return replace(self, propose=None, log_proposal=None, _program=program)
