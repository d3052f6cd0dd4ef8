"""Transformed density rejection: a hat and a squeeze from the tangents of -1 / √density.

If that function is concave, its tangents lie above it, and each gives an arc of a hat that can be
inverted in closed form (Hörmann, "A rejection technique for sampling from T-concave distributions",
1995). `_peak.py` finds the mode and the support, and `_tangents.py` the arcs. This file adds the
squeeze, which in each arc is a fixed share of the hat, and tests the concavity that all rests on.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.status import Check, resolution_check
from jaxmc._core.types import Function, Numbers
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import spacing
from jaxmc.distributions.tabulated._hat import ARCS, Arcs, Hat
from jaxmc.distributions.tabulated._numerical import (
    MOST_MASS_IN_A_FLOAT,
    NO_MASS,
    TableVerdict,
    as_real_ends,
    report_law,
)
from jaxmc.distributions.tabulated._peak import NEGLIGIBLE, OCTAVES, Peak, find_peak, find_support
from jaxmc.distributions.tabulated._tangents import Tangents, fit_tangents

# All of these are choices.
_MARGIN = 1e-4  # of the log hat above the tangents, beside the density's own rounding
_MOST_NOISE = 0.02  # by which a formula's cancellation may lift the log density above a tangent
_SLOPE_NOISE = 2e-3  # the share by which it may raise a slope
# Where each tail is tested, in half widths of the hat: closely at first, then once in each octave.
_TAIL_OCTAVES = np.concatenate([np.linspace(-8, 24, 2048), np.arange(25, OCTAVES)])

_ENDS = "`low` must be below `high`."
_NAN = (
    "The log density is NaN or +inf beside x = {:.6g}, where it is not negligible. Give its "
    "support as `low` and `high`, or return -inf outside it. For a pole, use `mc.from_density`."
)
_COARSE = (
    "The floats are too coarse for this density: one of them holds {:.0%} of its mass. Shift the "
    "variable, or turn on `jax_enable_x64`. If the density has a pole, use `mc.from_density`."
)
_NOT_CONCAVE = (
    "The density is not concave enough for an envelope near x = {:.4g}: -1 / √density must be "
    "concave, which rules out a second mode, a pole, a jump, and tails heavier than 1 / x². Use "
    "`mc.from_density` instead. Check also that it is a log density, and not a density."
)


@auto_sharded
def find_envelope(
    log_density: Function,
    low: Numbers = -np.inf,
    high: Numbers = np.inf,
    *,
    args: tuple[Any, ...] = (),
) -> Hat:
    """A proposal for `rejection_sample`, built from the density of one number alone.

    This is transformed density rejection (Hörmann, "A rejection technique for sampling from
    T-concave distributions", 1995). It needs -1 / √density to be concave, as it is for every
    log-concave density and for tails as heavy as Cauchy's. The tangents of that function give a
    hat above the density and a squeeze below it, so close that over 99% of proposals are accepted
    and under 1% evaluate the density. Concavity is tested at several thousand points, which is not
    a proof. The search works under `jit` and `vmap`, and its result is a constant to `jax.grad`.

    Args:
        log_density: `log_density(x, *args)` is the log of a density of one number, with no need
            of its constant. JAX must be able to differentiate it.
        low: the lower end of the support, at which the density is cut. It may be left out if the
            function is -inf below it.
        high: the upper end of the support, which may be left out in the same way.
        args: extra inputs, which are traced, so new values do not compile again.

    Returns:
        A scalar distribution that also has `log_bound` and `log_squeeze`. `rejection_sample`
        uses both when it is given no `log_bound`.

    Raises:
        ValueError: if the density is not concave enough, or is zero or NaN. When the call is
            traced, the law gives NaN instead, and its `ok` is false.

    >>> log_density = lambda t: 0.5 * jnp.log(t) - t / 4 - t**2 / 2
    >>> hat = mc.find_envelope(log_density, low=0)
    >>> result = mc.rejection_sample(key, log_density, hat, 10**5)
    >>> print(result.acceptance_rate > 0.99, f"{result.samples.mean():.2f}")
    True 0.95
    """
    curve = Curve("log_density", log_density, args)
    return report_law(_find_envelope(curve, *as_real_ends(low, high)))


@compiled_unoptimized
def _find_envelope(curve: Curve, low: Array, high: Array) -> Hat:
    limits = jnp.stack([low, high])
    peak_within_limits = find_peak(lax.stop_gradient(curve), lax.stop_gradient(limits))
    ends, breaks_down = find_support(peak_within_limits)
    peak = peak_within_limits._replace(ends=ends)
    eps = np.finfo(ends.dtype).eps

    # Each arc is raised to the largest area, so that all are exactly as likely.
    edges, tangents = fit_tangents(peak)
    arcs = tangents.as_arcs(edges)
    log_area = jnp.log(ARCS * tangents.area.max())

    # The density over a tangent is least at an edge of its arc, which gives the squeeze. If it is
    # above the tangent there, that is noise, for which the hat makes room, or else a fault.
    log_ratios = _log_ratios_at_edges(peak, arcs, log_area)
    excess = log_ratios.max(0) + log_area - jnp.log(ARCS * tangents.area)
    rounding = eps * (jnp.abs(peak.height) + NEGLIGIBLE)
    margin = _MARGIN + 2 * rounding + 2 * jnp.maximum(excess.max(), 0)

    # Each test of concavity gives the offsets at which it failed, and infinity for the others.
    above_tangent = jnp.where(excess <= _MOST_NOISE + 2 * rounding, np.inf, tangents.contact.offset)
    in_tails = _faults_in_tails(peak_within_limits, arcs, log_area + margin)
    faults = jnp.concatenate([above_tangent, _faults_in_slopes(tangents, rounding), in_tails])
    nearest_fault = faults[jnp.abs(faults).argmin()]
    is_concave = (nearest_fault == np.inf) & jnp.isfinite(log_area)

    float_mass = spacing(peak.mode) / jnp.exp(log_area)
    verdict = TableVerdict(
        u_error=jnp.asarray(4 * eps),  # the hat's own quantiles are in closed form
        refusals=(
            Check(low < high, _ENDS),
            Check(peak.height > -np.inf, NO_MASS),
            Check(~breaks_down.any(), _NAN, ends[breaks_down.argmax()]),
            Check(~(float_mass > MOST_MASS_IN_A_FLOAT), _COARSE, jnp.minimum(float_mass, 1)),
            Check(is_concave, _NOT_CONCAVE, peak.point(nearest_fault)),
        ),
        cautions=(resolution_check(peak.height),),
    )
    # An end that moves with a parameter must show, so that a gradient through it is refused.
    support = with_derivatives(ends, limits)
    return Hat(
        low=support[0],
        high=support[1],
        mode=peak.mode,
        arcs=arcs,
        log_shares=log_ratios.min(0) - 2 * margin,
        log_bound=peak.height + log_area + margin,
        verdict=verdict,
    )


def _log_ratios_at_edges(peak: Peak, arcs: Arcs, log_area: Array) -> Array:
    """The log of the density over the hat, at both edges of each arc: [2, arc]."""
    at_edges = peak.at(arcs.edges)
    arc = jnp.arange(ARCS, dtype=np.int32)
    both_edges = np.arange(ARCS) + np.array([[0], [1]])
    heights = at_edges.height[both_edges]
    y = (at_edges.offset[both_edges] - arcs.inner_edge(arc)) / arcs.scale
    log_hat = log_area + arcs.log_density(arc, y)
    return jnp.where(heights > -np.inf, heights - log_hat, -np.inf)


def _faults_in_slopes(tangents: Tangents, rounding: Array) -> Array:
    """Where the slope of -1 / √density is above an earlier one, or an arc has no finite area."""
    contact = tangents.contact
    slopes = contact.slope * jnp.exp(-contact.height / 2)
    # Near the mode a slope is about zero, so its noise is measured against the hat's width too.
    slack = (_SLOPE_NOISE + 4 * rounding) * (jnp.abs(slopes) + 1 / tangents.area.sum())
    is_sound = (slopes <= lax.cummin(slopes) + slack) & (tangents.area < np.inf)
    return jnp.where(is_sound, np.inf, contact.offset)


def _faults_in_tails(peak: Peak, arcs: Arcs, log_bound: Array) -> Array:
    """Where the density rises again, or passes the hat, out to the ends of `peak`.

    Far out a formula's derivative may underflow, so this reads its values alone.
    """
    starts = arcs.edges[np.array([1, -2])][:, None]  # of the two outermost arcs
    half_width = jnp.array([-1, 1])[:, None] * (arcs.edges[-2] - arcs.edges[1]) / 2
    offsets, heights, _ = peak.at(starts + half_width * 2.0**_TAIL_OCTAVES)

    # Past the ends of the hat, any density that is not negligible is a fault.
    is_under_hat = (offsets >= arcs.edges[0]) & (offsets <= arcs.edges[-1])
    log_hat = log_bound + arcs.log_density(*arcs.locate(offsets))
    log_hat = jnp.where(is_under_hat, log_hat, -NEGLIGIBLE)
    # A rise shows a second mode even if the probes pass far from its top.
    rises = (heights > lax.cummin(heights, 1) + 1) & (heights > -5 * NEGLIGIBLE)
    return jnp.where(rises | (heights > log_hat + _MOST_NOISE), offsets, np.inf).ravel()
