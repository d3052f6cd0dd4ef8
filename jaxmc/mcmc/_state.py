"""What a kernel carries from step to step, and what it reports of each step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import columns
from jaxmc.mcmc._target import Target


class State(NamedTuple):
    """Where chains are, and what else their kernel carries from step to step.

    Attributes:
        position: an array or a pytree. In a hook, the chains lie along each last axis.
        log_density: the target's log density there, or None if the kernel does not track it.
        memory: any other arrays, such as the gradient.

    >>> print(mc.mcmc.RandomWalk().init(2.0, lambda x: -x**2).log_density)
    -4.0
    """

    position: Tree
    log_density: Any = None
    memory: Tree = None


class Info(NamedTuple):
    """What happened in one step. In a hook, each field has one value for each chain or for all.

    Attributes:
        accepted: whether the proposal was accepted. A kernel that makes several gives the share.
        invalid: whether the proposal's density was NaN.
        divergent: whether a trajectory blew up.
        failed: whether a search reached its cap.
        probability: the chance that the proposal had of being accepted, if it is known.
        energy: the Hamiltonian after the step, for a kernel that has one.
        gradients: how many gradients of the density the step evaluated, if it is known.

    >>> mc.mcmc.Info(accepted=True).divergent
    False
    """

    accepted: Any
    invalid: Any = False
    divergent: Any = False
    failed: Any = False
    probability: Any = None
    energy: Any = None
    gradients: Any = None


def state_with_gradient(position: Tree, target: Target) -> State:
    """A state whose `memory` is the gradient, as a matrix with a column for each chain."""
    log_density, gradient = target.value_and_grad(position)
    return State(position=position, log_density=log_density, memory=columns(gradient))


def unreported(dtype: DTypeLike) -> Any:
    """Stands in an array for a figure that a kernel does not give: the greatest float.

    A NaN would stop a run under `jax_debug_nans`. So it becomes one only when a user reads it.
    """
    return jnp.finfo(dtype).max


def is_reported(figure: Array) -> Array:
    return abs(figure) < unreported(figure.dtype)


def gradient_count(info: Info) -> Array:
    """How many gradients a step took, as a float32 that may be `unreported`."""
    if info.gradients is None:
        return jnp.float32(unreported(jnp.float32))
    return jnp.float32(info.gradients)


def gradient_count_with_restart(info: Info) -> Array:
    """The same, for a step that follows `init_batch`. That takes a gradient if the step does."""
    count = gradient_count(info)
    return count + jnp.float32(count > 0)


def keep_unreported(total: Array) -> Array:
    """A sum of counts, which has overflowed if several of them were `unreported`."""
    return jnp.minimum(total, unreported(total.dtype))
