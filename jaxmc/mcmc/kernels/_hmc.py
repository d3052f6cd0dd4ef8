"""Hamiltonian Monte Carlo, for many chains that share one trajectory length and one metric.

Each chain draws a momentum, follows Hamilton's equations for a while, and accepts where it ends
with a probability that depends on the error in its energy (Duane, Kennedy, Pendleton and Roweth,
"Hybrid Monte Carlo", 1987; Neal, "MCMC using Hamiltonian dynamics", 2011).

The integrator is in `mcmc/_leapfrog.py`, and the metric in `mcmc/_metrics.py`. Under
`mcmc/adaptation`, `_hmc_adapter.py` chooses the step size and the length, and `_mode_search.py`
turns a few steps of warm-up into searches.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._backend.memory import check_memory
from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, as_count, nan_if_invalid
from jaxmc._core.elements import Elements
from jaxmc._core.types import Tree
from jaxmc.mcmc._leapfrog import PhasePoint, TrajectoryParameters, integrate
from jaxmc.mcmc._metrics import Metric, kinetic_energy
from jaxmc.mcmc._positions import as_scales, columns, from_columns, named_entries, require_floats
from jaxmc.mcmc._state import Info, State, state_with_gradient
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._hmc_adapter import HMCAdapter
from jaxmc.mcmc.adaptation._mode_search import is_searching, search_correction, search_parameters
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel

_MOST_FIXED_STEPS = 2**24  # the count passes through a float32, which holds no more exactly
_DENSE_MATRICES = 4  # the factor, its inverse, and the scatter of positions and of gradients
_SHARE = Constraint("greater than 0 and less than 1", lambda x: (x > 0) & (x < 1))

AcceptRule = Callable[[Bits, State, State, Array], tuple[State, Info]]
"""`Kernel.accept`, or a rule that takes its place."""


def transition(
    stream: Bits,
    state: State,
    state_at: Callable[[Tree], State],
    metric: Metric,
    parameters: TrajectoryParameters,
    accept: AcceptRule,
) -> tuple[State, Info, PhasePoint]:
    """One move of every chain, and the end of the trajectory that it proposed."""
    momentum = metric.draw_standard_normal(stream) * parameters.momentum_scale
    proposal = integrate(state_at, metric, state, momentum, parameters)

    # The test adds the change in log density to this, which gives minus the change in energy.
    initial_kinetic = kinetic_energy(momentum)
    final_kinetic = kinetic_energy(proposal.momentum)
    correction = jnp.where(proposal.is_divergent, -jnp.inf, initial_kinetic - final_kinetic)
    state, info = accept(stream, state, proposal.state, correction)

    info = info._replace(
        invalid=info.invalid & ~proposal.is_divergent,
        divergent=proposal.is_divergent,
        energy=jnp.where(info.accepted, final_kinetic, initial_kinetic) - state.log_density,
        gradients=parameters.num_steps,
    )
    return state, info, proposal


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
        dense: True forces a dense metric, if it fits in memory, and False a diagonal one. The
            default is dense up to 200 dimensions, and then diagonal with a correction of rank 16.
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
        if steps is not None:
            steps = as_count("steps", steps, most=_MOST_FIXED_STEPS)
        self.steps = steps
        self.dense = dense
        self.acceptance = _as_acceptance(acceptance, step_size)

    def init_batch(self, position: Tree, target: Target) -> State:
        require_floats(self, position)
        return state_with_gradient(position, target)

    def init_tuning(self, position: Tree) -> HMCAdapter:
        if self.step_size is not None:
            # The metric stays the identity, which is cheapest as a diagonal.
            return HMCAdapter.init(columns(position), dense=False)
        return HMCAdapter.init(columns(position), dense=self.dense)

    def step_batch(
        self, stream: Bits, state: State, tuning: HMCAdapter, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        state_at = functools.partial(self.init_batch, target=target)
        metric = tuning.metric_adapter.metric
        parameters = self._draw_trajectory(stream, tuning, warmup)
        if warmup.is_compiled_out or self.step_size is not None:
            state, info, _ = transition(stream, state, state_at, metric, parameters, self.accept)
            return state, tuning, info

        # A few steps of warm-up search for modes, with other parameters and another test. They
        # share the usual transition, so that the user's density is compiled only once. At every
        # other step, those after warm-up included, the two `search_` functions change nothing.
        def accept(stream: Bits, old: State, new: State, correction: Array) -> tuple[State, Info]:
            correction = search_correction(warmup, tuning.metric_adapter, old, new, correction)
            return self.accept(stream, old, new, correction)

        parameters = search_parameters(warmup, stream, parameters)
        state, info, proposal = transition(stream, state, state_at, metric, parameters, accept)

        def update() -> HMCAdapter:
            return tuning.update(warmup, state, info, proposal, fixed_acceptance=self.acceptance)

        return state, warmup.learn(tuning, update, unless=is_searching(warmup)), info

    def _draw_trajectory(
        self, stream: Bits, tuning: HMCAdapter, warmup: Warmup
    ) -> TrajectoryParameters:
        parameters = tuning.draw_trajectory(
            stream, warmup, fixed_size=self.step_size, fixed_steps=self.steps
        )
        if self.acceptance is None:
            return parameters
        # A traced `acceptance` could not be checked when the kernel was made.
        step_size = nan_if_invalid(parameters.step_size, _SHARE.holds(self.acceptance))
        return parameters._replace(step_size=step_size)

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        if self.dense and self.step_size is None:
            elements = Elements.of(part)
            check_memory(
                f"The metric of `dense=True` in {elements.size:,} dimensions",
                _DENSE_MATRICES * elements.size**2 * elements.dtype.itemsize,
                "Leave `dense` out, or give the correlated entries a block of their own in "
                "`mc.mcmc.Gibbs`.",
            )
        return self

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        faults = {}
        for name, gradient in named_entries(from_columns(state.memory, state.position)).items():
            message = (
                f"The gradient of `log_density` with respect to {name} is not finite at or around "
                "`initial`. Look for a `jnp.where` whose unused branch is NaN, or use "
                "`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need no gradient."
            )
            faults[message] = ~jnp.isfinite(columns(gradient)).all(0)
        return faults

    def _log_peak_volume(self, state: State) -> Array:
        # At a typical draw, each element of the gradient is about one over the width there.
        gradient = state.memory
        return -jnp.sum(jnp.log(abs(gradient) + jnp.finfo(gradient.dtype).tiny), 0)

    def _describe_tuning(self, tuning: HMCAdapter) -> dict[str, Any]:
        steps, step_size = tuning.longest_trajectory(
            progress=1.0, fixed_size=self.step_size, fixed_steps=self.steps
        )
        description = {"step_size": step_size, "steps": jnp.ceil(steps)}
        description |= tuning.metric_adapter.metric.describe()
        if self.step_size is None:
            description["acceptance"] = 1 - tuning.target_rejection
        return description


def _as_acceptance(acceptance: Any, step_size: Any) -> Array | None:
    if acceptance is None:
        return None
    share = _SHARE.checked("acceptance", acceptance)
    if share.ndim:
        raise ValueError(f"`acceptance` must be one number; got {acceptance!r}.")
    if step_size is not None:
        raise ValueError(
            "Warm-up reaches `acceptance` by tuning the step size, so it cannot be combined "
            f"with the fixed `step_size={step_size}`. Leave one of them out."
        )
    return share
