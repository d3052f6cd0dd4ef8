"""The accept test, for a batch of proposals, with Marsaglia's squeeze.

A proposal x is accepted if log M + log u < log p(x) - log q(x), for a uniform u. A squeeze is a
cheap lower bound on p. Where the test passes with the squeeze in the place of p, it would pass with
p too, so p is not evaluated (Marsaglia, "The squeeze method for generating gamma variates", 1977).
"""

from typing import Literal, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._backend.compaction import update_marked
from jaxmc._core.bits import Bits
from jaxmc._core.types import Function, Tree
from jaxmc.distributions import Hat, draw_at
from jaxmc.sampling._target import Envelope, LogRatio, draws_at

Squeeze: TypeAlias = Function | Literal["hat"] | None
HAT_SQUEEZE: Squeeze = "hat"  # that of a `Hat`, which comes with its draws at almost no cost

# A choice, and a generous one: a bound that is exact must not be reported for a formula's rounding.
_ULPS = 64
# Choices. The target is evaluated for this share of a batch at a time, which a tight squeeze fills
# only once.
_EVALUATION_SHARE = 32
_LEAST_EVALUATIONS = 8


class Proposals(NamedTuple):
    """A batch of proposals, and what the test found at each."""

    draws: Tree
    log_ratio: Array  # that of the squeeze, where the target was not evaluated
    accepted: Array
    evaluated: Array | None  # None with no squeeze, when all are
    above_bound: Array
    under_squeeze: Array


class AcceptTest(NamedTuple):
    """A target, a proposal, the log of a bound M on their ratio, and perhaps a squeeze."""

    envelope: Envelope
    log_bound: Array
    squeeze: Squeeze

    def run(self, bits: Bits, audited: Array) -> Proposals:
        """Make and test a proposal at each address of `bits`.

        The `audited` ones meet the target even if the squeeze accepts them. Otherwise a squeeze
        that is far too high would accept everything, and never be found out.
        """
        draws, squeeze_ratio = self._propose(bits.fork("proposal"))
        level = self.log_bound + jnp.log(bits.fork("accept").uniform(self.log_bound.dtype))

        if squeeze_ratio is None:
            evaluated = None
            ratio = self.envelope.log_ratio(draws)
            under_squeeze = jnp.zeros(len(level), bool)
        else:
            evaluated = ~(level < squeeze_ratio) | audited  # NaN settles nothing
            dtype = jax.eval_shape(self.envelope.log_ratio, draws).value.dtype
            squeeze_ratio = squeeze_ratio.astype(dtype)
            ratio = self._evaluate_where(evaluated, draws, elsewhere=squeeze_ratio)
            under_squeeze = squeeze_ratio > ratio.value + ratio.rounding(_ULPS)

        return Proposals(
            draws=draws,
            log_ratio=ratio.value,
            accepted=level < ratio.value,
            evaluated=evaluated,
            above_bound=ratio.value > self.log_bound + ratio.rounding(_ULPS),
            under_squeeze=under_squeeze,
        )

    def _propose(self, bits: Bits) -> tuple[Tree, Array | None]:
        """The draws, and at each the log of the squeeze over the proposal, if there is one."""
        proposal = self.envelope.proposal
        if isinstance(self.squeeze, str):
            return lax.stop_gradient(cast(Hat, proposal)._draw_with_squeeze(bits))
        draws = lax.stop_gradient(draw_at(proposal, bits))
        if self.squeeze is None:
            return draws, None
        log_squeeze = jax.vmap(self.squeeze)(draws)
        return draws, LogRatio.of(log_squeeze, self.envelope.log_proposal(draws)).value

    def _evaluate_where(self, mask: Array, draws: Tree, *, elsewhere: Array) -> LogRatio:
        """The log ratio at the marked draws, which alone are passed to the target."""

        def evaluate(slots: Array, _: LogRatio) -> LogRatio:
            return self.envelope.log_ratio(draws_at(draws, slots))

        known = LogRatio(value=elsewhere, magnitude=1 + jnp.abs(elsewhere))
        capacity = max(len(mask) // _EVALUATION_SHARE, _LEAST_EVALUATIONS)
        return update_marked(known, mask, evaluate, capacity)
