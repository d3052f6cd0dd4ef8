"""Metropolis-Hastings with the user's own proposal, an independent one, or a random walk."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, check_callable, nan_if_invalid
from jaxmc._core.pytree import replace, select
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import call, closure_converted
from jaxmc._variates.normal import draw_normal
from jaxmc.distributions import Distribution, as_distribution
from jaxmc.mcmc._positions import (
    as_scales,
    columns,
    conform,
    each_chain,
    from_columns,
    is_float,
    key_type,
    spread,
)
from jaxmc.mcmc.adaptation import Dial, Metric, Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target
from jaxmc.sampling import missed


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
        program = closure_converted(self._proposed, (key_type(), part))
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

    def _described(self, tuning: Tree) -> dict[str, Any]:
        return {}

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


class Stride(NamedTuple):
    scale: Dial
    metric: Metric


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
    _spelling = "RandomWalk scale"
    continuous = True

    def __init__(self, scale: Tree = None) -> None:
        self.scale = as_scales("scale", scale)

    def init_tuning(self, position: Tree) -> Stride | None:
        x = columns(position)
        return Stride(_best_for_normal(x), Metric.unit(x)) if self.scale is None else None

    def _described(self, tuning: Tree) -> dict[str, Any]:
        if self.scale is not None:
            return {"step_size": self.scale}
        return {"step_size": tuning.scale.value, **tuning.metric.described()}

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        x = columns(state.position)
        noise = draw_normal(stream.elements((len(x),), leading=True), x.dtype)
        if self.scale is None:
            jump = tuning.scale.value * tuning.metric.colour(noise)
        else:
            scale = spread("scale", self.scale, state.position)
            jump = nan_if_invalid(scale, POSITIVE.holds(scale)) * noise
        proposal = self.init_batch(from_columns(x + jump, state.position), target)
        state, info = self.accept(stream, state, proposal)

        def update() -> Stride:
            scale = tuning.scale.turned(warmup.mean(info.accepted) - (0.234 + 0.206 / len(x)))
            metric, changed = tuning.metric.learned(warmup, info.accepted, columns(state.position))
            return Stride(select(changed, _best_for_normal(x), scale), metric)

        return state, tuning and warmup.learn(tuning, update), info


def _best_for_normal(x: Array) -> Dial:
    return Dial.at(2.38 / math.sqrt(len(x)), x.dtype)
