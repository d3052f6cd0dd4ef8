"""Whether a run's draws can be trusted: its figures as checks, each with a cause and a remedy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn, resolution_check
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import is_float
from jaxmc.mcmc._structures import SPIKE_WEIGHT
from jaxmc.mcmc.diagnostics._mixing import Mixing

# These limits are choices. The first three are shares that would hardly move an estimate.
_MOST_DIVERGENT = 1e-3
_MOST_FAILED = 1e-2
_MOST_AT_BOUND = 2e-3  # of the draws, beyond those of a density with no spike at its bound
_COARSEST = 0.25  # the spacing of the floats that hold the log density
# Between the least and the greatest of at least as many chains. Chains that have not mixed lie
# farther apart than their law is wide, so they must span more.
_FEWEST_FLOATS = 8
_FEWEST_FLOATS_UNMIXED = 64
# A chain strays if its mean is this many standard deviations from that of all, and also this many
# standard errors of independent draws.
_STRAY_DEVIATIONS = 1.5
_STRAY_ERRORS = 6
# Chains are in different modes if their means vary this many times as much as one's batches do.
_MODES_APART = 10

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
_SPIKE = (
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
_NO_SLICE = (
    "{:.1%} of the steps could not sample their slice, most often in {name}. Its limits must "
    "contain the whole slice without being vastly wider, and the log density must be deterministic."
)


def mixing_checks(
    elements: Elements, mixing: Mixing, *, may_be_constant: np.ndarray, has_funnel: Array
) -> tuple[Check, ...]:
    """Whether the chains move and agree. A funnel has its own warning, and explains slow chains."""
    check_each = functools.partial(Check.of_each, elements, "x")

    def check_chains(passed: Array, message: str, badness: Array) -> Check:
        """A check on [scalar, chain], whose figure is the number of the worst chain."""
        check = check_each(passed.all(-1), message, badness.max(-1))
        return replace(check, figure=jnp.argmax(badness[check.culprit]))

    # The first statistic is the scalar itself, or its rank. A constant one passes all later checks.
    batches = mixing.batches
    varies = batches.pooled_variance()[0] > 0
    agree = ~(mixing.rhat > mixing.most_rhat) | ~varies
    has_enough = (mixing.ess >= mixing.least_ess) | ~varies

    # With many chains, one that strays hardly moves R-hat.
    distances = batches.chain_distances()[0]
    draws = mixing.length * batches.number
    most_distance = jnp.maximum(_STRAY_DEVIATIONS, _STRAY_ERRORS / jnp.sqrt(draws))
    is_near = (distances <= most_distance) | ~varies[:, None]

    # This tells the two causes of a disagreement apart: several modes, or slow movement.
    means = batches.mean[:, 0]
    in_modes = means.mean(0).var(-1) > _MODES_APART * means.var(0, ddof=1).mean(-1)

    # The public R-hat is NaN for a stuck chain, which the batches alone may not be sure of.
    is_constant = ~batches.variance[:, 0].any(0)
    is_stuck = batches.stuck_chains()[0]
    is_stuck |= jnp.isnan(mixing.rhat)[:, None] & varies[:, None] & is_constant
    return in_turn(
        Check(mixing.length >= 2, "There are too few draws to check. Ask for more `draws`."),
        check_each(mixing.is_finite, _NOT_FINITE),
        check_each(varies | may_be_constant, _CONSTANT),
        check_chains(is_near | ~in_modes[:, None], _STRAY + _MODES + _IMPROPER, distances),
        check_chains(is_near | has_funnel, _STRAY + _SLOW + _IMPROPER, distances),
        check_each(agree | ~in_modes, _HIGH_RHAT + _MODES + _IMPROPER, mixing.rhat),
        check_each(agree | has_funnel, _HIGH_RHAT + _SLOW + _IMPROPER, mixing.rhat),
        check_chains(~is_stuck | ~varies[:, None], _STUCK, is_stuck.astype(float)),
        check_each(has_enough | has_funnel, _LOW_ESS, -mixing.ess),
    )


def kernel_checks(*, accepted: Array, divergent: Array, failed: Array) -> tuple[Check, ...]:
    """Checks on each chain's shares of its steps."""
    is_idle = ~(accepted > 0)
    diverged = divergent.mean()
    lost = failed.mean()
    return (
        _name_worst_chain(~is_idle, _IDLE, badness=is_idle.astype(float), figure=is_idle.sum()),
        _name_worst_chain(
            diverged <= _MOST_DIVERGENT, _DIVERGED, badness=divergent, figure=diverged
        ),
        _name_worst_chain(lost <= _MOST_FAILED, _NO_SLICE, badness=failed, figure=lost),
    )


def _name_worst_chain(passed: Array, message: str, *, badness: Array, figure: Array) -> Check:
    passed = jnp.broadcast_to(passed, badness.shape)
    check = Check.of_each(Elements.of(badness), "chain", passed, message, badness)
    return replace(check, figure=figure)


def rounding_checks(
    position: Tree,
    log_density: Array,
    *,
    is_continuous: tuple[bool, ...],
    spike_scores: dict[str, Array],
    steps: int,
    has_mixed: Array,
) -> tuple[Check, ...]:
    """Whether floats resolve the chains' last log density, their bounds and their last position."""
    # The smallest is judged, since one stray chain may have a huge one.
    smallest = log_density[jnp.argmin(jnp.abs(log_density))]
    checks = [resolution_check(smallest, _COARSEST)]
    if spike_scores:
        checks.append(_check_spikes(spike_scores, steps))
    if len(log_density) >= _FEWEST_FLOATS:
        checks.append(_check_span(position, is_continuous, has_mixed))
    return tuple(checks)


def _check_spikes(spike_scores: dict[str, Array], steps: int) -> Check:
    shares = ravel(spike_scores, float, after=1).mean(-1) / SPIKE_WEIGHT / steps
    elements = Elements.of(spike_scores, after=1)
    return Check.of_each(elements, "x", shares <= _MOST_AT_BOUND, _SPIKE, shares)


def _check_span(position: Tree, is_continuous: tuple[bool, ...], has_mixed: Array) -> Check:
    """Whether the chains together span enough floats, in each entry that moves continuously."""
    fewest = jnp.where(has_mixed, _FEWEST_FLOATS, _FEWEST_FLOATS_UNMIXED)
    is_resolved = []
    for x, continuous in zip(jax.tree.leaves(position), is_continuous, strict=True):
        if continuous and is_float(x):
            least_span = fewest.astype(x.dtype) * jnp.spacing(abs(x).min(-1))
            is_resolved.append(~(jnp.ptp(x, -1) < least_span))
        else:
            is_resolved.append(jnp.ones(x.shape[:-1], bool))
    return Check.of_each(Elements.of(position, after=1), "x", ravel(is_resolved), _COARSE)
