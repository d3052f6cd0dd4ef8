"""Whether a run's draws can be trusted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import is_float, unreported
from jaxmc.mcmc.diagnostics._mixing import Mixing, as_table
from jaxmc.mcmc.diagnostics._necks import tail_acceptance

_MOST_DIVERGENT = 1e-3
_MOST_FAILED = 1e-2
_LEAST_IN_TAIL = 0.5  # of the usual acceptance
_MOST_CROWDED = 2e-3  # of the draws, beyond those of a density with no spike at its bound
_COARSEST = 0.25  # spacing of the floats that hold the log density
_FEWEST_FLOATS = 8  # between the least and the greatest of at least as many chains
_APART = 10  # times the variance of one chain's batch means lies between chains in other modes

_NOT_FINITE = (
    "Some draws of {name} are not finite. Check that the density can be normalised, and what "
    "`keep` and any Gibbs conditionals return."
)
_CONSTANT = (
    "{name} has the same value in every draw, so its chains may be stuck. Check the kernel's "
    "proposals. If it is meant to be constant, leave it out with `keep`."
)
_STRAY = "The chains disagree on {name}: `chain[{}]` is far from the others. "
_HIGH_RHAT = "The chains disagree on {name} (R-hat is {:.3f}). "
_MODES = (
    "Each keeps to its own place, so the likely cause is several modes. Use "
    "`kernel=mc.mcmc.Tempering(...)`, or tell the modes apart with `bounds`, as by an ordering."
)
_SLOW = (
    "They move slowly, so the likely cause is a scale that warm-up has not learned, or a mode that "
    "they seldom leave. Try more `warmup` and `draws`, write the model in parameters of about unit "
    "size, or use `kernel=mc.mcmc.Tempering(...)`."
)
_IMPROPER = (
    " If they drift away, check that `log_density` is the log of a density that can be "
    "normalised, and not the density itself."
)
_STUCK = (
    "{name} is stuck in `chain[{}]`, where every draw has the same value. Check the proposal or "
    "the conditional that should move it."
)
_LOW_ESS = (
    "The effective sample size of {name}, in its bulk or its tails, is only {:.0f}. A result "
    "needs at least 400, or the `ess` that you asked for if that is more. Ask for more `draws` or "
    "`chains`, or raise `thin`."
)
_CROWDED = (
    "{name} has a spike of density at its bound: {:.1%} of its draws are within a few floats of "
    "it, and the mass that lies closer is lost. Sample its log or logit, with the density written "
    "in those terms."
)
_COARSE = (
    "The scale of {name} is too fine for its size: the chains span only a few floats. Subtract its "
    "typical value in the model, give it closer `bounds`, or turn on `jax_enable_x64`."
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
_FAILING = (
    "Where PLACE, trajectories are accepted only {:.0%} as often as usual, so the draws probably "
    "miss the region beyond. The likely cause is a funnel, whose neck is too narrow for the step "
    "size. Write a hierarchy in non-centred form, or reparameterise the model in another way. For "
    "a mild case, `kernel=mc.mcmc.HMC(acceptance=0.99)` may be enough."
)
_NO_SLICE = (
    "{:.1%} of the steps could not sample their slice, most often in {name}. Its limits must "
    "contain the whole slice without being vastly wider, and the log density must be deterministic."
)


def mixing_checks(
    elements: Elements, mixing: Mixing, fixed: np.ndarray, has_neck: Array
) -> tuple[Check, ...]:
    """Whether the chains agree and move. A scalar that is `fixed` may be constant.

    A neck has a warning of its own, and explains why the chains are slow.
    """
    batches, each = mixing.batches, functools.partial(Check.of_each, elements, "x")

    def of_chains(passed: Array, message: str, badness: Array) -> Check:
        """A check whose figure is the number of the worst chain."""
        check = each(passed.all(-1), message, badness.max(-1))
        return replace(check, figure=jnp.argmax(badness[check.culprit]))

    varies, means = batches.pooled()[1][0] > 0, batches.mean[:, 0]
    distances, stuck = batches.distances()[0], batches.stuck()[0]
    together = distances <= jnp.maximum(1.5, 6 / jnp.sqrt(mixing.length * len(means)))
    together, agree = together | ~varies[:, None], ~(mixing.rhat > mixing.most_rhat) | ~varies
    apart = means.mean(0).var(-1) > _APART * means.var(0, ddof=1).mean(-1)
    stuck |= jnp.isnan(mixing.rhat)[:, None] & varies[:, None] & ~batches.variance[:, 0].any(0)
    return in_turn(
        Check(mixing.length >= 2, "There are too few draws to check. Ask for more `draws`."),
        each(mixing.finite, _NOT_FINITE),
        each(varies | fixed, _CONSTANT),
        of_chains(together | ~apart[:, None], _STRAY + _MODES + _IMPROPER, distances),
        of_chains(together | has_neck, _STRAY + _SLOW + _IMPROPER, distances),
        each(agree | ~apart, _HIGH_RHAT + _MODES + _IMPROPER, mixing.rhat),
        each(agree | has_neck, _HIGH_RHAT + _SLOW + _IMPROPER, mixing.rhat),
        of_chains(~stuck | ~varies[:, None], _STUCK, stuck.astype(float)),
        each((mixing.ess >= mixing.least_ess) | ~varies | has_neck, _LOW_ESS, -mixing.ess),
    )


def _naming_worst(passed: Array, message: str, shares: Array, figure: Array) -> Check:
    """A check on all chains, which names the one with the greatest share."""
    each = jnp.broadcast_to(passed, shares.shape)
    check = Check.of_each(Elements.of(shares), "chain", each, message, shares)
    return replace(check, figure=figure)


def kernel_checks(accepted: Array, divergent: Array, failed: Array) -> tuple[Check, ...]:
    """Checks on each chain's shares of steps."""
    idle, diverged, lost = ~(accepted > 0), divergent.mean(), failed.mean()
    return (
        _naming_worst(~idle, _IDLE, idle.astype(float), idle.sum()),
        _naming_worst(diverged <= _MOST_DIVERGENT, _DIVERGED, divergent, diverged),
        _naming_worst(lost <= _MOST_FAILED, _NO_SLICE, failed, lost),
    )


def neck_checks(elements: Elements, draws: Tree, stats: Array) -> tuple[Check, ...]:
    """Whether trajectories succeed in every tail. The log density shows what `keep` may hide."""
    density, acceptance, divergent, energy = jnp.unstack(stats, axis=1)
    # A trajectory that leaves the support has no chance at all, and says nothing of the step size.
    counts = (abs(energy) < unreported(energy.dtype)) & ((acceptance > 0) | (divergent > 0))
    low, high = tail_acceptance(as_table(draws), acceptance, counts)
    at_peak = tail_acceptance(density[:, None], acceptance, counts)[1, 0]

    def check(shares: Array, side: str) -> Check:
        message = _FAILING.replace("PLACE", f"{{name}} is near its {side} value")
        passed = ~(shares < _LEAST_IN_TAIL) | (shares > jnp.minimum(low, high).min())
        return Check.of_each(elements, "x", passed, message, -shares)

    peak = _FAILING.replace("PLACE", "the log density is highest")
    return in_turn(
        check(low, "least"),
        check(high, "greatest"),
        Check(~(at_peak < _LEAST_IN_TAIL), peak, at_peak),
    )


def rounding_checks(
    position: Tree,
    continuous: tuple[bool, ...],
    crowding: dict[str, Array],
    steps: int,
    log_density: Array,
    mixed: Array,
) -> tuple[Check, ...]:
    """Whether floats resolve the log density, the `continuous` entries, and their bounds.

    Chains that have not `mixed` lie farther apart than their law is wide, so they get more room.
    """
    fewest = jnp.where(mixed, _FEWEST_FLOATS, 8 * _FEWEST_FLOATS)
    checks = [resolution_check(log_density[jnp.argmin(jnp.abs(log_density))], _COARSEST)]
    if crowding:
        shares = ravel(crowding, float, after=1).mean(-1) / 4 / steps
        elements = Elements.of(crowding, after=1)
        checks.append(Check.of_each(elements, "x", shares <= _MOST_CROWDED, _CROWDED, shares))

    def is_resolved(x: Array, moves_freely: bool) -> Array:
        if not (moves_freely and is_float(x)):
            return jnp.ones(x.shape[:-1], bool)
        return ~(jnp.ptp(x, -1) < fewest.astype(x.dtype) * jnp.spacing(abs(x).min(-1)))

    if len(log_density) >= _FEWEST_FLOATS:
        resolved = ravel(list(map(is_resolved, jax.tree.leaves(position), continuous)))
        checks.append(Check.of_each(Elements.of(position, after=1), "x", resolved, _COARSE))
    return tuple(checks)
