"""How well the chains have mixed, by the public `rhat` and `ess` wherever that is in doubt.

Those sort every scalar's draws, which can take longer than making them. So batch means of coarse
ranks first clear the scalars that pass by a wide margin, and only the rest are examined.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.checks import concrete
from jaxmc._core.elements import ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc.mcmc._positions import shift_to_floats
from jaxmc.mcmc.diagnostics._batches import Batches, batches_of_ranks
from jaxmc.mcmc.diagnostics._rhat import LEAST_DRAWS
from jaxmc.mcmc.diagnostics._statistics import rhat_and_least_ess

# The limits that Vehtari et al. (2021) recommend, for four long chains.
_LEAST_ESS = 400
_RHAT_EXCESS = 0.01
# Choices: how the limit on R-hat widens for a short chain, and how far at most.
_SHORT_CHAIN_NOISE = 20
_MOST_RHAT_EXCESS = 0.05
# Choices: how far batch means may flatter the ESS, and the excess of R-hat over 1.
_ESS_MARGIN = 3
_RHAT_MARGIN = 2


def _most_rhat(chains: int, draws: int) -> float:
    """Sound chains have an R-hat near 1 + chains / ESS, and a noisy one if they are short."""
    excess = max(_RHAT_EXCESS, chains / _LEAST_ESS, _SHORT_CHAIN_NOISE / draws)
    return 1 + min(excess, _MOST_RHAT_EXCESS)


class Mixing(NamedTuple):
    """Each scalar's figures, and the limits that they must meet.

    Attributes:
        batches: shaped [batch, statistic, scalar, chain]. The first statistic is the scalar itself
            or its rank.
        length: the number of draws in a batch.
        is_finite: whether all of the scalar's draws are.
        rhat, ess: the worst of any statistic.
        most_rhat, least_ess: their limits.
        is_suspect: whether the scalar is still to be examined.
    """

    batches: Batches
    length: Any
    is_finite: Array
    rhat: Array
    ess: Array
    most_rhat: Any
    least_ess: Any
    is_suspect: Array

    @classmethod
    def of_batches(
        cls, batches: Batches, *, length: int, draws: int, is_finite: Array, wanted_ess: Any = 0
    ) -> Self:
        # A statistic after the first may be constant, as is the spread of a fair coin.
        rhat = jnp.nanmax(batches.rhat(length), 0)
        ess = jnp.nanmin(batches.ess(), 0)
        most_rhat = _most_rhat(batches.mean.shape[-1], draws)
        least_ess = jnp.maximum(wanted_ess, _LEAST_ESS)

        is_clear = ((rhat - 1) * _RHAT_MARGIN <= most_rhat - 1) & (ess >= _ESS_MARGIN * least_ess)
        is_clear &= (batches.variance[:, 0] > 0).any(0).all(-1)  # or else a chain may be stuck
        varies = batches.pooled_variance()[0] > 0
        return cls(
            batches=batches,
            length=length,
            is_finite=is_finite,
            rhat=rhat,
            ess=ess,
            most_rhat=most_rhat,
            least_ess=least_ess,
            is_suspect=~is_clear & is_finite & varies & (draws >= LEAST_DRAWS),
        )

    @classmethod
    def of_running_mean(cls, batches: Batches, steps: int) -> Self:
        """From batches shaped [batch, scalar, chain]. There are no draws to examine further."""
        return cls.of_batches(
            Batches(mean=batches.mean[:, None], variance=batches.variance[:, None]),
            length=max(steps // batches.number, 1),
            draws=steps,
            is_finite=jnp.isfinite(batches.variance).all((0, 2)),
        )


def measure_mixing(draws: Tree, wanted_ess: int | None) -> Mixing:
    """Of draws shaped [draw, ..., chain]."""
    mixing = _screen(draws, 0 if wanted_ess is None else wanted_ess)
    is_suspect = concrete(mixing.is_suspect)
    if is_suspect is not None and not is_suspect.any():
        return mixing  # so a sound eager run never compiles the examination
    return _examine_suspects(draws, mixing)


def as_table(draws: Tree) -> Array:
    """Floats shaped [draw, scalar, chain]."""
    floats = jax.tree.map(lambda x: shift_to_floats(x, x[:1, ..., :1]), draws)
    return ravel(floats, before=1, after=1)


@compiled_unoptimized
def _screen(draws: Tree, wanted_ess: int) -> Mixing:
    table = as_table(draws)
    batches, length = batches_of_ranks(table)
    is_finite = jnp.isfinite(table).all((0, 2))
    return Mixing.of_batches(
        batches, length=length, draws=len(table), is_finite=is_finite, wanted_ess=wanted_ess
    )


@compiled
def _examine_suspects(draws: Tree, mixing: Mixing) -> Mixing:
    """With the public figures of the suspects, from the worst until one fails."""
    table = as_table(draws)
    if len(table) < LEAST_DRAWS:
        return mixing

    def examine_worst(mixing: Mixing) -> Mixing:
        worst = jnp.argmin(jnp.where(mixing.is_suspect, jnp.nan_to_num(mixing.ess), jnp.inf))
        rhat, ess = rhat_and_least_ess(table[:, worst].T).astype(mixing.rhat.dtype)
        passes = (rhat <= mixing.most_rhat) & (ess >= mixing.least_ess)
        remaining = mixing.is_suspect.at[worst].set(False)
        # After a failure the others are excused, so that a warning quotes only a figure which the
        # user can repeat.
        is_excused = remaining & ~passes
        return mixing._replace(
            rhat=jnp.where(is_excused, 1, mixing.rhat.at[worst].set(rhat)),
            ess=jnp.where(is_excused, jnp.inf, mixing.ess.at[worst].set(ess)),
            is_suspect=remaining & passes,
        )

    return loops.while_loop(lambda mixing: mixing.is_suspect.any(), examine_worst, mixing)
