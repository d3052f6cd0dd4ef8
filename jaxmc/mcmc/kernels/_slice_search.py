"""Finding a uniform point of a slice, along one line for each chain.

Points on the line are named by their offsets. With stepping out, an interval around the current
point grows a width at a time until both ends are outside the slice. Points are then drawn from it,
and each one that is outside the slice becomes a new end (Neal, "Slice sampling", 2003, section 4).
Without stepping out, points are drawn from a fixed interval until one is in the slice.

All chains share one loop, which evaluates the density once in each turn. In that turn a chain
tries its left end, its right end or an inner point, according to how far it has come.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select

# These caps are choices. The first is Neal's m, which limits a move and leaves it exact.
_MOST_WIDTHS = 32
_MOST_SHRINKS = 200  # enough to shrink an interval far below the spacing of floats
_MOST_REJECTIONS = 10_000  # enough for a slice that fills a thousandth of its interval


class SliceInterval(NamedTuple):
    """Offsets along a line, and the numbers of widths by which each end may still step out."""

    low: Array
    high: Array
    left_budget: Array
    right_budget: Array


class SliceSearch(NamedTuple):
    """Each chain's interval, and the last `offset` that it tried, with its `log_density`."""

    interval: SliceInterval
    offset: Array
    log_density: Array
    is_found: Array
    met_invalid: Array


def interval_to_step_out(stream: Bits, dtype: jnp.dtype) -> SliceInterval:
    """An interval of width 1, placed at random around the current point at offset 0."""
    low = -stream.fork("place").uniform(dtype)
    # A budget that is split at random keeps the move reversible when it runs out.
    word, _ = stream.fork("budget").words()
    left_budget = (word % _MOST_WIDTHS).astype(jnp.int32)
    right_budget = _MOST_WIDTHS - 1 - left_budget
    return SliceInterval(low=low, high=low + 1, left_budget=left_budget, right_budget=right_budget)


def fixed_interval(low: Array, high: Array) -> SliceInterval:
    no_budget = jnp.zeros(low.shape, jnp.int32)
    return SliceInterval(low=low, high=high, left_budget=no_budget, right_budget=no_budget)


def search_slice(
    stream: Bits,
    log_density_at: Callable[[Array], Array],
    interval: SliceInterval,
    *,
    log_density: Array,
    log_height: Array,
    steps_out: bool,
    is_active: Array,
) -> SliceSearch:
    """Look for an offset whose log density is above `log_density + log_height`.

    The loop does not wait for a chain unless it `is_active`.
    """
    most_turns = _MOST_WIDTHS + _MOST_SHRINKS if steps_out else _MOST_REJECTIONS

    def is_unfinished(carry: tuple[Array, SliceSearch]) -> Array:
        turn, search = carry
        return (turn < most_turns) & jnp.any(is_active & ~search.is_found)

    def try_one_point(carry: tuple[Array, SliceSearch]) -> tuple[Array, SliceSearch]:
        turn, search = carry
        offset = _next_offset(stream.fork("point").fork(turn), search.interval)
        tried_density = log_density_at(offset)
        # The height is kept apart from the log density, in which it could be lost to rounding.
        rise = tried_density - log_density
        is_valid = rise < jnp.inf
        is_in_slice = (rise > log_height) & is_valid

        tried = search._replace(
            offset=offset, log_density=tried_density, met_invalid=search.met_invalid | ~is_valid
        )
        if steps_out:
            tried = _step_out_or_shrink(tried, is_in_slice)
        else:
            tried = tried._replace(is_found=is_in_slice)
        return turn + 1, select(search.is_found, search, tried)

    no_chain = jnp.zeros(stream.shape, bool)
    start = SliceSearch(
        interval=interval,
        offset=interval.low,
        log_density=log_density,
        is_found=no_chain,
        met_invalid=no_chain,
    )
    _, search = loops.while_loop(is_unfinished, try_one_point, (jnp.int32(0), start))
    return search


def _next_offset(stream: Bits, interval: SliceInterval) -> Array:
    """The left end while it may step out, then the right end, and then a uniform inner point."""
    uniform = stream.uniform(interval.low.dtype)
    offset = interval.low + uniform * (interval.high - interval.low)
    offset = jnp.where(interval.right_budget > 0, interval.high, offset)
    return jnp.where(interval.left_budget > 0, interval.low, offset)


def _step_out_or_shrink(search: SliceSearch, is_in_slice: Array) -> SliceSearch:
    """The search after the point from `_next_offset` has been tried."""
    interval = search.interval
    # An end that is in the slice moves out by one width. One that is not has finished.
    widths = is_in_slice.astype(interval.low.dtype)
    wider_left = interval._replace(
        low=interval.low - widths,
        left_budget=jnp.where(is_in_slice, interval.left_budget - 1, 0),
    )
    wider_right = interval._replace(
        high=interval.high + widths,
        right_budget=jnp.where(is_in_slice, interval.right_budget - 1, 0),
    )
    # An inner point replaces the end on its own side, so the current point stays inside.
    is_left = search.offset < 0
    shrunk = interval._replace(
        low=jnp.where(is_left, search.offset, interval.low),
        high=jnp.where(is_left, interval.high, search.offset),
    )

    result = search._replace(interval=shrunk, is_found=is_in_slice)
    result = select(interval.right_budget > 0, search._replace(interval=wider_right), result)
    return select(interval.left_budget > 0, search._replace(interval=wider_left), result)
