"""A scalar law seen through an interval, as differences of its tails in logs.

A difference of tails loses digits where the interval is narrow or remote, and next to its limits.
Those are the places where a density is nearly exponential, so there the fits of
`_exponential_fits.py` take over. A law with atoms has no such fits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.pytree import select
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.limits import clip_rounding
from jaxmc._numerics.logs import complete_tails, log_difference
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import (
    Tails,
    extend_log_tails,
    guarded_log_density,
    guarded_log_tails,
)
from jaxmc.distributions._quantiles import quantile_of_logs
from jaxmc.distributions._shapes import as_saturated_int
from jaxmc.distributions.combined._exponential_fits import (
    MOST_ERROR,
    EdgeFit,
    RampFit,
    Resolution,
    expand_log_density,
    fit_edges,
    fit_ramp,
)
from jaxmc.distributions.combined._parts import just_below

# The log tails at the two ends of any law.
_AT_START = (-np.inf, 0)
_AT_END = (0, -np.inf)


class Fits(NamedTuple):
    whole: RampFit
    lower_edge: EdgeFit
    upper_edge: EdgeFit


class Window(NamedTuple):
    """What does not depend on the point. `low` and `high` lie within the support of `base`."""

    base: Distribution
    low: Array
    high: Array
    below: Tails  # the base law's log tails just below `low`
    above: Tails  # and at `high`
    log_mass: Array
    valid: Array
    fits: Fits | None

    def log_density(self, x: Array) -> Array:
        outside = (x < self.low) | (x > self.high)
        if self.fits is None:
            return jnp.where(outside, -np.inf, guarded_log_density(self.base, x) - self.log_mass)

        # Outside, the base law is read at infinity, where its derivatives are 0.
        of_base = guarded_log_density(self.base, jnp.where(outside, np.inf, x))
        log_density = jnp.where(outside, -np.inf, of_base - self.log_mass)
        on_ramp = self.fits.whole.serves_at(x, of_base, self.log_mass)
        return jnp.where(on_ramp, guarded_log_density(self.fits.whole.ramp, x), log_density)

    def log_tails(self, x: Array) -> Tails:
        of_base = guarded_log_tails(self.base, x)
        log_lower = _log_mass_between(self.below, of_base) - self.log_mass
        log_upper = _log_mass_between(of_base, self.above) - self.log_mass
        if self.fits is None:
            return _complete_and_extend((log_lower, log_upper), x < self.low, x >= self.high)

        whole, lower_edge, upper_edge = self.fits
        log_lower = lower_edge.correct_log_tail(x - self.low, log_lower)
        log_upper = upper_edge.correct_log_tail(self.high - x, log_upper)
        base_log_density = guarded_log_density(*lax.stop_gradient((self.base, x)))
        on_ramp = whole.serves_at(x, base_log_density, self.log_mass)
        log_tails = select(on_ramp, guarded_log_tails(whole.ramp, x), (log_lower, log_upper))
        return _complete_and_extend(log_tails, x <= self.low, x >= self.high)

    def quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        if self.fits is not None:
            x = self._fitted_quantile(self.fits, log_lower, log_upper)
        else:
            x = _quantile_between(self.base, self.below, self.above, log_lower, log_upper)
            if self.base._is_integer:
                return jnp.clip(x, self.low, self.high).astype(x.dtype)
        x = clip_rounding(x, self.low, self.high)
        return jnp.where(
            log_lower == -np.inf, self.low, jnp.where(log_upper == -np.inf, self.high, x)
        )

    def _fitted_quantile(self, fits: Fits, log_lower: Array, log_upper: Array) -> Array:
        on_ramp = fits.whole.serves_quantile(log_lower, log_upper, self.high - self.low)
        # There the base law is asked for an ordinary quantile, which cannot be NaN.
        below, above = select(on_ramp, (_AT_START, _AT_END), (self.below, self.above))
        x = _quantile_between(self.base, below, above, log_lower, log_upper)

        # Only rounding is corrected, so x keeps its own derivative.
        corrected = _correct_near_limits(*lax.stop_gradient((self, log_lower, log_upper, x)))
        x = clip_rounding(x, corrected, corrected)
        return jnp.where(on_ramp, quantile_of_logs(fits.whole.ramp, log_lower, log_upper), x)

    def correct_moments(self, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        """The `moments` that quadrature gave, or the ramp's where it stands in for the law."""
        if self.fits is None:
            return moments
        return select(self.fits.whole.is_used, self.fits.whole.ramp.moments(), moments)


@compiled
def open_window(base: Distribution, low: Array, high: Array) -> Window:
    """`base` between two limits, both of which count as inside."""
    is_ordered = low <= high
    least, greatest = base.support
    if base._is_integer:
        low = as_saturated_int(jnp.ceil(low))
        high = as_saturated_int(jnp.floor(high))
        least = as_saturated_int(least)
        greatest = as_saturated_int(greatest)
    else:
        low = low.astype(base._dtype)
        high = high.astype(base._dtype)
    batch = jnp.broadcast_shapes(base.batch_shape, low.shape, high.shape)
    low = jnp.broadcast_to(jnp.where(low <= least, least, low), batch)
    high = jnp.broadcast_to(jnp.where(high >= greatest, greatest, high), batch)

    limits = jnp.stack([just_below(low) if base._has_atoms else low, high])
    log_lower, log_upper = guarded_log_tails(base, limits)
    # A limit that cuts nothing off gets exact tails, whatever the rounding of the base law's.
    below = select(low <= least, _AT_START, (log_lower[0], log_upper[0]))
    above = select(high >= greatest, _AT_END, (log_lower[1], log_upper[1]))
    log_mass = _log_mass_between(below, above)

    resolution = _resolution(below, above, log_mass, base._dtype)
    is_resolved = resolution.noise < MOST_ERROR * resolution.fraction
    window = Window(
        base=base,
        low=low,
        high=high,
        below=below,
        above=above,
        log_mass=log_mass,
        valid=is_ordered & (low <= high) & is_resolved,  # rounding to integers may cross the limits
        fits=None,
    )
    if base._has_atoms:
        return window
    return _with_fits(window, limits, resolution)


def _resolution(below: Tails, above: Tails, log_mass: Array, dtype: np.dtype) -> Resolution:
    _, log_upper_at_low = below
    log_lower_at_high, _ = above
    log_tail = jnp.minimum(log_upper_at_low, log_lower_at_high)
    return Resolution(
        is_upper=log_upper_at_low < log_lower_at_high,
        log_tail=log_tail,
        fraction=jnp.exp(log_mass - log_tail),
        noise=np.finfo(dtype).eps * (1 - log_tail),
    )


def _with_fits(window: Window, limits: Array, resolution: Resolution) -> Window:
    log_cut_tails = jnp.stack([jnp.minimum(*window.below), jnp.minimum(*window.above)])
    log_cut_tails = lax.stop_gradient(log_cut_tails)
    is_cut = log_cut_tails > -np.inf
    expansion = expand_log_density(window.base, limits, is_cut)

    whole, ramp_log_mass = fit_ramp(window.low, window.high, expansion, is_cut, resolution)
    log_mass = jnp.where(whole.is_used, ramp_log_mass, window.log_mass)
    lower_edge, upper_edge = fit_edges(window.base, limits, expansion, log_cut_tails, log_mass)
    return window._replace(
        log_mass=log_mass,
        valid=window.valid | whole.is_used,
        fits=Fits(whole=whole, lower_edge=lower_edge, upper_edge=upper_edge),
    )


def _correct_near_limits(window: Window, log_lower: Array, log_upper: Array, x: Array) -> Array:
    assert window.fits is not None
    x = window.fits.lower_edge.correct_quantile(window.low, 1, log_lower, x)
    return window.fits.upper_edge.correct_quantile(window.high, -1, log_upper, x)


def _quantile_between(
    base: Distribution, below: Tails, above: Tails, log_lower: Array, log_upper: Array
) -> Array:
    """Each tail of the base law at the quantile is a weighted mean of that tail at the limits."""
    base_log_lower = _log_sum(log_upper + below[0], log_lower + above[0])
    base_log_upper = _log_sum(log_upper + below[1], log_lower + above[1])
    return quantile_of_logs(base, base_log_lower, base_log_upper)


@elementwise
def _log_mass_between(start: Tails, stop: Tails) -> Array:
    """The log of the mass between two points, from whichever of their tails are smaller."""
    start_lower, start_upper = start
    stop_lower, stop_upper = stop
    by_upper = start_upper < stop_lower
    log_larger = jnp.where(by_upper, start_upper, stop_lower)
    log_smaller = jnp.where(by_upper, stop_upper, start_lower)
    return log_difference(log_larger, log_smaller)


@elementwise
def _log_sum(a: Array, b: Array) -> Array:
    return jnp.where(jnp.maximum(a, b) == -np.inf, -np.inf, jnp.logaddexp(a, b))


@elementwise
def _complete_and_extend(log_tails: Tails, before: Array, after: Array) -> Tails:
    return extend_log_tails(complete_tails(*log_tails), before, after)
