"""Slice sampling, along one direction at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, POSITIVE, check_callable, poison, require
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._tracing.functions import call
from jaxmc.mcmc._kernel import ContinuousKernel, Info, State, per_chain
from jaxmc.mcmc._metric import Metric
from jaxmc.mcmc._positions import (
    as_numbers,
    as_scales,
    each_chain,
    flatten,
    same_structure,
    spread,
    unflatten,
)
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup, learn

_WIDTH = 4.0  # standard deviations
_MOST_WIDTHS = 32
_MOST_SHRINKS = 200
_MOST_REJECTIONS = 10_000


class _Search(NamedTuple):
    """An interval of offsets along a line, and the last offset tried, with its log density.

    `left` and `right` count the widths by which each end may still step out.
    """

    low: Array
    high: Array
    left: Array
    right: Array
    offset: Array
    log_density: Array
    found: Array
    invalid: Array


class Slice(ContinuousKernel):
    """Slice sampling (Neal, 2003), which needs no gradient and rejects no move.

    Draw a level uniformly beneath the density, then a point uniformly from the *slice* where the
    density is above that level. One step does so along each axis in turn. To find the slice:

    - By default, an interval steps out until it spans the slice, and then shrinks. Warm-up
      learns the target's principal axes and their widths, unless `width` (a number, or a pytree
      like the position) fixes the widths of the coordinates.
    - With `limits=(low, high)`, points are drawn between these finite limits until one is in the
      slice. The target is restricted to them.
    - With `solve(level, position, *args) -> (low, high)`, you give the interval of a scalar on
      which `log_density` is at least `level`. In a Gibbs block, `position` holds every block.
      A wider interval also serves; a narrower one gives the wrong law and may go unnoticed.

    >>> def solve(level, x):
    ...     return -jnp.sqrt(-2 * level), jnp.sqrt(-2 * level)
    >>> chains = mc.mcmc.sample(key, lambda x: -x**2 / 2, 0.0, kernel=mc.mcmc.Slice(solve=solve))
    >>> print(f"{chains.draws.std():.1f}")
    1.0
    """

    width: Tree
    limits: tuple[Tree, Tree] | None
    solve: Callable[..., tuple[Any, Any]] | None
    _static = ("solve",)

    def __init__(
        self,
        *,
        width: Tree = None,
        limits: tuple[Tree, Tree] | None = None,
        solve: Callable[..., tuple[Any, Any]] | None = None,
    ) -> None:
        if sum(option is not None for option in (width, limits, solve)) > 1:
            raise TypeError("`Slice` takes at most one of `width`, `limits` and `solve`.")
        if solve is not None:
            check_callable("solve", solve)
        self.width, self.solve = as_scales("width", width), solve
        self.limits = None if limits is None else _as_limits(limits)

    @property
    def _steps_out(self) -> bool:
        return self.limits is None and self.solve is None

    def _frees(self, position: Tree) -> Tree:
        return jax.tree.map(lambda _: self._steps_out, position)

    def _tuning(self, position: Tree) -> Metric | None:
        return Metric.unit(flatten(position)) if self._steps_out and self.width is None else None

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        if self.limits is None:
            return {}
        x = flatten(state.position)
        low, high = (spread("limits", end, state.position) for end in self.limits)
        return {
            "`initial` must lie inside the `limits` of `Slice`.": ((x < low) | (x > high)).any(0)
        }

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        size = len(flatten(state.position))
        if self.solve is not None and size > 1:
            raise ValueError(
                f"`solve` serves a position of one number; got {size}. Give each number a `Slice` "
                "of its own in `mc.mcmc.Gibbs`."
            )

        def along(axis: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, info = self._move(bits.fork(axis), carry[0], axis, tuning, target)
            total = carry[1]
            return state, total._replace(
                accepted=total.accepted | info.accepted,
                invalid=total.invalid | info.invalid,
                failed=total.failed | info.failed,
            )

        state, info = loops.fori_loop(0, size, along, (state, per_chain(Info(False), bits)))  # type: ignore[arg-type]
        if tuning is None:
            return state, None, info
        x = flatten(state.position)
        return state, learn(warmup, tuning, lambda w: tuning.learned(w, info.accepted, x)[0]), info

    def _move(
        self, bits: Bits, state: State, axis: Array, metric: Metric | None, target: Target
    ) -> tuple[State, Info]:
        """Sample the slice along one axis."""
        x = flatten(state.position)
        direction = (jnp.arange(len(x)) == axis).astype(x.dtype)[:, None]
        # Kept apart from the log density, in which it could be lost to rounding.
        depth = jnp.log(bits.fork("level").uniform(state.log_density.dtype))
        left = right = jnp.zeros(bits.shape, jnp.int32)
        if self._steps_out:
            if metric is None:
                width = spread("width", self.width, state.position)
                direction *= poison(width, POSITIVE.holds(width))
            else:
                direction = _WIDTH * metric.colour(direction)
            origin, low = x, -bits.fork("place").uniform(x.dtype)
            high = low + 1
            # A budget split at random keeps the move reversible when it runs out.
            left = (bits.fork("budget").words()[0] % _MOST_WIDTHS).astype(jnp.int32)
            right, inside = _MOST_WIDTHS - 1 - left, jnp.array(True)
        else:
            origin = x * (1 - direction)
            low, high = self._interval(state, axis, depth, target)
            slack = 1e-3 * (high - low)
            inside = (low - slack <= x[axis]) & (x[axis] <= high + slack)

        def placed(offset: Array) -> Tree:
            return unflatten(origin + offset * direction, state.position)

        def attempt(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
            tries, search = carry
            share = bits.fork("point").fork(tries).uniform(x.dtype)
            offset = search.low + share * (search.high - search.low)
            offset = jnp.where(search.right > 0, search.high, offset)
            offset = jnp.where(search.left > 0, search.low, offset)
            density = target.log_density(placed(offset))
            rise = density - state.log_density
            tried = search._replace(
                offset=offset, log_density=density, invalid=search.invalid | ~(rise < jnp.inf)
            )
            above = (rise > depth) & (rise < jnp.inf)
            tried = _resized(tried, above) if self._steps_out else tried._replace(found=above)
            return tries + 1, select(search.found, search, tried)

        most = _MOST_WIDTHS + _MOST_SHRINKS if self._steps_out else _MOST_REJECTIONS
        no = jnp.zeros(bits.shape, bool)
        _, search = loops.while_loop(
            lambda carry: (carry[0] < most) & jnp.any(inside & ~carry[1].found),
            attempt,
            (jnp.int32(0), _Search(low, high, left, right, low, state.log_density, no, no)),
        )
        moved = search.found & inside
        state = select(moved, State(placed(search.offset), search.log_density), state)
        return state, Info(moved, search.invalid, failed=~moved)

    def _interval(self, state: State, axis: Array, depth: Array, target: Target) -> list[Array]:
        """The limits of each chain's coordinate."""

        def solved(position: Tree, given: Tree, depth: Array) -> list[Array]:
            assert self.solve is not None
            values = target.values(position, given)
            level = target.as_written(values) + depth / target.power
            ends = call("solve", self.solve, {"level": level, "position": values}, target.args)
            return [jnp.reshape(end, ()) for end in ends]

        if self.limits is None:
            ends = each_chain(solved)(state.position, target.given, depth)
        else:
            ends = [spread("limits", end, state.position)[axis] for end in self.limits]
        dtype = flatten(state.position).dtype
        return [jnp.broadcast_to(end, depth.shape).astype(dtype) for end in ends]


def _resized(search: _Search, above: Array) -> _Search:
    """The interval after a point was tried: first its left end, then its right, then its inside."""
    leftward = search._replace(low=search.low - above, left=jnp.where(above, search.left - 1, 0))
    rightward = search._replace(
        high=search.high + above, right=jnp.where(above, search.right - 1, 0)
    )
    shrunk = search._replace(
        low=jnp.where(search.offset < 0, search.offset, search.low),
        high=jnp.where(search.offset < 0, search.high, search.offset),
        found=above,
    )
    return select(search.left > 0, leftward, select(search.right > 0, rightward, shrunk))


def _as_limits(limits: Any) -> tuple[Tree, Tree]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"`limits` must be a pair (low, high); got {limits!r}.")
    low, high = map(functools.partial(as_numbers, "limits", rule=FINITE), limits)
    if same_structure(low, high):
        for a, b in zip(jax.tree.leaves(low), jax.tree.leaves(high), strict=True):
            require(a < b, "limits", limits, "(low, high) with low < high")
    return low, high
