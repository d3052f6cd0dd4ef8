"""Hamiltonian Monte Carlo, for many chains that share one trajectory length and one metric."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, as_count, poison
from jaxmc._core.pytree import select
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal
from jaxmc.mcmc._kernel import ContinuousKernel, Info, State, metropolis_hastings
from jaxmc.mcmc._metric import Metric
from jaxmc.mcmc._positions import as_scales, flatten, unflatten
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Dial, Warmup, learn

_DIVERGENCE = 1000.0  # an energy error that no stable trajectory makes
_MOST_STEPS = 512
# The step size aims at a share of rejections. Divergences are too rare to steer by, so each one
# that occurs once the metric has settled cuts that share.
_MOST_REJECTED = 0.15
_LEAST_REJECTED = 0.015
_CUT = 0.6
_SETTLED = 0.35
_WALL_SHARE = 0.3  # of trajectories may end outside the support before they are shortened
# A standard normal turns through this angle at most, and a quarter of it at least. Successive
# draws of it are then uncorrelated, and their squares nearly so.
_LONGEST_TURN = 0.85 * math.pi

# At these shares of warm-up each chain is flung far away, and slowed by friction until it rests.
_SCOUTS = (0.78, 0.82, 0.86, 0.9)
_SCOUT_SPEEDS = (5.0, 500.0)
_SCOUT_TIME = 20.0
_FRICTION = 0.7


class _Tuning(NamedTuple):
    """`reach` shortens trajectories that leave the support. `rejected` is the share aimed at."""

    step_size: Dial
    reach: Dial
    rejected: Array
    metric: Metric


class _Point(NamedTuple):
    """A point of a trajectory. `error` is its energy error, or the last one inside the support."""

    state: State
    momentum: Array
    error: Array


class HMC(ContinuousKernel):
    """Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011), the default kernel.

    Every chain takes the same number of leapfrog steps, so none waits for another. That number
    is drawn afresh for each trajectory. Warm-up pools all chains to learn a metric, a step size
    small enough to avoid divergences, and a trajectory that spans the widest direction. A few
    of its trajectories search for distant modes, so that the chains disagree if there is one.

    `step_size` fixes the step and keeps the identity metric. `steps` fixes the greatest number
    of leapfrog steps; each trajectory takes between a quarter of it and all. `dense` forces a
    dense or a diagonal metric, where the default is dense up to 200 dimensions.

    >>> kernel, log_density = mc.mcmc.HMC(step_size=0.01, steps=100), lambda x: -x @ x / 2
    >>> state, info = kernel.step(key, kernel.init([1.0, 2.0], log_density), log_density)
    >>> print(info.accepted, info.divergent)
    True False
    """

    step_size: Array | None
    steps: int | None
    dense: bool | None
    _static = ("dense",)

    def __init__(
        self, *, step_size: Any = None, steps: int | None = None, dense: bool | None = None
    ) -> None:
        self.step_size = as_scales("step_size", step_size)
        if step_size is not None and getattr(self.step_size, "shape", None) != ():
            raise ValueError(f"`step_size` must be one number; got {step_size!r}.")
        if not isinstance(dense, bool | None):
            raise TypeError(f"`dense` must be True, False or None; got {dense!r}.")
        self.steps = None if steps is None else as_count("steps", steps)
        self.dense = dense

    def _init(self, position: Tree, target: Target) -> State:
        self._require_floats(position)
        try:
            log_density, gradient = target.with_gradient(position)
        except (ValueError, TypeError, NotImplementedError) as error:
            jax.eval_shape(target.log_density, position)  # the fault may be in the density itself
            raise TypeError(
                "HMC needs the gradient of `log_density`, which JAX cannot take. Use "
                f"`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need none. ({error})"
            ) from error
        return State(position, log_density, flatten(gradient))

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        message = (
            "The gradient of `log_density` is not finite at or around `initial`. Look for a "
            "`jnp.where` whose unused branch is NaN, or use `kernel=mc.mcmc.RandomWalk()` or "
            "`mc.mcmc.Slice()`, which need no gradient."
        )
        return {message: ~jnp.isfinite(state.memory).all(0)}

    def _tuning(self, position: Tree) -> _Tuning:
        x = flatten(position)
        fixed = self.step_size is not None
        metric = Metric.unit(x, dense=False if fixed else self.dense, gradients=True)
        return _Tuning(
            _step_for_normal(x), Dial.at(1, x.dtype), jnp.array(_MOST_REJECTED, x.dtype), metric
        )

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        x, metric = flatten(state.position), tuning.metric
        scouts = warmup is not None and self.step_size is None and warmup.reaches(_SCOUTS)
        steps, size = self._trajectory(bits, tuning, warmup)
        momentum = draw_normal(bits.elements((len(x),), leading=True), x.dtype)
        if scouts is not False:
            steps = jnp.where(scouts, jnp.fmin(_SCOUT_TIME / size, _MOST_STEPS), steps).astype(int)
            momentum *= jnp.where(scouts, _scout_speeds(bits).astype(x.dtype), 1)
        damping = jnp.where(scouts, 1 - _FRICTION * size / 2, 1) ** 2
        kinetic = _kinetic(momentum)

        def leapfrog(_: Array, point: _Point) -> _Point:
            # The momentum runs half a step ahead of the position.
            x = flatten(point.state.position) + size * metric.colour(point.momentum)
            new = self._init(unflatten(x, state.position), target)
            kick = size / 2 * metric.pull(new.memory)
            error = (state.log_density - new.log_density) + (
                _kinetic(point.momentum + kick) - kinetic
            )
            # Leaving the support is no fault of the step size, and a divergence stays one.
            settled = ~jnp.isfinite(new.log_density) | (point.error > _DIVERGENCE)
            error = jnp.where(settled, point.error, jnp.fmin(error, jnp.inf).astype(x.dtype))
            return _Point(new, damping * (point.momentum + 2 * kick), error)

        start = _Point(state, momentum + size / 2 * metric.pull(state.memory), jnp.zeros_like(x[0]))
        end = loops.fori_loop(0, steps, leapfrog, start)
        divergent = end.error > _DIVERGENCE
        final = _kinetic(end.momentum - size / 2 * metric.pull(end.state.memory))
        correction = jnp.where(divergent, -jnp.inf, kinetic - final)
        if scouts is not False:
            found = functools.partial(_at_another_mode, state, end.state, metric)
            correction = loops.cond(scouts, found, lambda: correction)
        state, info = metropolis_hastings(bits, state, end.state, correction)
        info = info._replace(invalid=info.invalid & ~divergent, divergent=divergent)
        if self.step_size is not None:
            return state, tuning, info

        def update(warmup: Warmup) -> _Tuning:
            outside = ~jnp.isfinite(end.state.log_density + final) & ~divergent
            rejected, walls, diverged = warmup.mean(
                jnp.stack([-jnp.expm1(-jnp.maximum(end.error, 0)), outside, divergent])
            )
            settled = warmup.progress > _SETTLED
            aim = tuning.rejected * _CUT ** (settled * jnp.minimum(16 * diverged, 1))
            aim = jnp.maximum(aim, _LEAST_REJECTED)
            room = jnp.maximum(_MOST_REJECTED * (1 - rejected / aim), -1)
            learned = (
                tuning.step_size.turned(room, most=2),
                tuning.reach.turned(_WALL_SHARE - walls, most=1),
            )
            new, changed = metric.learned(
                warmup, info.accepted, flatten(state.position), state.memory
            )
            fresh = _step_for_normal(x), Dial.at(1, x.dtype)
            step_size, reach = select(changed & ~settled, fresh, learned)
            return _Tuning(step_size, reach, aim, new)

        return state, learn(warmup, tuning, update, unless=scouts), info

    def _trajectory(
        self, bits: Bits, tuning: _Tuning, warmup: Warmup | None
    ) -> tuple[Array, Array]:
        """The number of leapfrog steps, which all chains share, and their size."""
        size = tuning.step_size.value
        share = 0.25 + 0.75 * bits.at(0).fork("length").uniform(size.dtype)
        if self.step_size is not None:
            size = poison(self.step_size, POSITIVE.holds(self.step_size)).astype(size.dtype)
        else:
            size *= jnp.where(self.steps is None, 1, tuning.reach.value)
        if self.steps is None:
            length = _LONGEST_TURN * tuning.reach.value * jnp.sqrt(tuning.metric.variance)
            # Long trajectories are wasted until the metric is roughly right.
            most = (
                _MOST_STEPS if warmup is None else 4 * 2 ** (20 * jnp.minimum(warmup.progress, 1))
            )
            longest = jnp.fmin(length / size, jnp.minimum(most, _MOST_STEPS))
        else:
            longest = jnp.asarray(self.steps, size.dtype)
        steps = jnp.ceil(share * longest)
        if self.step_size is None:
            size *= share * longest / steps
        return steps.astype(jnp.int32), size.astype(share.dtype)


def _scout_speeds(bits: Bits) -> Array:
    """Spread evenly over the logs of their range, by the golden ratio times the chain's number."""
    least, most = _SCOUT_SPEEDS
    return least * (most / least) ** ((bits.draw * jnp.uint32(0x9E3779B9)) * 2.0**-32)


def _at_another_mode(start: State, end: State, metric: Metric) -> Array:
    """A correction that accepts a scout only if it rests far away, on a peak that is not minor.

    This breaks detailed balance, which warm-up does not need.
    """
    shift = metric.whiten(flatten(end.position) - flatten(start.position))
    far = jnp.sum(shift**2, axis=0) > (36 + 2 * len(shift)) * metric.variance
    # A normal law's peak is half the dimension above its typical log density.
    high = end.log_density - start.log_density > len(shift) / 2 - 3
    return jnp.where(far & high, 100.0, -jnp.inf).astype(shift.dtype)


def _kinetic(momentum: Array) -> Array:
    return jnp.sum(momentum**2, axis=0) / 2


def _step_for_normal(x: Array) -> Dial:
    return Dial.at(len(x) ** -0.25, x.dtype)
