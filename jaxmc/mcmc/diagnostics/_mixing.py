"""How well the chains have mixed, by the public `rhat` and `ess` wherever that is in doubt.

Those sort every scalar's draws, which can take longer than making them. So batch means of coarse
ranks first clear the scalars that pass by a wide margin, and only the rest are examined.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.elements import ravel
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled, compiled_unoptimized
from jaxmc.mcmc._positions import from_first
from jaxmc.mcmc.diagnostics._batches import Batches
from jaxmc.mcmc.diagnostics._statistics import LEAST_DRAWS, convergence

LEAST_ESS = 400
# How far batch means may flatter the ESS, and the excess of R-hat over 1.
_ESS_MARGIN, _RHAT_MARGIN = 3, 2


def most_rhat(chains: int, draws: int) -> float:
    """Sound chains have an R-hat near 1 + chains / ESS, and a noisy one if they are short.

    So the limit is the 1.01 of Vehtari et al. (2021) for four long chains, and at most 1.05.
    """
    return 1 + min(max(0.01, chains / LEAST_ESS, 20 / draws), 0.05)


class Mixing(NamedTuple):
    """Each scalar's figures, and the limits that they must meet.

    `batches` are shaped [batch, statistic, scalar, chain], and each holds `length` draws.
    """

    batches: Batches
    length: Any
    finite: Array
    rhat: Array
    ess: Array
    most_rhat: Any
    least_ess: Any
    suspects: Array

    @classmethod
    def of(cls, batches: Batches, length: int, draws: int, finite: Array, ess: Any = 0) -> Self:
        """A statistic after the first may be constant, as is the spread of a fair coin."""
        rhat, size = jnp.nanmax(batches.rhat(length), 0), jnp.nanmin(batches.ess(), 0)
        most, least = most_rhat(batches.mean.shape[-1], draws), jnp.maximum(ess, LEAST_ESS)
        clear = ((rhat - 1) * _RHAT_MARGIN <= most - 1) & (size >= _ESS_MARGIN * least)
        clear &= (batches.variance[:, 0] > 0).any(0).all(-1)  # or a chain may be stuck
        suspects = ~clear & finite & (batches.pooled()[1][0] > 0) & (draws >= LEAST_DRAWS)
        return cls(batches, length, finite, rhat, size, most, least, suspects)

    @classmethod
    def of_batches(cls, batches: Batches, steps: int) -> Self:
        """Of a running mean, whose public figures are these."""
        finite = jnp.isfinite(batches.variance).all((0, 2))
        length = max(steps // len(batches.mean), 1)
        return cls.of(Batches(*(x[:, None] for x in batches)), length, steps, finite)


def as_table(records: Tree) -> Array:
    """Floats shaped [draw, scalar, chain]."""
    return ravel(jax.tree.map(lambda x: from_first(x, x[:1, ..., :1]), records), before=1, after=1)


@compiled_unoptimized
def screened(records: Tree, ess: int) -> Mixing:
    table = as_table(records)
    return Mixing.of(*Batches.of_ranks(table), len(table), jnp.isfinite(table).all((0, 2)), ess)


@compiled
def examined(records: Tree, mixing: Mixing) -> Mixing:
    """With the public figures of the suspects, from the worst until one fails."""
    table = as_table(records)
    if len(table) < LEAST_DRAWS:
        return mixing

    def examine(mixing: Mixing) -> Mixing:
        worst = jnp.argmin(jnp.where(mixing.suspects, jnp.nan_to_num(mixing.ess), jnp.inf))
        rhat, ess = convergence(table[:, worst].T).astype(mixing.rhat.dtype)
        passes = (rhat <= mixing.most_rhat) & (ess >= mixing.least_ess)
        left = mixing.suspects.at[worst].set(False)
        rhats, sizes = mixing.rhat.at[worst].set(rhat), mixing.ess.at[worst].set(ess)
        # A warning quotes only a figure that the user can repeat.
        return mixing._replace(
            rhat=jnp.where(left & ~passes, 1, rhats),
            ess=jnp.where(left & ~passes, jnp.inf, sizes),
            suspects=left & passes,
        )

    return loops.while_loop(lambda mixing: mixing.suspects.any(), examine, mixing)
