"""Hamiltonian Monte Carlo, for many chains that share one trajectory length and one metric."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, as_count, nan_if_invalid, require
from jaxmc._core.elements import Elements
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal
from jaxmc.mcmc._positions import as_scales, columns, from_columns, named_entries, require_floats
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.adaptation._dynamics import Dynamics, Launch
from jaxmc.mcmc.adaptation._modes import flung, is_scouting, scout_correction
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target

_DIVERGENCE = 1000.0  # an energy error that no stable trajectory makes
_DENSE_LIMIT = 8192  # dimensions, at which warm-up takes gigabytes, and tens of minutes on a CPU
_BLOCK = 4  # leapfrog steps that an accelerator takes for one look at their count
_SHARE = Constraint("greater than 0 and less than 1", lambda x: (x > 0) & (x < 1))


class _Phase(NamedTuple):
    """A point of a trajectory. `error` is its energy error, or the last one inside the support."""

    state: State
    momentum: Array
    error: Array


class HMC(Kernel):
    """Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011), the default kernel.

    Every chain takes the same number of leapfrog steps, so none waits for another. That number
    is drawn afresh for each trajectory. Warm-up pools all chains to learn a metric, a step size
    small enough to avoid divergences, and a trajectory that spans the widest direction. A few
    of its trajectories search for distant modes, so that the chains disagree if there is one.

    Args:
        step_size: fixes the size of a leapfrog step, and keeps the identity metric.
        steps: fixes the greatest number of leapfrog steps. Each trajectory takes between a
            quarter of it and all.
        dense: True forces a dense metric, up to 8,192 dimensions, and False a diagonal one. The
            default is dense up to 200, and then diagonal with a correction of rank 16.
        acceptance: the share of trajectories that warm-up tunes the step size to accept. By
            default it is 0.85, and rises towards 0.985 for as long as trajectories diverge.

    >>> kernel, log_density = mc.mcmc.HMC(step_size=0.01, steps=100), lambda x: -x @ x / 2
    >>> state, info = kernel.step(key, kernel.init([1.0, 2.0], log_density), log_density)
    >>> print(info.accepted, info.divergent)
    True False
    """

    step_size: Array | None
    steps: int | None
    dense: bool | None
    acceptance: Array | None
    _static = ("dense",)
    _spelling = "HMC step_size steps dense acceptance"
    continuous = True

    def __init__(
        self,
        *,
        step_size: Any = None,
        steps: int | None = None,
        dense: bool | None = None,
        acceptance: Any = None,
    ) -> None:
        self.step_size = as_scales("step_size", step_size)
        if step_size is not None and getattr(self.step_size, "shape", None) != ():
            raise ValueError(f"`step_size` must be one number; got {step_size!r}.")
        if not isinstance(dense, bool | None):
            raise TypeError(f"`dense` must be True, False or None; got {dense!r}.")
        self.steps = None if steps is None else as_count("steps", steps)
        require((self.steps or 1) <= 2**24, "steps", steps, "at most 2^24")
        self.dense = dense
        self.acceptance = None if acceptance is None else _SHARE.checked("acceptance", acceptance)
        if self.acceptance is not None and self.acceptance.ndim:
            raise ValueError(f"`acceptance` must be one number; got {acceptance!r}.")
        if acceptance is not None and step_size is not None:
            raise ValueError(
                "Warm-up reaches `acceptance` by tuning the step size, so it cannot be combined "
                f"with the fixed `step_size={step_size}`. Leave one of them out."
            )

    def init_batch(self, position: Tree, target: Target) -> State:
        require_floats(self, position)
        log_density, gradient = target.value_and_grad(position)
        return State(position, log_density, columns(gradient))

    def init_tuning(self, position: Tree) -> Dynamics:
        return Dynamics.of(columns(position), self.dense if self.step_size is None else False)

    def step_batch(
        self, stream: Bits, state: State, tuning: Dynamics, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        x, tuned = columns(state.position), self.step_size is None
        momentum = draw_normal(stream.elements((len(x),), leading=True), x.dtype)
        launch = Launch(momentum, *tuning.length(stream, warmup, self.step_size, self.steps))
        if self.acceptance is not None:
            launch = launch._replace(
                size=nan_if_invalid(launch.size, _SHARE.holds(self.acceptance))
            )
        scouting = tuned and is_scouting(warmup)
        launch = flung(scouting, stream, launch)

        end = self._trajectory(state, launch, tuning, target)
        divergent, final = end.error > _DIVERGENCE, _kinetic(end.momentum)
        initial = _kinetic(launch.momentum)
        correction = jnp.where(divergent, -jnp.inf, initial - final)
        if tuned:
            correction = scout_correction(warmup, state, end.state, tuning.metric, correction)
        state, info = self.accept(stream, state, end.state, correction)
        info = info._replace(
            invalid=info.invalid & ~divergent,
            divergent=divergent,
            energy=jnp.where(info.accepted, final, initial) - state.log_density,
            gradients=launch.steps,
        )

        def update() -> Dynamics:
            outside = ~jnp.isfinite(end.state.log_density + final) & ~divergent
            return tuning.learned(warmup, state, info, end.error, outside, self.acceptance)

        return state, warmup.learn(tuning, update, unless=scouting) if tuned else tuning, info

    def _trajectory(self, state: State, launch: Launch, tuning: Dynamics, target: Target) -> _Phase:
        """The end of the leapfrog steps, in which the momentum runs half a step ahead."""
        size, metric, kinetic = launch.size, tuning.metric, _kinetic(launch.momentum)

        def kick(state: State) -> Array:
            return size / 2 * metric.pull(state.memory)

        def leapfrog(point: _Phase) -> _Phase:
            x = columns(point.state.position) + size * metric.colour(point.momentum)
            new = self.init_batch(from_columns(x, state.position), target)
            half, fall = kick(new), state.log_density - new.log_density
            error = fall + (_kinetic(point.momentum + half) - kinetic)
            # Leaving the support is no fault of the step size, and a divergence stays one.
            settled = ~jnp.isfinite(new.log_density) | (point.error > _DIVERGENCE)
            error = jnp.where(settled, point.error, jnp.fmin(error, jnp.inf).astype(x.dtype))
            return _Phase(new, launch.damping * (point.momentum + 2 * half), error)

        start = _Phase(state, launch.momentum + kick(state), jnp.zeros_like(kinetic))
        end = _repeated(leapfrog, launch.steps, start)
        return end._replace(momentum=end.momentum - kick(end.state))

    def _described(self, tuning: Dynamics) -> dict[str, Any]:
        steps, size = tuning.longest(1.0, self.step_size, self.steps)
        found = {"step_size": size, "steps": jnp.ceil(steps), **tuning.metric.described()}
        return found | ({"acceptance": 1 - tuning.rejected} if self.step_size is None else {})

    def _log_width(self, state: State) -> Array:
        return -jnp.sum(jnp.log(abs(state.memory) + jnp.finfo(state.memory.dtype).tiny), 0)

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        size, dtype = Elements.of(part).size, Elements.of(part).dtype
        if self.dense and self.step_size is None and size > _DENSE_LIMIT:
            raise ValueError(
                f"`dense=True` works in at most {_DENSE_LIMIT:,} dimensions, but the position has "
                f"{size:,}. Its metric would take {4 * size**2 * dtype.itemsize / 1e9:,.1f} GB. "
                "Leave `dense` out, or give the correlated entries a block of their own in "
                "`mc.mcmc.Gibbs`."
            )
        return self

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        gradients = named_entries(from_columns(state.memory, state.position))
        return {
            f"The gradient of `log_density` with respect to {name} is not finite at or around "
            "`initial`. Look for a `jnp.where` whose unused branch is NaN, or use "
            "`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need no gradient.": (
                ~jnp.isfinite(columns(x)).all(0)
            )
            for name, x in gradients.items()
        }


def _repeated(step: Callable[[_Phase], _Phase], count: Array, point: _Phase) -> _Phase:
    """An accelerator waits for the host at each turn of a loop whose length is not known."""

    def times(count: Any, step: Callable[[_Phase], _Phase], point: _Phase) -> _Phase:
        return loops.fori_loop(0, count, lambda _, x: step(x), point)

    if not hardware().waits_for_host:
        return times(count, step, point)
    point = times(count // _BLOCK, lambda x: times(_BLOCK, step, x), point)
    return times(count % _BLOCK, step, point)


def _kinetic(momentum: Array) -> Array:
    return jnp.sum(momentum**2 / 2, axis=0)  # halving the sum would cost a GPU a kernel
