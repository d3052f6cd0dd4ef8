"""What follows from a scalar law's tails: moments by quadrature, and quantiles by search.

For any c, E[X] = c + ∫ P(X > x) dx above c - ∫ P(X ≤ x) dx below c. Tails are monotone and
bounded, whatever the density does, and the same formula sums a discrete law. The line is cut
into panels at quantiles, so no mode is missed and no scale is assumed.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid
from jaxmc._numerics.logs import LOG_HALF, smaller_tail
from jaxmc._numerics.roots import find_root, least_float, least_integer
from jaxmc.distributions._shapes import saturated

if TYPE_CHECKING:
    from jaxmc.distributions._base import Distribution

_PANELS = 32  # on each side of the median
_DEPTH = 128.0  # the panels reach tails of exp(-128), if the floats do
_CELLS = 64  # in each panel of a discrete law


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
        half = len(self.x) // 2

        def outwards(lower: Array, upper: Array) -> Array:
            return jnp.stack([lower[half - 1 :: -1], upper[half:]], 1)

        distance = outwards(self.centre - self.x, self.x - self.centre)
        log_tail = outwards(self.log_lower, self.log_upper)
        root = jnp.exp(log_tail / 2)  # the tail itself may underflow
        terms = outwards(self.width, self.width) * root * jnp.stack([root, 2 * distance * root])
        first, second = terms.sum(1) + _power_tail(distance, log_tail, self.unbounded)
        mean, second = first[1] - first[0], second[0] + second[1]
        shift = jnp.where(second < np.inf, mean, 0)
        return self.centre + mean, jnp.maximum(second - shift * shift, 0)


def _power_tail(distance: Array, log_tail: Array, unbounded: Array) -> Array:
    """What lies beyond the last node of the first two moments, if the tail goes on as a power."""
    inner = jnp.argmin(log_tail > log_tail[-1] + 8, 0, keepdims=True)
    inner = jnp.maximum(inner - 1, 0)
    near, log_near = (jnp.take_along_axis(x, inner, 0)[0] for x in (distance, log_tail))
    falls = unbounded & (near > 0) & (log_tail[-1] < log_near) & (log_tail[-1] > -np.inf)
    log_start, log_end = jnp.log(jnp.where(falls, jnp.stack([near, distance[-1]]), 1))
    log_near, log_far = jnp.where(falls, log_near, 0), jnp.where(falls, log_tail[-1], -1)
    order = np.array([1, 2], distance.dtype).reshape((2,) + (1,) * falls.ndim)
    share = order * (log_end - log_start) / (log_near - log_far)
    finite = share < 0.999
    share, log_size = jnp.where(finite, share, 0), jnp.where(finite, order * log_end + log_far, 0)
    return jnp.where(finite, jnp.exp(log_size) * share / (1 - share), np.inf)


def tail_rule(law: "Distribution") -> TailRule:
    """Nodes and weights for integrals over the support of `law`, with its tails there."""
    if law.discrete and hasattr(law, "_tail_rule"):
        return law._tail_rule()
    if law.discrete and not law._integer:
        raise law._lacks("moments(self)", "moments, as its discrete values are not integers")
    dtype, batch = law._dtype, law.batch_shape
    support = jnp.stack([jnp.broadcast_to(end, batch).astype(dtype) for end in law.support])
    unbounded = abs(support) == np.inf
    position = np.linspace(-1, 1, 2 * _PANELS + 1).reshape((-1,) + (1,) * len(batch))
    log_tail = LOG_HALF - _DEPTH * position**2
    pair = log_tail, np.log1p(-np.exp(log_tail))
    logs = [np.where(position < 0, *side).astype(dtype) for side in (pair, pair[::-1])]
    edges = lax.stop_gradient(lax.stop_gradient(law)._quantile_from_logs(*map(jnp.asarray, logs)))
    if law.discrete:
        start, width = _cells(edges)
        tails = law._log_tails(start + width // 2)
        x, width = start.astype(dtype) + width.astype(dtype) / 2, width.astype(dtype)
    else:
        edges = jnp.clip(edges, -np.finfo(dtype).max / 1024, np.finfo(dtype).max / 1024)
        # The panels move with the ends of the support, where the tails have kinks.
        ends = jnp.where(unbounded, 0, support)
        moved = ends - lax.stop_gradient(ends)
        edges += moved[0] * np.exp(logs[1]) + moved[1] * np.exp(logs[0])
        x, width = _tanh_sinh(edges)
        tails = law._log_tails(x)
    return TailRule(edges[_PANELS].astype(dtype), x, width, *tails, unbounded)


def average(law: "Distribution", f: Callable[[Array], Array]) -> Array:
    """E[f(X)], by the density at the nodes of `tail_rule`. NaN if they miss its mass by 0.1%."""
    rule = tail_rule(law)
    x, width = rule.x, rule.width
    if law.discrete:  # the cells stop short of the last value
        last = jnp.round(x[-1:] + width[-1:] / 2)
        x = saturated(jnp.concatenate([jnp.floor(x), last]))
        width = jnp.concatenate([width, jnp.ones_like(last)])
    log_prob = law._log_prob(x)
    counts = (width > 0) & (abs(log_prob) < np.inf)
    weights = jnp.where(counts, width, 0) * jnp.exp(jnp.where(counts, log_prob, 0))
    total = weights.sum(0)
    return nan_if_invalid(
        jnp.sum(weights * jnp.where(weights > 0, f(x), 0), 0) / total, abs(total - 1) < 1e-3
    )


def _cells(edges: Array) -> tuple[Array, Array]:
    """The first integer of each cell, and its length: 1 or 0 in a panel of up to `_CELLS`."""
    start, length = edges[:-1, None], jnp.diff(edges, axis=0)[:, None]
    stride = -(-length // _CELLS) | 1  # odd, so that a cell has a middle
    count = jnp.arange(_CELLS + 1, dtype=edges.dtype).reshape((-1,) + (1,) * (edges.ndim - 1))
    cuts = jnp.where(count > length // stride, length, count * stride)
    shape = (-1, *edges.shape[1:])
    return (start + cuts[:, :-1]).reshape(shape), jnp.diff(cuts, axis=1).reshape(shape)


def _tanh_sinh(edges: Array) -> tuple[Array, Array]:
    """Takahasi and Mori's rule (1974). Its nodes crowd at a panel's ends, where a gap has modes."""
    t = np.arange(-24, 25).reshape((-1,) + (1,) * (edges.ndim - 1)) / 8
    share = 1 / (1 + np.exp(np.pi * abs(np.sinh(t))))
    weight = np.cosh(t) * share * (1 - share)
    start, stop = edges[:-1, None], edges[1:, None]
    step = (stop - start) * share.astype(edges.dtype)
    width = (stop - start) * (weight / weight.sum()).astype(edges.dtype)
    shape = (-1, *edges.shape[1:])
    return jnp.where(t < 0, start + step, stop - step).reshape(shape), width.reshape(shape)


def search_quantile(law: "Distribution", log_lower: Array, log_upper: Array) -> Array:
    """The least x whose smaller tail has reached the one given."""
    least, greatest = map(jnp.asarray, law.support)
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    at_end = log_tail == -np.inf
    args = (law, jnp.where(at_end, LOG_HALF, log_tail), is_lower)
    dtype = jnp.result_type(log_tail, law._dtype)
    least, greatest = (saturated(x) if law._integer else x.astype(dtype) for x in (least, greatest))

    def reached(x: Array) -> Array:
        # A tail that equals the target but for rounding counts as reaching it.
        return _excess(x, *lax.stop_gradient(args))[0] >= -rounding(args[1]) * law.discrete

    if law._integer:
        x = least_integer(reached, least, greatest)
    elif law._atoms:
        x = least_float(reached, least, greatest)
        x = jnp.where(abs(x) < np.finfo(dtype).tiny, 0, x)
        if not law.discrete:  # between atoms, the derivative is implicit
            excess, slope = _excess(x, *args)
            smooth = ~law._is_atom(x) & (slope > 0)
            change = jnp.where(smooth, excess - lax.stop_gradient(excess), 0)
            x -= change / lax.stop_gradient(jnp.where(smooth, slope, 1))
    else:
        guess = jnp.where(abs(least + greatest) < np.inf, least / 2 + greatest / 2, 0)
        x = find_root(_excess, guess, least, greatest, args=args, tolerance=np.finfo(dtype).eps)
    return jnp.where(at_end, jnp.where(is_lower, least, greatest), x)


def rounding(log_tail: Array) -> Array:
    """How far rounding may move the log of a tail."""
    eps = np.finfo(log_tail.dtype).eps
    return lax.stop_gradient(jnp.where(log_tail > -np.inf, 4 * eps * (2 - log_tail), 0))


def _excess(x: Array, law: "Distribution", log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """How far x is past the quantile, in the log of the tail, and the slope of that."""
    own = jnp.where(is_lower, *law._log_tails(x))
    return jnp.where(is_lower, own - log_tail, log_tail - own), jnp.exp(law._log_prob(x) - own)
