"""Moments and averages of a scalar law by quadrature, over its tails.

For any c, E[X] = c + ∫ P(X > x) dx above c - ∫ P(X ≤ x) dx below c. Tails are monotone and
bounded, whatever the density does, and the same formula sums a discrete law. The line is cut
into panels at quantiles, so no mode is missed and no scale is assumed. Each panel of a continuous
law has the tanh-sinh rule of Takahasi and Mori (1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid
from jaxmc._numerics.logs import LOG_HALF
from jaxmc.distributions._guards import guarded_log_density, guarded_log_tails
from jaxmc.distributions._protocol import Law, not_offered, refinement
from jaxmc.distributions._quantiles import quantile_of_logs
from jaxmc.distributions._shapes import as_saturated_int

# These sizes are choices. The tests find that they give moments to about 1e-4 in float32.
_PANELS = 32  # on each side of the median
_LOG_DEPTH = 128.0  # the panels reach tails of exp(-128), if the floats do
_CELLS = 64  # in each panel of a discrete law
_TANH_SINH_ABSCISSAE = np.arange(-24, 25) / 8
MOST_NODES = 2 * _PANELS * max(_CELLS, len(_TANH_SINH_ABSCISSAE))

_HEADROOM = 1024  # a choice: edges stay this far below the largest float, so that sums of them fit
_LOG_FIT_SPAN = 8  # a choice: the power of a tail is read from its last fall by e^8
_DIVERGENT_RATIO = 0.999  # a moment diverges at a ratio of 1, which rounding must not hide
_MOST_MISSED_MASS = 1e-3  # a choice: ten times the rule's usual error


class TailRule(NamedTuple):
    """Nodes `x` in increasing order along the first axis, half on each side of `centre`.

    A discrete law's nodes are the middles of cells, across which its tails are taken as constant.
    `unbounded` says whether the support goes on below the first node, and above the last.
    """

    centre: Array
    x: Array
    width: Array
    log_lower: Array
    log_upper: Array
    unbounded: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance, infinite where the tails are too heavy."""
        distance = _outwards(self.centre - self.x, self.x - self.centre)
        log_tail = _outwards(self.log_lower, self.log_upper)
        width = _outwards(self.width, self.width)

        # On each side, E[D] = ∫ tail and E[D²] = ∫ 2 distance × tail for the distance D from the
        # centre. The tail may underflow where those terms do not, so it enters as two roots.
        root_tail = jnp.exp(log_tail / 2)
        terms = width * root_tail * jnp.stack([root_tail, 2 * distance * root_tail])
        first, second = terms.sum(1) + _power_law_remainder(distance, log_tail, self.unbounded)

        offset = first[1] - first[0]
        mean_square = second[0] + second[1]
        finite_offset = jnp.where(mean_square < np.inf, offset, 0)  # or inf - inf would be NaN
        variance = jnp.maximum(mean_square - finite_offset * finite_offset, 0)
        return self.centre + offset, variance


def _outwards(lower: Array, upper: Array) -> Array:
    """[node, side]: `lower` below the centre and `upper` above it, each from the centre out."""
    half = len(lower) // 2
    return jnp.stack([lower[half - 1 :: -1], upper[half:]], 1)


def _power_law_remainder(distance: Array, log_tail: Array, unbounded: Array) -> Array:
    """What lies beyond the last node of the first two moments, if the tail goes on as a power."""
    # The power is the slope, on log scales, from an inner node to the last.
    inner = jnp.argmin(log_tail > log_tail[-1] + _LOG_FIT_SPAN, 0, keepdims=True)
    inner = jnp.maximum(inner - 1, 0)
    inner_distance = jnp.take_along_axis(distance, inner, 0)[0]
    inner_log_tail = jnp.take_along_axis(log_tail, inner, 0)[0]
    last_log_tail = log_tail[-1]

    # Where there is no such tail, these stand-ins give a remainder of 0.
    falls = (last_log_tail < inner_log_tail) & (last_log_tail > -np.inf)
    falls &= unbounded & (inner_distance > 0)
    distances = jnp.where(falls, jnp.stack([inner_distance, distance[-1]]), 1)
    inner_log_distance, last_log_distance = jnp.log(distances)
    inner_log_tail = jnp.where(falls, inner_log_tail, 0)
    last_log_tail = jnp.where(falls, last_log_tail, -1)

    # Beyond d, a tail T that falls as d^-α adds dᵏ T r / (1 - r) to moment k, where r = k / α.
    order = np.array([1, 2], distance.dtype).reshape((2,) + (1,) * falls.ndim)
    ratio = order * (last_log_distance - inner_log_distance) / (inner_log_tail - last_log_tail)
    converges = ratio < _DIVERGENT_RATIO
    ratio = jnp.where(converges, ratio, 0)
    log_size = jnp.where(converges, order * last_log_distance + last_log_tail, 0)
    return jnp.where(converges, jnp.exp(log_size) * ratio / (1 - ratio), np.inf)


def tail_rule(law: Law) -> TailRule:
    """Nodes and weights for integrals over the support of `law`, with its tails there."""
    if law.discrete:
        own_rule = refinement(law, "_tail_rule")
        if own_rule is not None:
            return own_rule()
        if not law._is_integer:
            what = "moments, as its discrete values are not integers"
            raise not_offered(law, what, "moments(self)")

    dtype = law._dtype
    ends = jnp.stack([jnp.broadcast_to(end, law.batch_shape).astype(dtype) for end in law.support])
    edge_log_tails = _log_tails_at_edges(dtype, len(law.batch_shape))
    # The integral does not depend on where it is cut, so the edges need no derivative.
    edges = quantile_of_logs(lax.stop_gradient(law), *map(jnp.asarray, edge_log_tails))
    edges = lax.stop_gradient(edges)

    if law.discrete:
        start, length = _integer_cells(edges)
        log_lower, log_upper = guarded_log_tails(law, start + length // 2)
        width = length.astype(dtype)
        x = start.astype(dtype) + width / 2
    else:
        limit = np.finfo(dtype).max / _HEADROOM
        edges = _move_with_ends(jnp.clip(edges, -limit, limit), ends, edge_log_tails)
        x, width = _tanh_sinh(edges)
        log_lower, log_upper = guarded_log_tails(law, x)
    return TailRule(
        centre=edges[_PANELS].astype(dtype),
        x=x,
        width=width,
        log_lower=log_lower,
        log_upper=log_upper,
        unbounded=abs(ends) == np.inf,
    )


def _log_tails_at_edges(dtype: np.dtype, batch_rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The log tails of the panels' edges. For a normal law, the edges are about evenly spaced."""
    position = np.linspace(-1, 1, 2 * _PANELS + 1).reshape((-1,) + (1,) * batch_rank)
    log_smaller = LOG_HALF - _LOG_DEPTH * position**2
    log_larger = np.log1p(-np.exp(log_smaller))
    log_lower = np.where(position < 0, log_smaller, log_larger)
    log_upper = np.where(position < 0, log_larger, log_smaller)
    return log_lower.astype(dtype), log_upper.astype(dtype)


def _move_with_ends(edges: Array, ends: Array, log_tails: tuple[np.ndarray, ...]) -> Array:
    """The same edges, with a derivative that follows the support's ends, where the tails kink."""
    log_lower, log_upper = log_tails
    ends = jnp.where(abs(ends) == np.inf, 0, ends)
    motion = ends - lax.stop_gradient(ends)
    return edges + (motion[0] * np.exp(log_upper) + motion[1] * np.exp(log_lower))


def _integer_cells(edges: Array) -> tuple[Array, Array]:
    """The first integer of each cell, and its length: 1 or 0 in a panel of up to `_CELLS`."""
    panel_start = edges[:-1, None]
    panel_length = jnp.diff(edges, axis=0)[:, None]
    stride = -(-panel_length // _CELLS) | 1  # odd, so that a cell has a middle
    index = jnp.arange(_CELLS + 1, dtype=edges.dtype).reshape((-1,) + (1,) * (edges.ndim - 1))
    # The number of cells is fixed, so those that a panel does not need are left empty.
    cuts = jnp.where(index > panel_length // stride, panel_length, index * stride)

    shape = (-1, *edges.shape[1:])
    return (panel_start + cuts[:, :-1]).reshape(shape), jnp.diff(cuts, axis=1).reshape(shape)


def _tanh_sinh(edges: Array) -> tuple[Array, Array]:
    """Nodes and widths. They crowd at a panel's ends, where one that spans a gap has its mass."""
    t = _TANH_SINH_ABSCISSAE.reshape((-1,) + (1,) * (edges.ndim - 1))
    # Each node is placed from the nearer end of its panel, to keep its distance from that exact.
    share = 1 / (1 + np.exp(np.pi * abs(np.sinh(t))))
    weight = np.cosh(t) * share * (1 - share)

    start = edges[:-1, None]
    stop = edges[1:, None]
    step = (stop - start) * share.astype(edges.dtype)
    x = jnp.where(t < 0, start + step, stop - step)
    width = (stop - start) * (weight / weight.sum()).astype(edges.dtype)
    shape = (-1, *edges.shape[1:])
    return x.reshape(shape), width.reshape(shape)


def average(law: Law, f: Callable[[Array], Array]) -> Array:
    """E[f(X)], by the density at the nodes of `tail_rule`. NaN if they miss some of its mass."""
    rule = tail_rule(law)
    x = rule.x
    width = rule.width
    if law.discrete:  # the cells stop short of the last value
        last = jnp.round(x[-1:] + width[-1:] / 2)
        x = as_saturated_int(jnp.concatenate([jnp.floor(x), last]))
        width = jnp.concatenate([width, jnp.ones_like(last)])

    # A node that has rounded onto a pole of the density is left out.
    log_density = guarded_log_density(law, x)
    is_used = (width > 0) & (abs(log_density) < np.inf)
    weights = jnp.where(is_used, width, 0) * jnp.exp(jnp.where(is_used, log_density, 0))
    total = weights.sum(0)
    weighted_sum = jnp.sum(weights * jnp.where(weights > 0, f(x), 0), 0)
    return nan_if_invalid(weighted_sum / total, abs(total - 1) < _MOST_MISSED_MASS)


def moments_by_quadrature(law: Law) -> tuple[Array, Array]:
    if not law._has_tails:
        raise not_offered(law, "moments in closed form", "moments(self)")
    return tail_rule(law).moments()


def entropy_by_quadrature(law: Law) -> Array:
    # With both atoms and a density, `log_prob` has no single measure to be averaged over.
    if not law._has_tails or law._has_atoms != law.discrete:
        raise not_offered(law, "an entropy in closed form", "entropy")
    return -average(law, lambda x: guarded_log_density(law, x))
