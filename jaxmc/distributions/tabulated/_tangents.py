"""The arcs of a hat, as tangents of -1 / √density whose areas are equal.

Each tangent of a concave function lies above all of it, so the arcs may meet anywhere. They start
at all distances from the mode. Each round puts the edges at the quantiles of the last round's hat,
and chooses the best tangent between each two.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc.distributions.tabulated._hat import ARCS, Arcs, is_upper_arc
from jaxmc.distributions.tabulated._peak import Contact, Peak, all_distances

_ROUNDS = 24  # a choice. The best of them is kept, since the areas need not settle.
# In a long arc the best tangent lies between the last one and the arc's median, which overshoots.
# These are the shares of the way back from the median that are tried, and they are a choice.
_RETREATS = np.array([[0], [0.5], [0.8], [1]])


class Tangents(NamedTuple):
    """For each arc: where its tangent touches, and the arc that it makes between its edges."""

    contact: Contact
    scale: Array
    bend: Array
    area: Array  # infinite if the tangent reaches zero within the arc

    @classmethod
    def of(cls, edges: Array, contact: Contact) -> Self:
        offset, height, slope = contact
        inner, outer = _inner_and_outer(edges)
        # The hat is exp(height) / line², where the line is 1 at the contact.
        at_inner = 1 - slope * (inner - offset) / 2
        at_outer = 1 - slope * (outer - offset) / 2
        bend = at_inner / at_outer
        scale = jnp.where(jnp.isinf(outer), -2 * at_inner / slope, (outer - inner) * bend)
        area = jnp.exp(height) * jnp.abs(scale) / at_inner**2
        is_finite = (at_inner > 0) & (at_outer > 0) & (height > -np.inf) & (area >= 0)
        return cls(contact=contact, scale=scale, bend=bend, area=jnp.where(is_finite, area, np.inf))

    def as_arcs(self, edges: Array) -> Arcs:
        return Arcs(edges=edges, scale=self.scale, bend=self.bend)


class _ArcLayout(NamedTuple):
    """What a round starts from, as offsets from the mode."""

    edges: Array
    medians: Array  # of each arc, under the last hat
    last_contacts: Array


def fit_tangents(peak: Peak) -> tuple[Array, Tangents]:
    """The edges and the tangents of the round whose largest area is least."""
    ends = peak.ends - peak.mode

    def with_ends(interior: Array) -> Array:
        return jnp.concatenate([ends[:1], jnp.clip(interior, ends[0], ends[1]), ends[1:]])

    def improve(layout: _ArcLayout, _: None) -> tuple[_ArcLayout, tuple[Array, Tangents]]:
        tangents = _best_tangents(peak, layout)
        quantiles = _medians_and_edges(layout.edges, tangents)
        next_layout = _ArcLayout(
            edges=with_ends(quantiles[1::2]),
            medians=quantiles[::2],
            last_contacts=tangents.contact.offset,
        )
        return next_layout, (layout.edges, tangents)

    first_edges = with_ends(jnp.asarray(all_distances(ends.dtype)[1:-1]))
    inner, _ = _inner_and_outer(first_edges)
    start = _ArcLayout(edges=first_edges, medians=inner, last_contacts=inner)
    _, (edges, tangents) = loops.scan(improve, start, length=_ROUNDS)
    best = jnp.argmin(jnp.nan_to_num(tangents.area.max(1), nan=np.inf, posinf=np.inf))
    return edges[best], jax.tree.map(lambda x: x[best], tangents)


def _best_tangents(peak: Peak, layout: _ArcLayout) -> Tangents:
    """In each arc, the one with the least area among a few."""
    edges = layout.edges
    last = jnp.clip(layout.last_contacts, edges[:-1], edges[1:])
    offsets = layout.medians + (last - layout.medians) * _RETREATS.astype(edges.dtype)
    # The tangent at the point nearest to the mode is loose, but its area is finite beside a cliff.
    nearest = jnp.clip(0, edges[:-1], edges[1:])
    trials = Tangents.of(edges, peak.at(jnp.concatenate([offsets, nearest[None]])))

    # Far out a formula's derivative may underflow, and its tangent then cuts the density.
    offset, height, slope = trials.contact
    hat_at_nearest = height - 2 * jnp.log1p(slope * (offset - nearest) / 2)
    covers = hat_at_nearest > height[-1] - 1
    best = jnp.where(covers, trials.area, np.inf).argmin(0)
    return jax.tree.map(lambda x: x[best, np.arange(ARCS)], trials)


def _medians_and_edges(edges: Array, tangents: Tangents) -> Array:
    """The hat's quantiles at each half of an arc's fair share. Infinite areas are left out."""
    areas = jnp.where(tangents.area < np.inf, tangents.area, 0)
    sums = jnp.cumsum(areas)
    levels = (np.arange(1, 2 * ARCS) / (2 * ARCS)).astype(edges.dtype) * sums[-1]
    arc = jnp.searchsorted(sums[:-1], levels).astype(np.int32)
    share_above = jnp.clip((sums[arc] - levels) / areas[arc], 0, 1)
    share_beyond = jnp.where(is_upper_arc(arc), share_above, 1 - share_above)
    return tangents.as_arcs(edges).offset(arc, share_beyond)


def _inner_and_outer(edges: Array) -> tuple[Array, Array]:
    is_upper = is_upper_arc(np.arange(ARCS))
    return jnp.where(is_upper, edges[:-1], edges[1:]), jnp.where(is_upper, edges[1:], edges[:-1])
