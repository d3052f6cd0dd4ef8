"""A scalar law seen through an interval, as differences of its tails in logs.

A difference of tails loses digits where the interval is narrow or remote, and next to its limits.
Those are the places where the density is nearly exponential, so each is served by whichever of
the two descriptions has the smaller error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.pytree import select
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import LOG_HALF, complete_tails, log_difference
from jaxmc._tracing.compiling import compiled
from jaxmc._variates.normal import confined
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import guarded_log_density, guarded_log_tails
from jaxmc.distributions._quadrature import tail_rule
from jaxmc.distributions._quantiles import quantile_of_logs
from jaxmc.distributions._shapes import as_saturated_int
from jaxmc.distributions.combined._parts import just_below
from jaxmc.distributions.combined._ramp import Ramp

_MOST_ERROR = 0.01
"""A law whose probabilities would be further off than this is not valid."""

Tails = tuple[Array, Array]


class Rim(NamedTuple):
    """The truncated density next to a limit, as an exponential."""

    log_density: Array
    slope: Array
    """Of the log density, going inwards."""
    log_reach: Array
    """The log of the probability that it covers: -inf if it is not needed."""
    log_error: Array
    """The log of the most probability that it may correct: more would not be rounding."""


class Window(NamedTuple):
    """What does not depend on the point. `low` and `high` lie within the support of `base`."""

    base: Distribution
    low: Array
    high: Array
    below: Tails
    """The base law's log tails just below `low`."""
    above: Tails
    log_mass: Array
    valid: Array
    steep: Array | bool = False
    """Where `ramp` stands in for the whole law. A law with atoms has no ramp and no rims."""
    ramp: Ramp | None = None
    rims: tuple[Rim, Rim] | None = None
    span: Array | float = np.inf
    """How far from its peak the ramp's lack of curvature costs less than rounding does."""

    def _on_ramp(self, x: Array, log_prob: Array, by_ramp: Array) -> Array:
        """Whether the ramp serves at `x`, given the base law's log density there and its own."""
        assert self.ramp is not None
        ramp, x, log_prob, by_ramp = lax.stop_gradient((self.ramp, x, log_prob, by_ramp))
        far = abs(x - jnp.where(ramp.slope > 0, ramp.high, ramp.low)) > self.span
        noise = 32 * np.finfo(x.dtype).eps * (4 + abs(log_prob))
        off = abs(by_ramp - (log_prob - self.log_mass)) > jnp.maximum(noise, _MOST_ERROR)
        return self.steep & ~far & ~off

    def log_density(self, x: Array) -> Array:
        outside = (x < self.low) | (x > self.high)
        inner = guarded_log_density(
            self.base, x if self.ramp is None else jnp.where(outside, np.inf, x)
        )
        value = jnp.where(outside, -np.inf, inner - self.log_mass)
        if self.ramp is None:
            return value
        by_ramp = guarded_log_density(self.ramp, x)
        return jnp.where(self._on_ramp(x, inner, by_ramp), by_ramp, value)

    def log_tails(self, x: Array) -> Tails:
        tails = guarded_log_tails(self.base, x)
        lower = _log_between(self.below, tails) - self.log_mass
        upper = _log_between(tails, self.above) - self.log_mass
        if self.rims is not None:
            lower = _near_rim(self.rims[0], x - self.low, lower)
            upper = _near_rim(self.rims[1], self.high - x, upper)
        if self.ramp is not None:
            base, ramp, at = lax.stop_gradient((self.base, self.ramp, x))
            on_ramp = self._on_ramp(x, guarded_log_density(base, at), guarded_log_density(ramp, at))
            lower, upper = select(on_ramp, guarded_log_tails(self.ramp, x), (lower, upper))
        before = x < self.low if self.base._has_atoms else x <= self.low
        return _with_ends(lower, upper, before, x >= self.high)

    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        limits = self.below, self.above
        if self.ramp is not None:
            log_far = jnp.where(self.ramp.slope > 0, log_lower, log_upper)
            shallow = log_far > -abs(self.ramp.slope) * self.span
            on_ramp = self.steep & (shallow | (self.high - self.low <= self.span))
            limits = select(on_ramp, ((-np.inf, 0), (0, -np.inf)), limits)
        # Each tail of the base law is a weighted mean of that tail at the two limits.
        logs = (
            _log_sum(log_upper + start, log_lower + stop)
            for start, stop in zip(*limits, strict=True)
        )
        x = quantile_of_logs(self.base, *logs)
        if self.base._is_integer:
            return jnp.clip(x, self.low, self.high).astype(x.dtype)
        if self.ramp is not None and self.rims is not None:
            rims, low, high, refined = lax.stop_gradient((self.rims, self.low, self.high, x))
            refined = _from_rim(rims[0], low, 1, lax.stop_gradient(log_lower), refined)
            refined = _from_rim(rims[1], high, -1, lax.stop_gradient(log_upper), refined)
            x = confined(x, refined, refined)  # only rounding is corrected, so x's slope stands
            x = jnp.where(on_ramp, quantile_of_logs(self.ramp, log_lower, log_upper), x)
        x = confined(x, self.low, self.high)
        ends = jnp.where(log_lower == -np.inf, self.low, self.high)
        return jnp.where((log_lower == -np.inf) | (log_upper == -np.inf), ends, x)

    def moments(self, law: Distribution) -> Tails:
        moments = tail_rule(law).moments()
        return moments if self.ramp is None else select(self.steep, self.ramp.moments(), moments)


@compiled
def open_window(base: Distribution, low: Array, high: Array) -> Window:
    """`base` between two limits, both of which count as inside."""
    dtype, batch = base._dtype, jnp.broadcast_shapes(base.batch_shape, low.shape, high.shape)
    least, greatest = base.support
    ordered = low <= high
    if base._is_integer:
        ends = jnp.ceil(low), jnp.floor(high), least, greatest
        low, high, least, greatest = map(as_saturated_int, ends)
    else:
        low, high = low.astype(dtype), high.astype(dtype)
    low = jnp.broadcast_to(jnp.where(low <= least, least, low), batch)
    high = jnp.broadcast_to(jnp.where(high >= greatest, greatest, high), batch)
    points = jnp.stack([just_below(low) if base._has_atoms else low, high])
    log_lower, log_upper = guarded_log_tails(base, points)
    below = select(low <= least, (-np.inf, 0), (log_lower[0], log_upper[0]))
    above = select(high >= greatest, (0, -np.inf), (log_lower[1], log_upper[1]))

    # The window is a `fraction` of a tail, and that tail is known to a relative `noise`.
    log_mass, log_tail = _log_between(below, above), jnp.minimum(below[1], above[0])
    fraction = jnp.exp(log_mass - log_tail)
    eps = np.finfo(dtype).eps
    noise = eps * (1 - log_tail)
    resolved = ordered & (low <= high) & (noise < _MOST_ERROR * fraction)
    if base._has_atoms:
        return Window(base, low, high, below, above, log_mass, resolved)

    # Where a limit cuts nothing off, the density is read at infinity, where its derivatives are 0.
    limit_tails = lax.stop_gradient(jnp.stack([jnp.minimum(*below), jnp.minimum(*above)]))
    cuts = limit_tails > -np.inf
    local = _expansion(base, jnp.where(cuts, points, np.inf))
    log_density, slope, curvature = select(cuts, local, (0, 0, 0))

    by_upper = below[1] < above[0]
    ramp, ramp_log_mass, error = _fit_ramp(low, high, by_upper, log_density, slope, curvature)
    # A second mode, or a spike, would show as mass that the exponential lacks.
    lacking = abs(jnp.exp(ramp_log_mass - log_tail) - fraction)
    steep = (
        jnp.where(by_upper, *cuts)
        & (noise > 32 * eps * fraction)
        & (error * fraction < noise)
        & (error < _MOST_ERROR)
        & ((lacking < 16 * noise) | (noise > 0.05))
    )
    log_mass = jnp.where(steep, ramp_log_mass, log_mass)
    bend = abs(jnp.where(by_upper, curvature[0], curvature[1]))
    span = jnp.sqrt(2 * noise / bend) + 4 / abs(ramp.slope)
    ramp = Ramp(*select(steep, (low, high, ramp.slope), (0, 1, 0)))

    # A rim holds the share of a tail at which the two descriptions are equally good.
    log_noise = jnp.log(eps * (1 - limit_tails))
    log_scale = limit_tails - lax.stop_gradient(log_mass)
    # In a valley the density changes over much less mass than the tail holds.
    rate = lax.stop_gradient(jnp.maximum(abs(slope), jnp.sqrt(abs(curvature))))
    log_change = lax.stop_gradient(log_density) - jnp.log(rate)
    log_share = (log_noise + 2 * jnp.minimum(log_change - limit_tails, 0)) / 3
    log_reach = jnp.where(cuts, jnp.minimum(log_scale + log_share, LOG_HALF), -np.inf)
    # A jump of the density within that reach would be missed, so a much shorter one then serves.
    fixed = lax.stop_gradient((base, points, log_density, slope, log_reach + log_mass))
    log_reach += jnp.where(_is_smooth(*fixed), 0, jnp.minimum(log_noise / 2, 0))
    fields = log_density - log_mass, slope, log_reach, log_scale + log_noise * (2 / 3)
    lower, upper = (Rim(*(x[side] for x in fields)) for side in (0, 1))
    rims = lower, upper._replace(slope=-upper.slope)
    smooth = steep, ramp, rims, lax.stop_gradient(span)
    return Window(base, low, high, below, above, log_mass, resolved | steep, *smooth)


def _expansion(base: Distribution, x: Array) -> tuple[Array, Array, Array]:
    """The log density and its first two derivatives."""

    def with_slope(base: Distribution, x: Array) -> Tails:
        return jax.jvp(lambda x: guarded_log_density(base, x), (x,), (jnp.ones_like(x),))

    # The curvature is a small correction, and its own derivative a smaller one.
    fixed, at = lax.stop_gradient((base, x))
    curvature = jax.jvp(lambda x: with_slope(fixed, x)[1], (at,), (jnp.ones_like(at),))[1]
    return *with_slope(base, x), curvature


def _is_smooth(
    base: Distribution, limits: Array, log_density: Array, slope: Array, log_mass: Array
) -> Array:
    """Whether the density is still near its exponential, this much mass inside each limit."""
    distance = jnp.exp(log_mass - log_density)
    step = jnp.stack([distance[0], -distance[1]])
    gap = guarded_log_density(base, limits + step) - (log_density + slope * step)
    return ~(abs(gap) > 0.1 + 32 * np.finfo(gap.dtype).eps * abs(log_density))


def _fit_ramp(
    low: Array, high: Array, from_low: Array, log_density: Array, slope: Array, curvature: Array
) -> tuple[Ramp, Array, Array]:
    """The exponential that starts at one limit, the log of its mass, and its relative error."""
    start, first, second = (
        jnp.where(from_low, x[0], x[1]) for x in (log_density, slope, curvature)
    )
    inwards, half = jnp.where(from_low, 1, -1), lax.stop_gradient(high - low) / 2
    # The slope at this distance makes the mean right to second order.
    reach = jnp.minimum(half, 2 / abs(lax.stop_gradient(first)))
    kink = jnp.where(reach == half, abs(slope[1] - slope[0]) * half / 2, 0)
    fits = (half > 0) & (reach < np.inf) & ((half < np.inf) | (inwards * first < 0))
    reach = jnp.where(fits, reach, 0)
    error = jnp.where(fits, jnp.maximum(abs(second) * reach * reach, kink), np.inf)
    fits &= error < _MOST_ERROR
    ramp = Ramp(*select(fits, (low, high, first + inwards * second * reach), (0, 1, 0)))
    return ramp, start - guarded_log_density(ramp, jnp.where(from_low, ramp.low, ramp.high)), error


@elementwise
def _log_between(start: Tails, stop: Tails) -> Array:
    """The log of the mass between two points, from whichever of their tails are smaller."""
    by_upper = start[1] < stop[0]
    return log_difference(
        jnp.where(by_upper, start[1], stop[0]), jnp.where(by_upper, stop[1], start[0])
    )


@elementwise
def _log_sum(a: Array, b: Array) -> Array:
    return jnp.where(jnp.maximum(a, b) == -np.inf, -np.inf, jnp.logaddexp(a, b))


@elementwise
def _near_rim(rim: Rim, distance: Array, log_tail: Array) -> Array:
    z = rim.slope * distance
    log_mass = rim.log_density + jnp.log(distance) + z / 2 + z * z / 24
    change = jnp.exp(log_mass - rim.log_error) - jnp.exp(log_tail - rim.log_error)
    return jnp.where((log_mass < rim.log_reach) & (abs(change) < 1), log_mass, log_tail)


def _from_rim(rim: Rim, limit: Array, inwards: int, log_tail: Array, x: Array) -> Array:
    area = jnp.exp(log_tail - rim.log_density)
    z = rim.slope * area
    refined = limit + inwards * area * (1 - z * (1 / 2 - z / 3))
    agrees = abs(refined - x) < jnp.exp(rim.log_error - rim.log_density)
    return jnp.where((log_tail < rim.log_reach) & agrees, refined, x)


@elementwise
def _with_ends(lower: Array, upper: Array, before: Array, after: Array) -> Tails:
    tails = complete_tails(lower, upper)
    return select(before, (-np.inf, 0), select(after, (0, -np.inf), tails))
