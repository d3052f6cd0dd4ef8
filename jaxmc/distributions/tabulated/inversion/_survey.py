"""Finding where a density's mass lies, with no hint of its place or its scale.

A scan looks at every distance from a centre, in geometric steps, and zooms in on the likeliest
peaks. It runs twice: from zero, and then from the highest peak that it found. It reads logarithms,
which show a peak from far away, where the density itself has underflowed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.lookups import top_k
from jaxmc.distributions.tabulated._floats import spacing, without_overflow

# These are choices. The fine steps are 2% apart, and span the distances from 1e-8 to 1e8. Beyond
# them a scan takes one step in each octave, nearly to the limits of float32.
_STEPS_PER_OCTAVE = 32
_OCTAVES = np.concatenate(
    [np.arange(-120, -27), np.arange(-27, 27, 1 / _STEPS_PER_OCTAVE), np.arange(27, 126)]
)
_PEAKS = 32  # that each scan zooms in on
_ZOOM_STEPS = 16  # of which a zoom keeps two, so that it gains three bits


class Survey(NamedTuple):
    peaks: Array
    mode: Array  # the highest of them
    typical_log_density: Array  # where most of the mass is


class _Brackets(NamedTuple):
    """For each peak, an interval around it, and the highest point seen there."""

    left: Array
    right: Array
    best: Array
    height: Array


def survey(log_density: Callable[[Array], Array], low: Array, high: Array, points: Array) -> Survey:
    """If the first scan sees no peak, the second starts from the highest of the user's `points`."""
    offsets = np.concatenate([-(2 ** _OCTAVES[::-1]), 2**_OCTAVES]).astype(low.dtype)

    def height(x: Array) -> Array:
        return without_overflow(log_density(x))

    starts = jnp.clip(jnp.append(jnp.zeros(1, low.dtype), points), low, high)
    fallback = starts[0]
    if len(points) > 0:
        fallback = starts[height(starts).argmax()]

    def scan(centre: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.clip(centre + offsets, low + spacing(low), high - spacing(high))
        values = height(x)
        before = values[:-2]
        here = values[1:-1]
        after = values[2:]
        log_mass = here + jnp.log(x[2:] - x[:-2])

        # A peak between two nodes rises above them by less than their drop to the next. So this
        # bounds the mass around each local maximum. The cap keeps an infinite drop in order.
        log_bound = jnp.minimum(here - jnp.minimum(before, after), 1e30) + log_mass
        log_bound = jnp.where((here > before) & (here >= after), log_bound, -np.inf)
        log_bound, index = top_k(log_bound.astype(np.float32), _PEAKS)
        is_peak = log_bound > -np.inf

        start = _Brackets(left=x[index], right=x[index + 2], best=x[index + 1], height=here[index])
        found = _zoom(height, start)
        peaks = jnp.where(is_peak, found.best, fallback)
        highest = peaks[jnp.where(is_peak, found.height, -np.inf).argmax()]
        return highest, (peaks, here[log_mass.argmax()])

    mode, (peaks, typical) = loops.scan(scan, starts[0], length=2)
    typical = jnp.where(typical[-1] > -np.inf, typical[-1], 0)
    return Survey(peaks=peaks.ravel(), mode=mode, typical_log_density=typical)


def _zoom(height: Callable[[Array], Array], start: _Brackets) -> _Brackets:
    """Narrow each bracket around its highest point, down to the last bits of a float."""
    dtype = start.best.dtype
    fractions = np.linspace(0, 1, _ZOOM_STEPS + 1, dtype=dtype)[:, None]

    def narrow(_: Array, brackets: _Brackets) -> _Brackets:
        width = brackets.right - brackets.left
        x = brackets.left + width * fractions
        values = height(x)
        top = values.max(0)
        at_top = x[values.argmax(0), np.arange(_PEAKS)]
        best = jnp.where(top > brackets.height, at_top, brackets.best)
        step = width / _ZOOM_STEPS
        return _Brackets(
            left=jnp.maximum(best - step, brackets.left),
            right=jnp.minimum(best + step, brackets.right),
            best=best,
            height=jnp.maximum(top, brackets.height),
        )

    return loops.fori_loop(0, np.finfo(dtype).nmant // 3, narrow, start)
