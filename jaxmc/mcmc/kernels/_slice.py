"""Slice sampling, along one direction at a time."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, POSITIVE, check_callable, nan_if_invalid, require
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import replace, select
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import call, closure_converted
from jaxmc.mcmc._positions import as_numbers, as_scales, columns, each_chain, from_columns, spread
from jaxmc.mcmc.adaptation import Metric, Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target, per_chain

_WIDTH = 4.0  # standard deviations
_MOST_WIDTHS = 32
_MOST_SHRINKS = 200
_MOST_REJECTIONS = 10_000


class _Bracket(NamedTuple):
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


class Slice(Kernel):
    """Slice sampling (Neal, 2003), which needs no gradient and rejects no move.

    Draw a level uniformly beneath the density, then a point uniformly from the *slice* where the
    density is above that level. One step does so along each axis in turn.

    By default, an interval steps out until it spans the slice, and then shrinks, while warm-up
    learns the target's principal axes and their widths. Give at most one of the options.

    Args:
        width: a number, or a pytree like the position, that fixes the widths of the coordinates.
        limits: finite `(low, high)`, between which points are drawn until one is in the slice.
            The target is restricted to them.
        solve: a function `(level, position, *args)` that gives the `(low, high)` of a scalar
            between which `log_density` is at least `level`. In a Gibbs block, `position` holds
            every block. A wider interval also serves; a narrower one gives the wrong law and may
            go unnoticed.

    >>> def solve(level, x):
    ...     return -jnp.sqrt(-2 * level), jnp.sqrt(-2 * level)
    >>> chains = mc.mcmc.sample(key, lambda x: -x**2 / 2, 0.0, kernel=mc.mcmc.Slice(solve=solve))
    >>> print(f"{chains.draws.std():.1f}")
    1.0
    """

    width: Tree
    limits: tuple[Tree, Tree] | None
    solve: Function | None
    _solve: Function | None
    _static = ("solve",)
    _spelling = "Slice width limits solve"
    continuous = True

    def __init__(
        self,
        *,
        width: Tree = None,
        limits: tuple[Tree, Tree] | None = None,
        solve: Function | None = None,
    ) -> None:
        if sum(option is not None for option in (width, limits, solve)) > 1:
            raise TypeError(
                "`Slice` takes at most one of `width`, `limits` and `solve`, because each is a "
                "different way to find the slice. Keep one of them."
            )
        if solve is not None:
            check_callable("solve", solve)
        self.width, self.solve, self._solve = as_scales("width", width), solve, None
        self.limits = None if limits is None else _as_limits(limits)

    @property
    def _steps_out(self) -> bool:
        return self.limits is None and self.solve is None and self._solve is None

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        if self.solve is not None and target.reference is not None:
            raise ValueError(
                "`solve` gives the slices of `log_density`, and not those of the laws on the way "
                "to it. In `smc`, use `Slice()` without `solve`."
            )
        if self.solve is None or Elements.of(part).size > 1:
            return self
        inputs = jax.eval_shape(target.at, part, target.given), position
        return replace(
            self, solve=None, _solve=closure_converted(self._solved, inputs, target.args)
        )

    def _solved(self, level: Array, position: Tree, args: tuple[Any, ...]) -> list[Array]:
        assert self.solve is not None
        ends = call("solve", self.solve, {"level": level, "position": position}, args)
        return [jnp.reshape(end, ()) for end in ends]

    def _frees(self, position: Tree) -> Tree:
        return jax.tree.map(lambda _: self._steps_out, position)

    def init_tuning(self, position: Tree) -> Metric | None:
        return Metric.unit(columns(position)) if self._steps_out and self.width is None else None

    def _described(self, tuning: Tree) -> dict[str, Any]:
        return {} if tuning is None else tuning.described()

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        if self.limits is None:
            return {}
        x = columns(state.position)
        low, high = (spread("limits", end, state.position) for end in self.limits)
        outside = ((x < low) | (x > high)).any(0)
        message = "`initial` must lie inside the `limits` of `Slice`. Move it, or widen the limits."
        return {message: outside}

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        size = len(columns(state.position))
        if self.solve is not None and size > 1:
            raise ValueError(
                f"`solve` works only for a position of one number, but this one has {size}. Give "
                "each number a `Slice` of its own in `mc.mcmc.Gibbs`."
            )

        def along(axis: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, info = self._move(stream.fork(axis), carry[0], axis, tuning, target)
            return state, jax.tree.map(jnp.logical_or, carry[1], info)

        state, info = loops.fori_loop(0, size, along, (state, per_chain(Info(False), stream)))
        if tuning is not None:
            x, metric = columns(state.position), tuning
            tuning = warmup.learn(metric, lambda: metric.learned(warmup, info.accepted, x)[0])
        return state, tuning, info

    def _move(
        self, stream: Bits, state: State, axis: Array, metric: Metric | None, target: Target
    ) -> tuple[State, Info]:
        """Sample the slice along one axis."""
        x = columns(state.position)
        direction = (jnp.arange(len(x)) == axis).astype(x.dtype)[:, None]
        # Kept apart from the log density, in which it could be lost to rounding.
        depth = jnp.log(stream.fork("level").uniform(state.log_density.dtype))
        left = right = jnp.zeros(stream.shape, jnp.int32)
        if self._steps_out:
            if metric is None:
                width = spread("width", self.width, state.position)
                direction *= nan_if_invalid(width, POSITIVE.holds(width))
            else:
                direction = _WIDTH * metric.colour(direction)
            origin, low = x, -stream.fork("place").uniform(x.dtype)
            high = low + 1
            # A budget split at random keeps the move reversible when it runs out.
            left = (stream.fork("budget").words()[0] % _MOST_WIDTHS).astype(jnp.int32)
            right, inside = _MOST_WIDTHS - 1 - left, jnp.array(True)
        else:
            origin = x * (1 - direction)
            low, high = self._interval(state, axis, depth, target)
            slack = 1e-3 * (high - low)
            inside = (low - slack <= x[axis]) & (x[axis] <= high + slack)

        def placed(offset: Array) -> Tree:
            return from_columns(origin + offset * direction, state.position)

        def attempt(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
            tries, search = carry
            share = stream.fork("point").fork(tries).uniform(x.dtype)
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
        no = jnp.zeros(stream.shape, bool)
        _, search = loops.while_loop(
            lambda carry: (carry[0] < most) & jnp.any(inside & ~carry[1].found),
            attempt,
            (jnp.int32(0), _Bracket(low, high, left, right, low, state.log_density, no, no)),
        )
        moved = search.found & inside
        state = select(moved, State(placed(search.offset), search.log_density), state)
        return state, Info(moved, search.invalid, failed=~moved)

    def _interval(self, state: State, axis: Array, depth: Array, target: Target) -> list[Array]:
        """The limits of each chain's coordinate."""

        def solved(position: Tree, given: Tree, depth: Array) -> list[Array]:
            values = target.constrained(position, given)[0]
            inputs = target.as_written(values) + depth / target.power, values
            return self._solve(*inputs) if self._solve else self._solved(*inputs, target.args)

        if self.limits is None:
            ends = each_chain(solved)(state.position, target.given, depth)
        else:
            ends = [spread("limits", end, state.position)[axis] for end in self.limits]
        dtype = columns(state.position).dtype
        return [jnp.broadcast_to(end, depth.shape).astype(dtype) for end in ends]


def _resized(search: _Bracket, above: Array) -> _Bracket:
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


@allow_transfers_and_infs()
@standard_promotion()
def _as_limits(limits: Any) -> tuple[Tree, Tree]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"`limits` must be a pair (low, high); got {limits!r}.")
    low, high = (as_numbers("limits", end, FINITE) for end in limits)
    if Elements.of(low).structure == Elements.of(high).structure:
        for a, b in zip(jax.tree.leaves(low), jax.tree.leaves(high), strict=True):
            require(a < b, "limits", limits, "(low, high) with low < high")
    return low, high
