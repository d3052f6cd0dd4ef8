"""Whether a run's draws can be trusted."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxmc._core.elements import Elements
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc.mcmc.diagnostics._batches import Batches

_MOST_RHAT = 1.05
_LEAST_ESS = 400
_MOST_DIVERGENT = 1e-3
_MOST_FAILED = 1e-2
_COARSEST = 0.25  # spacing of the floats that hold the log density

_NOT_FINITE = (
    "Some draws of {name} are not finite. Check that the density can be normalised, and what "
    "`keep` and any Gibbs conditionals return."
)
_CONSTANT = (
    "{name} has the same value in every draw, so its chains may be stuck. Check the kernel's "
    "proposals. If it is meant to be constant, leave it out with `keep`."
)
_STRAY = "The chains disagree on {name}: `chain[{}]` is far from the others. "
_HIGH_RHAT = "The chains disagree on {name} (R-hat is about {:.2f}). "
_DISAGREEMENT = (
    "Try more `warmup` and `draws`. If they sit in different modes, use "
    "`kernel=mc.mcmc.Tempering(...)`. If they drift away, check that `log_density` is the log of a "
    "density that can be normalised, and not the density itself."
)
_STUCK = (
    "{name} is stuck in `chain[{}]`, though it moves in the others. Check the proposal or the "
    "conditional that should move it."
)
_LOW_ESS = (
    f"The effective sample size of {{name}} is only about {{:.0f}}, and {_LEAST_ESS} are needed to "
    "trust the error bars. Ask for more `draws` or `chains`, or raise `thin`."
)
_IDLE = (
    "{} chains accepted no proposal after warm-up, the first being {name}. Use smaller steps or "
    "more `warmup`, and declare any limits of the support in `bounds`."
)
_DIVERGED = (
    "{:.2%} of the trajectories diverged, most often in {name}, so the draws may miss a region "
    "where the density curves sharply or its gradient is NaN. Reparameterise the model (write a "
    "hierarchy in non-centred form), or use `kernel=mc.mcmc.Slice()`."
)
_NO_SLICE = (
    "{:.1%} of the steps could not sample their slice, most often in {name}. Its limits must "
    "contain the whole slice without being vastly wider, and the log density must be deterministic."
)


def mixing_checks(
    elements: Elements, batches: Batches, length: int, finite: Array
) -> tuple[Check, ...]:
    """Checks on moments shaped [batch, statistic, element, chain], of `length` draws each.

    A statistic after the first may be constant, as is the spread of a fair coin.
    """
    if length < 2:
        return (Check(False, "There are too few draws to check. Ask for more `draws`."),)
    each = functools.partial(Check.of_each, elements, "x")

    def of_chains(passed: Array, message: str, badness: Array) -> Check:
        """A check whose figure is the number of the worst chain."""
        check = each(passed.all(-1), message, badness.max(-1))
        return replace(check, figure=jnp.argmax(badness[check.culprit]))

    rhat, ess = jnp.nanmax(batches.rhat(length), 0), jnp.nanmin(batches.ess(), 0)
    distances, stuck = batches.distances()[0], batches.stuck()[0]
    together = distances <= max(1.5, 6 / math.sqrt(length * len(batches.mean)))
    return in_turn(
        each(finite, _NOT_FINITE),
        each(batches.pooled()[1][0] > 0, _CONSTANT),
        of_chains(together, _STRAY + _DISAGREEMENT, distances),
        each(rhat <= _MOST_RHAT, _HIGH_RHAT + _DISAGREEMENT, rhat),
        of_chains(~stuck, _STUCK, stuck.astype(float)),
        each(ess >= _LEAST_ESS, _LOW_ESS, -ess),
    )


def kernel_checks(
    accepted: Array, divergent: Array, failed: Array, log_density: Array
) -> tuple[Check, ...]:
    """Checks on each chain's shares of steps, and on the log density where it ended."""

    def naming_worst(passed: Array, message: str, shares: Array, figure: Array) -> Check:
        each = jnp.broadcast_to(passed, shares.shape)
        check = Check.of_each(Elements.of(shares), "chain", each, message, shares)
        return replace(check, figure=figure)

    idle, diverged, lost = ~(accepted > 0), divergent.mean(), failed.mean()
    return (
        naming_worst(~idle, _IDLE, idle.astype(float), idle.sum()),
        naming_worst(diverged <= _MOST_DIVERGENT, _DIVERGED, divergent, diverged),
        naming_worst(lost <= _MOST_FAILED, _NO_SLICE, failed, lost),
        resolution_check(log_density[jnp.argmin(jnp.abs(log_density))], _COARSEST),
    )
