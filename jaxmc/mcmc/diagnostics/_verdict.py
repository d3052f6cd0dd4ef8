"""Whether a run's draws can be trusted."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc.mcmc.diagnostics._batches import Batches

_MOST_RHAT = 1.05
_LEAST_ESS = 400
_MOST_DIVERGENT = 1e-3
_MOST_FAILED = 1e-2
_COARSEST = 0.25  # spacing of the floats that hold the log density


def mixing_checks(batches: Batches, length: int, finite: Array) -> tuple[Check, ...]:
    """Checks on moments shaped [batch, statistic, scalar, chain], of `length` draws each.

    A statistic after the first may be constant, as is the spread of a fair coin.
    """
    draws = length * len(batches.mean)
    if length < 2:
        return (Check(False, "There are too few draws to check. Ask for more `draws`."),)
    varies = jnp.all(batches.pooled()[1][0] > 0)
    rhat, ess = jnp.nanmax(batches.rhat(length)), jnp.nanmin(batches.ess())
    together = jnp.nanmax(batches.farthest_chain()[0]) <= max(1.5, 6 / math.sqrt(draws))
    return in_turn(
        Check(
            finite,
            "Some draws are not finite. Check that the density can be normalised, and what `keep` "
            "and any Gibbs conditionals return.",
        ),
        Check(
            varies,
            "An entry has the same value in every draw, so its chains may be stuck. Check the "
            "kernel's proposals. If the entry is meant to be constant, leave it out with `keep`.",
        ),
        Check(
            (rhat <= _MOST_RHAT) & together,
            "The chains disagree (R-hat is about {:.2f}); `summary()` shows where. Try more "
            "`warmup` and `draws`. If they sit in different modes, use "
            "`kernel=mc.mcmc.Tempering(...)`. If they drift away, check that `log_density` is the "
            "log of a density that can be normalised, and not the density itself.",
            rhat,
        ),
        Check(
            ess >= _LEAST_ESS,
            f"The effective sample size is only about {{:.0f}}, and {_LEAST_ESS} are needed to "
            "trust the error bars. Ask for more `draws` or `chains`, or raise `thin`.",
            ess,
        ),
    )


def kernel_checks(
    accepted: Array, divergent: Array, failed: Array, log_density: Array
) -> tuple[Check, ...]:
    """Checks on each chain's shares of steps, and on the log density where it ended."""
    stuck = jnp.sum(~(accepted > 0))
    return (
        Check(
            stuck == 0,
            "{} chains accepted no proposal after warm-up. Use smaller steps or more `warmup`, "
            "and declare any limits of the support in `bounds`.",
            stuck,
        ),
        Check(
            divergent.mean() <= _MOST_DIVERGENT,
            "{:.2%} of the trajectories diverged, so the draws may miss a region where the "
            "density curves sharply or its gradient is NaN. Reparameterise the model (write a "
            "hierarchy in non-centred form), or use `kernel=mc.mcmc.Slice()`.",
            divergent.mean(),
        ),
        Check(
            failed.mean() <= _MOST_FAILED,
            "{:.1%} of the steps could not sample their slice. Its limits must contain the whole "
            "slice without being vastly wider, and the log density must be deterministic.",
            failed.mean(),
        ),
        resolution_check(log_density[jnp.argmin(jnp.abs(log_density))], _COARSEST),
    )
