"""Slice sampling, along one direction at a time.

A move draws a height uniformly beneath the density, and then a point uniformly from the part of a
line where the density is above that height (Neal, "Slice sampling", 2003). This file chooses the
line and the first interval on it, and `_slice_search.py` finds the point. The directions and their
widths are the columns of a metric's factor, which `adaptation/_metric_adapter.py` learns.
"""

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
from jaxmc._tracing.programs.functions import call, closure_converted
from jaxmc.mcmc._positions import (
    as_numbers,
    as_scales,
    broadcast_to_column,
    columns,
    each_chain,
    from_columns,
)
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._metric_adapter import MetricAdapter
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel, broadcast_info
from jaxmc.mcmc.kernels._slice_search import (
    SliceInterval,
    fixed_interval,
    interval_to_step_out,
    search_slice,
)

_WIDTH = 4.0  # a choice, in standard deviations: a little more than a normal law's typical slice
_SLACK = 1e-3  # a choice: the share of its interval by which a solver's rounding may miss the point

_OUTSIDE_LIMITS = "`initial` must lie inside the `limits` of `Slice`. Move it, or widen the limits."


class _SliceLine(NamedTuple):
    """The points `origin + offset * direction`, and whether `interval` holds the current one."""

    origin: Array
    direction: Array
    interval: SliceInterval
    holds_current: Array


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
    _program: Function | None  # `_call_solve`, once `_prepare` has converted it
    _static = ("solve",)
    continuous = True

    def __init__(
        self,
        *,
        width: Tree = None,
        limits: tuple[Tree, Tree] | None = None,
        solve: Function | None = None,
    ) -> None:
        given = [option for option in (width, limits, solve) if option is not None]
        if len(given) > 1:
            raise TypeError(
                "`Slice` takes at most one of `width`, `limits` and `solve`, because each is a "
                "different way to find the slice. Keep one of them."
            )
        if solve is not None:
            check_callable("solve", solve)
        self.width = as_scales("width", width)
        self.limits = None if limits is None else _as_limits(limits)
        self.solve = solve
        self._program = None

    def init_tuning(self, position: Tree) -> MetricAdapter | None:
        if self._steps_out and self.width is None:
            return MetricAdapter.init(columns(position))
        return None

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        state, info = self._transition(stream, state, tuning, target)
        if tuning is None:
            return state, None, info

        def update() -> MetricAdapter:
            adapter, _ = tuning.update(warmup, columns(state.position), has_moved=info.accepted)
            return adapter

        return state, warmup.learn(tuning, update), info

    @property
    def _steps_out(self) -> bool:
        return self.limits is None and self.solve is None and self._program is None

    def _transition(
        self, stream: Bits, state: State, tuning: MetricAdapter | None, target: Target
    ) -> tuple[State, Info]:
        """A move along each axis in turn. A flag of the `Info` is set if any move set it."""

        def move(axis: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, flags = carry
            state, info = self._move_along(axis, stream.fork(axis), state, tuning, target)
            return state, jax.tree.map(jnp.logical_or, flags, info)

        size = len(columns(state.position))
        no_flags = broadcast_info(Info(accepted=False), stream)
        state, info = loops.fori_loop(0, size, move, (state, no_flags))
        return state, info._replace(gradients=0)

    def _move_along(
        self, axis: Array, stream: Bits, state: State, tuning: MetricAdapter | None, target: Target
    ) -> tuple[State, Info]:
        # The slice's height, as a share of the density at the current point.
        log_height = jnp.log(stream.fork("level").uniform(state.log_density.dtype))
        if self._steps_out:
            line = self._line_to_step_out(axis, stream, state, tuning)
        else:
            line = self._line_between_limits(axis, state, log_height, target)

        def position_at(offset: Array) -> Tree:
            return from_columns(line.origin + offset * line.direction, state.position)

        search = search_slice(
            stream,
            lambda offset: target.log_density(position_at(offset)),
            line.interval,
            log_density=state.log_density,
            log_height=log_height,
            steps_out=self._steps_out,
            is_active=line.holds_current,
        )
        # An interval without the current point cannot hold the whole slice, so that move fails.
        has_moved = search.is_found & line.holds_current
        found = State(position=position_at(search.offset), log_density=search.log_density)
        info = Info(accepted=has_moved, invalid=search.met_invalid, failed=~has_moved)
        return select(has_moved, found, state), info

    def _line_to_step_out(
        self, axis: Array, stream: Bits, state: State, tuning: MetricAdapter | None
    ) -> _SliceLine:
        """A line on which an offset counts widths from the current point."""
        x = columns(state.position)
        if tuning is None:
            width = broadcast_to_column("width", self.width, state.position)
            direction = _unit_vector(axis, x) * nan_if_invalid(width, POSITIVE.holds(width))
        else:
            direction = _WIDTH * tuning.metric.multiply(_unit_vector(axis, x))
        return _SliceLine(
            origin=x,
            direction=direction,
            interval=interval_to_step_out(stream, x.dtype),
            holds_current=jnp.array(True),
        )

    def _line_between_limits(
        self, axis: Array, state: State, log_height: Array, target: Target
    ) -> _SliceLine:
        """A line on which an offset is the coordinate itself."""
        x = columns(state.position)
        if self.limits is None:
            ends = self._solve_each(state, log_height, target)
        else:
            ends = [broadcast_to_column("limits", end, state.position)[axis] for end in self.limits]
        low, high = (jnp.broadcast_to(end, log_height.shape).astype(x.dtype) for end in ends)
        slack = _SLACK * (high - low)
        direction = _unit_vector(axis, x)
        return _SliceLine(
            origin=x * (1 - direction),
            direction=direction,
            interval=fixed_interval(low, high),
            holds_current=(low - slack <= x[axis]) & (x[axis] <= high + slack),
        )

    def _solve_each(self, state: State, log_height: Array, target: Target) -> list[Array]:
        """The ends of each chain's slice, from the user's `solve`."""
        size = len(columns(state.position))
        if size > 1:
            raise ValueError(
                f"`solve` works only for a position of one number, but this one has {size}. Give "
                "each number a `Slice` of its own in `mc.mcmc.Gibbs`."
            )

        def solve_one(position: Tree, given: Tree, log_height: Array) -> list[Array]:
            values = target.user_position(position, given)
            # A slice of a tempered density is a deeper slice of the user's own.
            level = target.user_log_density(values) + log_height / target.power
            return self._call_solve(level, values, target.args)

        return each_chain(solve_one)(state.position, target.given, log_height)

    def _call_solve(self, level: Array, position: Tree, args: tuple[Any, ...]) -> list[Array]:
        if self._program is not None:
            return self._program(level, position)
        assert self.solve is not None
        ends = call("solve", self.solve, {"level": level, "position": position}, args)
        return [jnp.reshape(end, ()) for end in ends]

    def _unconstrained_entries(self, position: Tree) -> Tree:
        # `limits` and `solve` speak of the user's own coordinates.
        return jax.tree.map(lambda _: self._steps_out, position)

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        if self.solve is None:
            return self
        if target.reference is not None:
            raise ValueError(
                "`solve` gives the slices of `log_density`, and not those of the laws on the way "
                "to it. In `smc`, use `Slice()` without `solve`."
            )
        if Elements.of(part).size > 1:
            return self  # which `_solve_each` refuses
        level = jax.eval_shape(target.log_density_of_one, part, target.given)
        program = closure_converted(self._call_solve, (level, position), target.args)
        return replace(self, solve=None, _program=program)

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        if self.limits is None:
            return {}
        x = columns(state.position)
        low, high = (broadcast_to_column("limits", end, state.position) for end in self.limits)
        return {_OUTSIDE_LIMITS: ((x < low) | (x > high)).any(0)}

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        if tuning is None:
            return {}
        return tuning.metric.describe()


def _unit_vector(axis: Array, like: Array) -> Array:
    return (jnp.arange(len(like)) == axis).astype(like.dtype)[:, None]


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
