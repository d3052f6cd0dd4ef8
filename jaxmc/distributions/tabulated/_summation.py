"""Cutting a range of integers into blocks, and summing a formula's probabilities over each.

Near a centre each value is a block. Further out a block's length is a fixed share of its distance,
so a smooth formula varies little across it, and four of its values give its sum.
"""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.status import Check, resolution_check
from jaxmc.distributions.tabulated._atoms import Atoms, Blocks, farthest_integer
from jaxmc.distributions.tabulated._cells import Cells
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._floats import Precision
from jaxmc.distributions.tabulated._numerical import (
    INACCURATE,
    MOST_MASS_BEYOND,
    NO_MASS,
    TableVerdict,
)

Integers = TypeVar("Integers", Array, np.ndarray)

# The rows of `summation_nodes`.
_ENDS = slice(0, 2)
_MIDDLE = slice(2, 4)

# Choices. A NaN is taken for a formula's overflow if it lies twice as far out as any block with
# this mass, and some way more.
_NEGLIGIBLE_MASS = 1e-14
_NAN_MARGIN = 32

_INVALID_ENDS = "`low` and `high` must be whole numbers, in order."
_NAN = (
    "The log probability is NaN or +inf at k = {}. Give the support as `low` and `high`, or "
    "return -inf outside it."
)
_TAIL = (
    "The probabilities have no finite sum, or their tail is too heavy for the integer type. Check "
    "that they are logarithms, and give any ends as `low` and `high`."
)


def single_edges(low: Integers, count: int) -> Integers:
    """The edges of `count` blocks of one value each.

    Edges are where each block starts, and then one past the last.
    """
    return low + low.__array_namespace__().arange(count + 1, dtype=low.dtype)


def widening_edges(centre: Integers, low: Integers, high: Integers, fineness: int) -> Integers:
    """The edges of blocks that lie about `fineness` times their own length from `centre`.

    Their number is fixed, so those past `low` or `high` are empty.
    """
    xp = low.__array_namespace__()
    distances = _distances(fineness, farthest_integer()).astype(low.dtype)
    below = centre - xp.minimum(distances[:0:-1], centre - low)
    above = centre + xp.minimum(distances, high + 1 - centre)
    return xp.concatenate([below, above])


@functools.cache
def _distances(fineness: int, farthest: int) -> np.ndarray:
    """0, 1, 2 and so on, and then steps that grow in proportion, to span the widest support."""
    steps = np.ceil(np.log(farthest / fineness) / np.log1p(1 / fineness))
    far = 2 * fineness * (1 + 1 / fineness) ** np.arange(max(steps, 0) + 1)
    return np.concatenate([np.arange(2 * fineness), np.minimum(far, 2 * farthest + 1).astype(int)])


def summation_nodes(edges: Integers) -> Integers:
    """Each block's first and last value, and its two middle ones, which may be one: [4, block]."""
    xp = edges.__array_namespace__()
    first = xp.minimum(edges[:-1], edges[-1] - 1)  # an empty block must stay within the support
    span = xp.maximum(edges[1:] - 1 - first, 0)
    return first + xp.stack([xp.zeros_like(span), span, span // 2, (span + 1) // 2])


def sum_blocks(
    edges: Array, centre: Array, values: Array, *, curve: Curve | None, valid_ends: Array | bool
) -> Atoms:
    """The law of blocks whose `summation_nodes` have the log probabilities `values`."""
    dtype = values.dtype
    length = jnp.diff(edges)
    is_broken = (~(values < np.inf) & (length > 0)).any(0)
    values = jnp.where((values < np.inf) & (length > 0), values, -np.inf)
    top = lax.stop_gradient(jnp.nan_to_num(values.max()))
    weights = jnp.exp(values - top)
    cells, log_total = Cells.from_masses(_simpson_sums(weights, length))

    mass = lax.stop_gradient(cells.mass)
    mass_per_weight = lax.stop_gradient(length.astype(dtype) * jnp.exp(-log_total))
    error = _error_of_even_blocks(mass, lax.stop_gradient(weights), mass_per_weight)
    outer_edges = edges[np.array([0, -1])]
    is_open = jnp.abs(outer_edges) >= farthest_integer()
    beyond = jnp.where(is_open.any(), _mass_beyond(edges, mass), 0)
    u_error = error + beyond + 4 * np.finfo(dtype).eps

    verdict = TableVerdict(
        u_error=u_error,
        refusals=(
            Check(valid_ends, _INVALID_ENDS),
            Check(~(beyond > MOST_MASS_BEYOND), _TAIL),
            _nan_check(is_broken, edges, centre, mass),
            Check(mass.sum() > 0, NO_MASS),
        ),
        cautions=(
            Check(u_error <= Precision.of(dtype).goal, INACCURATE, u_error),
            resolution_check(top),
        ),
    )
    outer_values = outer_edges - np.array([0, 1], edges.dtype)
    low, high = jnp.where(is_open, np.array([-np.inf, np.inf], dtype), outer_values)
    return Atoms(
        low=low,
        high=high,
        blocks=Blocks(first=edges[:-1], length=length, log_ends=values[_ENDS]),
        cells=cells,
        curve=curve,
        log_normalizer=top + log_total,
        verdict=verdict,
    )


def _simpson_sums(weights: Array, length: Array) -> Array:
    """Simpson's rule for sums: it is exact if the weights are quadratic within each block."""
    n = length.astype(weights.dtype)
    at_ends = weights[_ENDS].mean(0)
    at_middle = weights[_MIDDLE].mean(0)
    # The share of the ends compares mean squared distances from the block's centre, in half steps:
    # (n² - 1) / 3 for all the values, (n - 1)² for the ends, and 0 or 1 for the middle.
    middle_square = 1 - length % 2
    share_of_ends = ((n**2 - 1) / 3 - middle_square) / ((n - 1) ** 2 - middle_square)
    share_of_ends = jnp.where(length > 2, share_of_ends, 1)
    return n * (at_middle + share_of_ends * (at_ends - at_middle))


def _error_of_even_blocks(mass: Array, weights: Array, mass_per_weight: Array) -> Array:
    """The u-error of taking a block's values as equally likely, and that of the sums."""
    # If the weights are linear, the CDF is furthest off at the middle, by an eighth of their range.
    within_block = jnp.max(mass_per_weight * jnp.ptp(weights, axis=0)) / 8
    # The midpoint rule is cruder than Simpson's, so their difference overstates its error.
    midpoint_mass = mass_per_weight * weights[_MIDDLE].mean(0)
    return within_block + jnp.sum(jnp.abs(mass - midpoint_mass)) / 2


def _mass_beyond(edges: Array, mass: Array) -> Array:
    """The mass past the farthest integer, if the last two octaves begin a geometric series."""
    distance = jnp.abs(edges[:-1]) / farthest_integer()
    last = jnp.sum(jnp.where((distance >= 0.5) & (distance < 1), mass, 0))
    before = jnp.sum(jnp.where((distance >= 0.25) & (distance < 0.5), mass, 0))
    return jnp.where(last > 0, last * last / jnp.maximum(before - last, 0), 0)


def _nan_check(is_broken: Array, edges: Array, centre: Array, mass: Array) -> Check:
    """Whether no block near the mass has NaN or +inf. It names the one nearest to the centre."""
    distance = jnp.abs(edges[:-1] - centre)
    extent = jnp.max(distance, where=mass > _NEGLIGIBLE_MASS, initial=0)
    is_near = distance // 2 <= extent + _NAN_MARGIN
    is_fault = is_broken & (is_near | ~(mass.sum() > 0))
    nearest = jnp.where(is_fault, distance, 2 * farthest_integer()).argmin()
    return Check(~is_fault.any(), _NAN, edges[nearest])
