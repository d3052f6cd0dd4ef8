"""Cutting a density's support into pieces that are accurate enough.

The first edges are the peaks that a survey found, and a ladder of distances around the mode. Each
round then halves the few pieces whose errors matter most. The table has a fixed size, with its
unused pieces left empty at the upper end, so all shapes are static.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.lookups import top_k
from jaxmc.distributions.tabulated._floats import Precision, can_halve, coarsest_spacing, midpoint
from jaxmc.distributions.tabulated.inversion._pieces import Pieces, nodes
from jaxmc.distributions.tabulated.inversion._survey import Survey, survey

LogDensity: TypeAlias = Callable[[Array], Array]

# All of these are choices.
LEAST_TAIL = 1e-30  # that a table follows: far below a uniform of 64 bits, yet a normal float32
_LADDER = 16.0 ** np.arange(-7, 8)  # the first edges, as distances from the mode
_MOST_MASS = 1 / 128  # in one piece, so that a feature in the bulk meets some node
_BATCH_SHARE = 64  # a round halves at most one piece in so many
_MOST_ROUNDS = 400  # enough to fill the table, and to close in on a pole one bit at a time
_VISIBLE_URGENCY = 100  # added for an error that draws would show, so that it comes first


class Subdivision(NamedTuple):
    """Pieces in order, then empty ones. Errors are shares of a piece's own mass."""

    edges: Array
    log_mass: Array
    inversion_error: Array  # infinite for a piece that has not been looked at yet
    mass_error: Array
    noise: Array  # the error that rounding alone would explain; 1 if it cannot be halved


class _Refinement(NamedTuple):
    rounds: Array
    has_changed: Array
    edges: Array
    measures: Array  # the other fields of `Subdivision` as rows, so that one kernel moves them all


def subdivide(
    log_density: LogDensity, low: Array, high: Array, points: Array, size: int
) -> tuple[Subdivision, Array]:
    """At most `size` pieces, and the constant that was taken from their log masses."""
    largest = np.finfo(low.dtype).max / 4  # so that a point one width beyond a piece is finite
    low = jnp.maximum(low, -largest)
    high = jnp.minimum(high, largest)
    found = survey(log_density, low, high, points)
    shift = found.typical_log_density

    def unfinished(state: _Refinement) -> Array:
        return (state.rounds < _MOST_ROUNDS) & state.has_changed

    def refine(state: _Refinement) -> _Refinement:
        return _halve_most_urgent(state, log_density, high, shift)

    edges = _first_edges(found, points, low, high, largest=largest, size=size)
    unseen = jnp.where(edges[:-1] < high, np.inf, 0).astype(low.dtype)
    zeros = jnp.zeros_like(unseen)
    start = _Refinement(
        rounds=jnp.int32(0),
        has_changed=jnp.array(True),
        edges=edges,
        measures=jnp.stack([zeros - np.inf, unseen, zeros, zeros]),
    )
    end = loops.while_loop(unfinished, refine, start)
    return Subdivision(end.edges, *end.measures), shift


def _first_edges(
    found: Survey, points: Array, low: Array, high: Array, *, largest: np.floating, size: int
) -> Array:
    """The distinct seeds in order, and then `high` to fill the table."""
    far = Precision.of(low.dtype).far
    fixed = np.array([-largest, -far, 0, far, largest], low.dtype)
    around_mode = found.mode + np.concatenate([-_LADDER, _LADDER]).astype(low.dtype)
    seeds = jnp.concatenate([fixed, around_mode, found.peaks, points])
    seeds = jnp.sort(jnp.clip(seeds, low, high))
    is_new = jnp.diff(seeds) > 0
    slots = jnp.where(is_new, jnp.cumsum(is_new, dtype=np.int32), size + 1)
    return jnp.full(size + 1, high).at[0].set(low).at[slots].set(seeds[1:], mode="drop")


def _halve_most_urgent(
    state: _Refinement, log_density: LogDensity, high: Array, shift: Array
) -> _Refinement:
    edges = state.edges
    size = len(edges) - 1
    batch = size // _BATCH_SHARE
    urgency, chosen = top_k(_urgency(Subdivision(edges, *state.measures)), batch)
    has_room = jnp.sum(edges < high) + jnp.arange(batch, dtype=np.int32) < size
    is_halved = (urgency > 0) & has_room

    a = edges[chosen]
    b = edges[chosen + 1]
    middle = midpoint(a, b)
    starts = jnp.concatenate([a, middle])
    ends = jnp.concatenate([middle, b])
    measures = _measure(log_density, starts, ends, shift)

    # Each piece moves up by the number of halvings before it. A slot past the end is dropped.
    halvings_before = jnp.sum(is_halved & (chosen < chosen[:, None]), 1, dtype=np.int32)
    lower_half = jnp.where(is_halved, chosen + halvings_before, size + 1)
    upper_half = lower_half + 1
    slots = jnp.arange(size + 1, dtype=np.int32)
    source = slots - jnp.sum(lower_half < slots[:, None], 1, dtype=np.int32)
    halves = jnp.concatenate([lower_half, upper_half])
    return _Refinement(
        rounds=state.rounds + 1,
        has_changed=is_halved.any(),
        edges=edges[source].at[upper_half].set(middle, mode="drop"),
        measures=state.measures[:, source[:-1]].at[:, halves].set(measures, mode="drop"),
    )


def _measure(log_density: LogDensity, a: Array, b: Array, shift: Array) -> Array:
    """The `measures` of the pieces from `a` to `b`."""
    pieces = Pieces.measure(a, b, log_density(nodes(a, b)), shift)
    inversion_error, mass_error = pieces.errors(a, b, log_density)
    inversion_error = jnp.minimum(inversion_error, 1e3)  # since infinity means "not looked at"

    # Rounding moves the nodes by a share of the width, and the log density by a share of itself.
    float_share = coarsest_spacing(a, b) / (b - a)
    node_noise = jnp.where(pieces.smooth, float_share / 4, 0)
    density_noise = np.finfo(a.dtype).eps * (2 + jnp.abs(pieces.peak) / 2)
    noise = jnp.where(can_halve(a, b), jnp.minimum(node_noise + density_noise, 0.25), 1)
    return jnp.stack([pieces.log_mass, inversion_error, mass_error, noise])


def _urgency(found: Subdivision) -> Array:
    """Positive for the pieces to halve, and greatest for those that matter most."""
    precision = Precision.of(found.edges.dtype)
    weights = jnp.exp(found.log_mass - jnp.nan_to_num(found.log_mass.max()))
    sums = jnp.cumsum(jnp.stack([weights, weights[::-1]]), 1)
    total = jnp.maximum(sums[0, -1], 1)  # which is 0 until some mass is found
    mass = weights / total
    tail = jnp.minimum(sums[0], sums[1, ::-1]) / total
    error = mass * (jnp.maximum(found.inversion_error, jnp.abs(found.mass_error)) - found.noise)

    # Draws would show an error above the tolerance, or above 1% of any tail that they can reach.
    # Each of these ratios is above 1 if the piece falls short.
    visible = error / jnp.clip(tail / 100, 1e-14, precision.tolerance)
    too_heavy = jnp.where(found.noise < 1, mass / _MOST_MASS, 0)
    coarse = jnp.maximum(visible, too_heavy)
    # What room is left goes to the relative accuracy of the tails.
    fine = jnp.where(tail > LEAST_TAIL / 100, error / precision.allowance(tail), 0)

    fine_urgency = jnp.log(jnp.maximum(fine, 1))
    urgency = jnp.where(coarse > 1, _VISIBLE_URGENCY + jnp.log(coarse), fine_urgency)
    return jnp.where(found.inversion_error == np.inf, np.inf, urgency).astype(np.float32)
