"""Transformed density rejection: a hat and a squeeze from the tangents of -1 / √density.

Hörmann, "A rejection technique for sampling from T-concave distributions", 1995. Each tangent of a
concave function lies above all of it, so the arcs may meet anywhere. Here they are moved until
their areas are equal, which lets a draw find its arc with no search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.pytree import select
from jaxmc._core.status import Check, resolution_check
from jaxmc._core.types import Function, Numbers
from jaxmc._numerics.roots import least_float
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._density import as_layout
from jaxmc.distributions.tabulated._hat import ARCS, IS_UPPER, Arcs, Hat
from jaxmc.distributions.tabulated._numerical import NO_MASS, vetted
from jaxmc.distributions.tabulated._pieces import spacing

_OCTAVES = 100  # on each side of 1, of the distances at which the density is looked for
_REMOTE = 2.0**60  # an end of the support from here on is only the formula's overflow
_ZOOMS, _ROUNDS = 20, 24
_TAIL_PROBES, _TAIL_OCTAVES = 2048, 24
_MARGIN = 1e-4  # of the hat above the tangents, beside the density's own rounding
_MOST_NOISE = 0.02  # by which rounding may lift the log density above a tangent
_NEGLIGIBLE = 14.0  # below the peak of the log density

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
    (low, high, _), _ = as_layout(low, high, (), None)
    return vetted(_find_envelope(curve, low, high))


class _Peak(NamedTuple):
    """A log density seen from its mode: points are offsets, and heights are below the peak."""

    curve: Curve
    mode: Array
    height: Array
    ends: Array

    def point(self, offset: Array) -> Array:
        return jnp.clip(self.mode + offset, *self.ends)

    def at(self, offset: Array) -> tuple[Array, Array, Array]:
        """The offsets of the nearest floats, and the heights and slopes there."""
        x = self.point(offset)
        try:
            value, slope = jax.jvp(self.curve, (x,), (jnp.ones_like(x),))
        except TypeError:  # a `custom_vjp` has no forward mode
            value, pull_back = jax.vjp(self.curve, x)
            (slope,) = pull_back(jnp.ones_like(value))
        return x - self.mode, _or_zero_density(value - self.height, x), slope


class _Tangents(NamedTuple):
    """For each arc: where its tangent touches, the height and slope there, and what it spans."""

    offset: Array
    height: Array
    slope: Array
    scale: Array
    bend: Array
    area: Array  # infinite if the tangent reaches zero within the arc

    @classmethod
    def of(cls, edges: Array, offset: Array, height: Array, slope: Array) -> "_Tangents":
        inner, outer = _inner_and_outer(edges)
        near, far = (1 - slope * (edge - offset) / 2 for edge in (inner, outer))
        scale = jnp.where(jnp.isinf(outer), -2 * near / slope, (outer - inner) * (near / far))
        area = jnp.exp(height) * jnp.abs(scale) / near**2
        area = jnp.where((near > 0) & (far > 0) & (height > -np.inf) & (area >= 0), area, np.inf)
        return cls(offset, height, slope, scale, near / far, area)


@compiled_unoptimized
def _find_envelope(curve: Curve, low: Array, high: Array) -> Hat:
    given = jnp.stack([low, high])
    curve, limits = lax.stop_gradient((curve, given))
    mode, height = _mode(curve, limits)
    ends, broken = _support(_Peak(curve, mode, height, limits))
    peak = _Peak(curve, mode, height, ends)
    edges, tangents = _equal_areas(peak)
    arcs, log_area = Arcs(edges, tangents.scale, tangents.bend), jnp.log(ARCS * tangents.area.max())

    # The density over a tangent is least at an edge of its arc, and greatest where it touches.
    offsets, heights, _ = peak.at(edges)
    arc, sides = jnp.arange(ARCS, dtype=np.int32), np.arange(ARCS) + np.array([[0], [1]])
    y = (offsets[sides] - arcs.inner(arc)) / arcs.scale
    ratios = heights[sides] - (log_area + arcs.log_density(arc, y))
    ratios = jnp.where(heights[sides] > -np.inf, ratios, -np.inf)
    excess = ratios.max(0) + log_area - jnp.log(ARCS * tangents.area)
    rounding = np.finfo(mode.dtype).eps * (jnp.abs(height) + _NEGLIGIBLE)
    margin = _MARGIN + 2 * rounding + 2 * jnp.maximum(excess.max(), 0)

    faults = jnp.concatenate([
        jnp.where(excess <= _MOST_NOISE + 2 * rounding, np.inf, tangents.offset),
        _bends(tangents, rounding),
        _faults_in_tails(peak, limits, arcs, log_area + margin),
    ])  # fmt: skip
    fault, grain = faults[jnp.abs(faults).argmin()], spacing(mode) / jnp.exp(log_area)
    refusals = (
        Check(low < high, _ENDS),
        Check(height > -np.inf, NO_MASS),
        Check(~broken.any(), _NAN, ends[broken.argmax()]),
        Check(~(grain > 0.05), _COARSE, jnp.minimum(grain, 1)),
        Check((fault == np.inf) & jnp.isfinite(log_area), _NOT_CONCAVE, peak.point(fault)),
    )
    # An end that moves with a parameter must show, so that a gradient through it is refused.
    support = tuple(with_derivatives(ends, given))
    log_shares, log_bound = ratios.min(0) - 2 * margin, height + log_area + margin
    return Hat(support, mode, arcs, log_shares, log_bound, refusals, resolution_check(height))


def _distances(dtype: Any) -> np.ndarray:
    """`ARCS + 1` rising offsets: zero, and a geometric series on each side of it."""
    series = 2 ** np.linspace(-_OCTAVES, _OCTAVES, ARCS // 2)
    return np.concatenate([-series[::-1], [0], series]).astype(dtype)


def _or_zero_density(log_density: Array, x: Array) -> Array:
    """NaN and +inf are a formula's overflow, or lie off the support. `_support` judges which."""
    return jnp.where((log_density < np.inf) & jnp.isfinite(x), log_density, -np.inf)


def _mode(curve: Curve, limits: Array) -> tuple[Array, Array]:
    """The highest point and its log density. Each look at all distances comes five times closer."""
    distances, inside = _distances(limits.dtype), jnp.clip(0, *limits)
    anchors = jnp.where(jnp.isinf(limits), inside, limits)

    def zoom(best: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        # Until some mass is found, it looks from each limit and from between them.
        origin = jnp.stack([anchors[0], anchors[1], anchors.mean()])[turn % 3]
        x = jnp.clip(
            jnp.where((best[1] > -np.inf) | (turn == 0), best[0], origin) + distances, *limits
        )
        heights = _or_zero_density(curve(x), x)
        # On a plateau its middle is taken, since rounding makes one around any mode.
        top = jnp.cumsum(heights == heights.max())
        place = jnp.argmax(2 * top >= top[-1])
        return select(heights[place] > best[1], (x[place], heights[place]), best), None

    return loops.scan(zoom, (inside, jnp.full_like(inside, -np.inf)), np.arange(_ZOOMS))[0]


def _support(peak: _Peak) -> tuple[Array, Array]:
    """The outermost points with some density, and whether each is where the formula breaks."""
    signs, curve = np.array([-1, 1], peak.mode.dtype), peak.curve

    def is_outside(x: Array) -> Array:
        return _or_zero_density(curve(signs * x), x) == -np.inf

    first = least_float(is_outside, signs * peak.mode, signs * peak.ends)
    last = jnp.where(is_outside(first), first - spacing(first), first)
    last = jnp.maximum(last, signs * peak.mode)
    beyond, within = curve(signs * jnp.stack([first, last]))
    is_near = jnp.abs(first) < _REMOTE
    broken = ~(beyond < np.inf) & (within > peak.height - _NEGLIGIBLE) & (first < signs * peak.ends)
    return jnp.where(is_near, signs * last, peak.ends), broken & is_near


def _inner_and_outer(edges: Array) -> tuple[Array, Array]:
    return jnp.where(IS_UPPER, edges[:-1], edges[1:]), jnp.where(IS_UPPER, edges[1:], edges[:-1])


def _equal_areas(peak: _Peak) -> tuple[Array, _Tangents]:
    """Edges and tangents, from rounds that each put the edges at the last hat's quantiles."""
    ends = peak.ends - peak.mode
    levels = (np.arange(1, 2 * ARCS) / (2 * ARCS)).astype(ends.dtype)

    def closed(interior: Array) -> Array:
        return jnp.concatenate([ends[:1], jnp.clip(interior, *ends), ends[1:]])

    def improve(state: tuple[Array, ...], _: None) -> tuple[Any, tuple[Array, _Tangents]]:
        edges, medians, last = state
        # In a long arc the best tangent is between the last one and the median, which overshoots.
        # That at the edge nearer the mode is loose, but its area is finite beside a cliff.
        last, nearest = (jnp.clip(x, edges[:-1], edges[1:]) for x in (last, 0))
        points = medians + (last - medians) * np.array([[0], [0.5], [0.8], [1]], ends.dtype)
        trials = _Tangents.of(edges, *peak.at(jnp.concatenate([points, nearest[None]])))
        # Far out a formula's derivative may underflow, and its tangent then cuts the density.
        at_edge = trials.height - 2 * jnp.log1p(trials.slope * (trials.offset - nearest) / 2)
        least = jnp.where(at_edge > trials.height[-1] - 1, trials.area, np.inf).argmin(0)
        tangents = jax.tree.map(lambda x: x[least, np.arange(ARCS)], trials)
        areas = jnp.where(tangents.area < np.inf, tangents.area, 0)
        sums = jnp.cumsum(areas)
        arc = jnp.searchsorted(sums[:-1], levels * sums[-1]).astype(np.int32)
        above = jnp.clip((sums[arc] - levels * sums[-1]) / areas[arc], 0, 1)
        beyond = jnp.where(arc >= ARCS // 2, above, 1 - above)
        points = Arcs(edges, tangents.scale, tangents.bend).offset(arc, beyond)
        return (closed(points[1::2]), points[::2], tangents.offset), (edges, tangents)

    edges = closed(jnp.asarray(_distances(ends.dtype)[1:-1]))
    inner = _inner_and_outer(edges)[0]
    _, rounds = loops.scan(improve, (edges, inner, inner), length=_ROUNDS)
    best = jnp.argmin(jnp.nan_to_num(rounds[1].area.max(1), nan=np.inf, posinf=np.inf))
    return jax.tree.map(lambda x: x[best], rounds)


def _bends(tangents: _Tangents, rounding: Array) -> Array:
    """The offsets at which the slope of -1 / √density has risen, and infinity for the others."""
    slopes = tangents.slope * jnp.exp(-tangents.height / 2)
    slack = (2e-3 + 4 * rounding) * (jnp.abs(slopes) + 1 / tangents.area.sum())
    falls = (slopes <= lax.cummin(slopes) + slack) & (tangents.area < np.inf)
    return jnp.where(falls, np.inf, tangents.offset)


def _faults_in_tails(peak: _Peak, limits: Array, arcs: Arcs, log_bound: Array) -> Array:
    """The same for points out to the `limits` where the density rises again, or passes the hat.

    Far out a formula's derivative may underflow, so this reads its values alone.
    """
    octaves = np.concatenate([
        np.linspace(-8, _TAIL_OCTAVES, _TAIL_PROBES), np.arange(_TAIL_OCTAVES + 1, _OCTAVES)
    ])  # fmt: skip
    width = jnp.array([-1, 1])[:, None] * (arcs.edges[-2] - arcs.edges[1]) / 2
    starts = arcs.edges[np.array([1, -2])][:, None]
    offsets, heights, _ = peak._replace(ends=limits).at(starts + width * 2.0**octaves)
    hat = log_bound + arcs.log_density(*arcs.place(offsets))
    hat = jnp.where((offsets >= arcs.edges[0]) & (offsets <= arcs.edges[-1]), hat, -_NEGLIGIBLE)
    rises = (heights > lax.cummin(heights, 1) + 1) & (heights > -5 * _NEGLIGIBLE)
    return jnp.where(rises | (heights > hat + _MOST_NOISE), offsets, np.inf).ravel()
