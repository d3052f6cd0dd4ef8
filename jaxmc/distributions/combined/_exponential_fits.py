"""Exponentials that stand in for a truncated density, where differences of tails lose digits.

A `RampFit` replaces the whole law, if the interval is so narrow or remote that the density is
nearly exponential all over it. An `EdgeFit` replaces one tail, close to its limit. Both come from
the log density and its first two derivatives at the limits, and each is used only where its own
error is the smaller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.pytree import select
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import LOG_HALF
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import guarded_log_density
from jaxmc.distributions.combined._ramp import Ramp

MOST_ERROR = 0.01
"""A choice: a law whose probabilities would be further off than this is not valid."""

_ROUNDINGS = 32  # by which the manual allows a log density or a tail to be off
# These are choices.
_MASS_AGREEMENT = 16  # the two masses may differ by this many times the noise of the tails
_USELESS_NOISE = 0.05  # from here on, the tails are too noisy to check the ramp's mass
_LEAST_SPAN = 4  # the ramp serves for at least this many of its own lengths of decay
_MOST_LOG_JUMP = 0.1  # a log density that strays further from its tangent has a jump


class Expansion(NamedTuple):
    """The log density and its derivatives. The first axis is for the lower and the upper limit."""

    log_density: Array
    slope: Array
    curvature: Array


def expand_log_density(base: Distribution, limits: Array, is_cut: Array) -> Expansion:
    """The expansion at each limit that cuts some mass off, and zeros at one that does not."""
    x = jnp.where(is_cut, limits, np.inf)  # at infinity the derivatives are 0, and never NaN

    def with_slope(base: Distribution, x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: guarded_log_density(base, x), (x,), (jnp.ones_like(x),))

    # The curvature is a small correction, and its own derivative a smaller one.
    fixed_base, fixed_x = lax.stop_gradient((base, x))
    _, curvature = jax.jvp(lambda x: with_slope(fixed_base, x)[1], (fixed_x,), (jnp.ones_like(x),))
    log_density, slope = with_slope(base, x)
    expansion = Expansion(log_density=log_density, slope=slope, curvature=curvature)
    return jax.tree.map(lambda value: jnp.where(is_cut, value, 0), expansion)


class Resolution(NamedTuple):
    """How well the tails resolve an interval: it is a `fraction` of the smaller that holds it."""

    is_upper: Array  # whether that is the upper tail at the lower limit
    log_tail: Array
    fraction: Array
    noise: Array  # the relative error of that tail


class RampFit(NamedTuple):
    """An exponential law on the whole interval."""

    is_used: Array
    ramp: Ramp
    span: Array  # how far from its peak its lack of curvature costs less than rounding does

    def serves_at(self, x: Array, base_log_density: Array, log_mass: Array) -> Array:
        """Whether the ramp stands in at `x`, given the base law's log density and its mass."""
        ramp, x, base_log_density = lax.stop_gradient((self.ramp, x, base_log_density))
        peak = jnp.where(ramp.slope > 0, ramp.high, ramp.low)
        is_far = abs(x - peak) > self.span
        noise = _ROUNDINGS * np.finfo(x.dtype).eps * (4 + abs(base_log_density))
        gap = abs(guarded_log_density(ramp, x) - (base_log_density - log_mass))
        disagrees = gap > jnp.maximum(noise, MOST_ERROR)
        return self.is_used & ~is_far & ~disagrees

    def serves_quantile(self, log_lower: Array, log_upper: Array, width: Array) -> Array:
        """Whether the quantile with these tails lies within the ramp's span."""
        log_far_tail = jnp.where(self.ramp.slope > 0, log_lower, log_upper)
        is_shallow = log_far_tail > -abs(self.ramp.slope) * self.span
        return self.is_used & (is_shallow | (width <= self.span))


def fit_ramp(
    low: Array, high: Array, expansion: Expansion, is_cut: Array, resolution: Resolution
) -> tuple[RampFit, Array]:
    """The ramp from the limit that is nearer the bulk of the base law, and the log of its mass."""
    from_low, log_tail, fraction, noise = resolution
    at_start = jax.tree.map(lambda both: jnp.where(from_low, both[0], both[1]), expansion)
    slope, error = _fit_slope(low, high, from_low, at_start, expansion.slope)
    ramp = _ramp_where(error < MOST_ERROR, low, high, slope)
    start = jnp.where(from_low, ramp.low, ramp.high)
    log_mass = at_start.log_density - guarded_log_density(ramp, start)

    tails_lose_digits = noise > _ROUNDINGS * np.finfo(noise.dtype).eps * fraction
    is_more_exact = (error * fraction < noise) & (error < MOST_ERROR)
    # A second mode, or a spike, would show as mass that the exponential lacks.
    missing = abs(jnp.exp(log_mass - log_tail) - fraction)
    has_all_mass = (missing < _MASS_AGREEMENT * noise) | (noise > _USELESS_NOISE)
    is_used = jnp.where(from_low, *is_cut) & tails_lose_digits & is_more_exact & has_all_mass

    span = jnp.sqrt(2 * noise / abs(at_start.curvature)) + _LEAST_SPAN / abs(ramp.slope)
    ramp = _ramp_where(is_used, low, high, ramp.slope)
    return RampFit(is_used=is_used, ramp=ramp, span=lax.stop_gradient(span)), log_mass


def _fit_slope(
    low: Array, high: Array, from_low: Array, at_start: Expansion, both_slopes: Array
) -> tuple[Array, Array]:
    """The slope of the exponential that starts at one limit, and its relative error."""
    inwards = jnp.where(from_low, 1, -1)
    half_width = lax.stop_gradient(high - low) / 2
    # The slope at this distance makes the mean right to second order.
    reach = jnp.minimum(half_width, 2 / abs(lax.stop_gradient(at_start.slope)))
    # A kink within a narrow interval shows only as a difference between its two ends.
    kink = jnp.where(reach == half_width, abs(both_slopes[1] - both_slopes[0]) * half_width / 2, 0)

    has_finite_mass = (half_width < np.inf) | (inwards * at_start.slope < 0)
    fits = (half_width > 0) & (reach < np.inf) & has_finite_mass
    reach = jnp.where(fits, reach, 0)
    error = jnp.where(fits, jnp.maximum(abs(at_start.curvature) * reach * reach, kink), np.inf)
    return at_start.slope + inwards * at_start.curvature * reach, error


def _ramp_where(is_sound: Array, low: Array, high: Array, slope: Array) -> Ramp:
    """A ramp that is the standard uniform law elsewhere, so that it gives no NaN."""
    return Ramp(*select(is_sound, (low, high, slope), (0, 1, 0)))


class EdgeFit(NamedTuple):
    """The truncated density next to a limit, as an exponential."""

    log_density: Array
    slope: Array  # of the log density, going inwards
    log_reach: Array  # of the probability that it covers: -inf if it is not needed
    log_error: Array  # of the most probability that it may correct: more would not be rounding

    @elementwise
    def correct_log_tail(self, distance: Array, log_tail: Array) -> Array:
        """The log of the mass within `distance` of the limit, which the tails put at `log_tail`."""
        z = self.slope * distance
        # The last terms are the series of log((eᶻ - 1) / z).
        log_mass = self.log_density + jnp.log(distance) + z / 2 + z * z / 24
        change = jnp.exp(log_mass - self.log_error) - jnp.exp(log_tail - self.log_error)
        return jnp.where((log_mass < self.log_reach) & (abs(change) < 1), log_mass, log_tail)

    def correct_quantile(self, limit: Array, inwards: int, log_tail: Array, x: Array) -> Array:
        """The point with this mass between it and the limit, which the tails put at `x`."""
        area = jnp.exp(log_tail - self.log_density)
        z = self.slope * area
        # The last factor is the series of log(1 + z) / z.
        corrected = limit + inwards * area * (1 - z * (1 / 2 - z / 3))
        agrees = abs(corrected - x) < jnp.exp(self.log_error - self.log_density)
        return jnp.where((log_tail < self.log_reach) & agrees, corrected, x)


def fit_edges(
    base: Distribution, limits: Array, expansion: Expansion, log_cut_tails: Array, log_mass: Array
) -> tuple[EdgeFit, EdgeFit]:
    """The fit at each limit, where the base law's smaller tail has the log `log_cut_tails`."""
    fixed = lax.stop_gradient(expansion)
    log_noise = jnp.log(np.finfo(log_mass.dtype).eps * (1 - log_cut_tails))
    log_scale = log_cut_tails - lax.stop_gradient(log_mass)

    # For a share s of the tail, a difference has the error noise / s and the fit about s². They
    # are equally good at the cube root of the noise. In a valley the share is smaller, since the
    # density changes over much less mass than the tail holds.
    rate = jnp.maximum(abs(fixed.slope), jnp.sqrt(abs(fixed.curvature)))
    log_mass_of_change = fixed.log_density - jnp.log(rate)
    log_share = (log_noise + 2 * jnp.minimum(log_mass_of_change - log_cut_tails, 0)) / 3
    log_reach = jnp.minimum(log_scale + log_share, LOG_HALF)
    log_reach = jnp.where(log_cut_tails > -np.inf, log_reach, -np.inf)

    # A jump of the density within that reach would be missed, so a much shorter one then serves.
    is_smooth = _is_smooth(*lax.stop_gradient((base, limits, expansion, log_reach + log_mass)))
    log_reach += jnp.where(is_smooth, 0, jnp.minimum(log_noise / 2, 0))

    both = EdgeFit(
        log_density=expansion.log_density - log_mass,
        slope=expansion.slope,
        log_reach=log_reach,
        log_error=log_scale + log_noise * (2 / 3),
    )
    lower = jax.tree.map(lambda field: field[0], both)
    upper = jax.tree.map(lambda field: field[1], both)
    return lower, upper._replace(slope=-upper.slope)


def _is_smooth(base: Distribution, limits: Array, expansion: Expansion, log_mass: Array) -> Array:
    """Whether the density is still near its exponential, this much mass inside each limit."""
    distance = jnp.exp(log_mass - expansion.log_density)
    step = jnp.stack([distance[0], -distance[1]])
    gap = guarded_log_density(base, limits + step) - (
        expansion.log_density + expansion.slope * step
    )
    rounding = _ROUNDINGS * np.finfo(gap.dtype).eps * abs(expansion.log_density)
    return ~(abs(gap) > _MOST_LOG_JUMP + rounding)
