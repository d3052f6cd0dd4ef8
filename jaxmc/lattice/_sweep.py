"""The kernel of the spin models."""

import math
from typing import Any

import jax.numpy as jnp

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_option
from jaxmc._core.types import Tree
from jaxmc.lattice._model import SpinModel
from jaxmc.mcmc import Info, Kernel, State, Target, Warmup


class Sweep(Kernel):
    """Update every site of a spin model once. The log density must be `model.log_density`.

    Sites that share no edge form a colour class, and are updated together. With `move`
    "heat-bath" each is drawn from its law given its neighbours (Glauber, 1963). With "metropolis"
    it is offered a new state, which it takes with probability min(1, exp(-ΔE / temperature));
    `info.accepted` is then the share of sites that changed.

    >>> model, kernel = mc.lattice.Ising((8, 8), 2.0), mc.lattice.Sweep(move="metropolis")
    >>> state = kernel.init(model.uniform.sample(key), model.log_density)
    >>> state, info = kernel.step(key, state, model.log_density)
    >>> state.position.shape
    (8, 8)
    """

    move: str
    _static = ("move",)
    _spelling = "Sweep move"

    def __init__(self, *, move: str = "heat-bath") -> None:
        check_option("move", move, ("heat-bath", "metropolis"))
        self.move = move

    def init_batch(self, position: Tree, target: Target) -> State:
        _model(target)
        if position.dtype.kind not in "if":
            raise TypeError(f"`initial` must hold signed integers; got {position.dtype}.")
        return State(position)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        model, before = _model(target), state.position
        states = before.reshape(-1, math.prod(model.shape), before.shape[-1])
        coldness = target.power / model.temperature.reshape(-1, 1, 1)
        after = model._sweep(stream, states, coldness, self.move)
        changed = jnp.float32(after) != jnp.float32(states)  # as bytes, it is not vectorised
        accepted = True if self.move == "heat-bath" else jnp.float32(changed).mean((0, 1))
        return State(after.reshape(before.shape)), None, Info(jnp.asarray(accepted), ~model._valid)


def _model(target: Target) -> SpinModel:
    """The model whose method is the target. `compiled` has taken that method apart."""
    method: Any = target.function
    if getattr(method, "function", None) is not SpinModel.log_density or target.given is not None:
        raise TypeError(
            "`Sweep` needs `log_density` to be the method `model.log_density` of a model in "
            "`mc.lattice`, with no function around it. In a `Gibbs` kernel, write the block as a "
            "function that builds the model and calls `Sweep().step`."
        )
    return method.instance
