"""The mode and the support of a density with one peak, for `find_envelope`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc._numerics.roots import least_float
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import spacing
from jaxmc.distributions.tabulated._hat import ARCS

# These are choices.
OCTAVES = 100  # on each side of 1, of the distances at which the density is looked for
_ZOOMS = 20  # each of which comes about five times closer to the mode
_REMOTE = 2.0**60  # an end of the support from here on is only the formula's overflow
NEGLIGIBLE = 14.0  # about log(10^6): a density below a millionth of the peak does not count


class Contact(NamedTuple):
    """Points on the graph of a log density, relative to its peak."""

    offset: Array
    height: Array
    slope: Array


class Peak(NamedTuple):
    """A log density seen from its mode: points are offsets, and heights are below the peak."""

    curve: Curve
    mode: Array
    height: Array
    ends: Array  # the least and the greatest x

    def point(self, offset: Array) -> Array:
        return jnp.clip(self.mode + offset, self.ends[0], self.ends[1])

    def at(self, offset: Array) -> Contact:
        """The graph at the floats nearest to these offsets."""
        x = self.point(offset)
        try:
            value, slope = jax.jvp(self.curve, (x,), (jnp.ones_like(x),))
        except TypeError:  # a `custom_vjp` has no forward mode
            value, pull_back = jax.vjp(self.curve, x)
            (slope,) = pull_back(jnp.ones_like(value))
        height = _or_no_density(value - self.height, x)
        return Contact(offset=x - self.mode, height=height, slope=slope)


def all_distances(dtype: np.dtype) -> np.ndarray:
    """`ARCS + 1` rising offsets: zero, and a geometric series on each side of it."""
    series = 2 ** np.linspace(-OCTAVES, OCTAVES, ARCS // 2)
    return np.concatenate([-series[::-1], [0], series]).astype(dtype)


def find_peak(curve: Curve, limits: Array) -> Peak:
    """The highest point within the user's `limits`, by looks at all distances from the best yet."""
    low, high = limits
    distances = all_distances(limits.dtype)
    start = jnp.clip(0, low, high)
    anchors = jnp.where(jnp.isinf(limits), start, limits)

    def zoom(best: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        mode, height = best
        # Until some mass is found, it looks from each limit and from between them.
        fresh_origin = jnp.stack([anchors[0], anchors[1], anchors.mean()])[turn % 3]
        origin = jnp.where((height > -np.inf) | (turn == 0), mode, fresh_origin)
        x = jnp.clip(origin + distances, low, high)
        heights = _or_no_density(curve(x), x)
        # On a plateau its middle is taken, since rounding makes one around any mode.
        tops_so_far = jnp.cumsum(heights == heights.max())
        middle = jnp.argmax(2 * tops_so_far >= tops_so_far[-1])
        return select(heights[middle] > height, (x[middle], heights[middle]), best), None

    nothing_yet = (start, jnp.full_like(start, -np.inf))
    (mode, height), _ = loops.scan(zoom, nothing_yet, np.arange(_ZOOMS))
    return Peak(curve=curve, mode=mode, height=height, ends=limits)


def find_support(peak: Peak) -> tuple[Array, Array]:
    """The outermost points with some density, and whether the formula breaks down at each.

    It breaks down if it turns to NaN or +inf where the density is not yet negligible.
    """
    # The lower side is mirrored, so that one search goes outward on both.
    signs = np.array([-1, 1], peak.mode.dtype)
    mode = signs * peak.mode
    limit = signs * peak.ends

    def is_outside(x: Array) -> Array:
        return _or_no_density(peak.curve(signs * x), x) == -np.inf

    first_outside = least_float(is_outside, mode, limit)  # or else the limit
    last_inside = first_outside - spacing(first_outside)
    last_inside = jnp.maximum(
        jnp.where(is_outside(first_outside), last_inside, first_outside), mode
    )
    is_true_end = jnp.abs(first_outside) < _REMOTE

    outside, inside = peak.curve(signs * jnp.stack([first_outside, last_inside]))
    breaks = ~(outside < np.inf) & (inside > peak.height - NEGLIGIBLE) & (first_outside < limit)
    return jnp.where(is_true_end, signs * last_inside, peak.ends), breaks & is_true_end


def _or_no_density(log_density: Array, x: Array) -> Array:
    """NaN and +inf are a formula's overflow, or lie off the support. `find_support` says which."""
    return jnp.where((log_density < np.inf) & jnp.isfinite(x), log_density, -np.inf)
