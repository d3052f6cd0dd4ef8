"""The kernel of the spin models.

Sites that share no edge are independent given the rest. So the sites are coloured such that no
edge joins two of one colour, and a sweep updates each colour's sites at once. Each model does that
in its own `_sweep`. There is nothing to tune.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_option
from jaxmc._core.types import Tree
from jaxmc.lattice._model import SpinModel
from jaxmc.mcmc import Info, Kernel, State, Target, Warmup, count_chains

_EXCLUDED = "`Sweep` visits every state, so `bounds` must exclude none. Leave `bounds` out."


class Sweep(Kernel):
    """Update every site of a spin model once. The log density must be `model.log_density`.

    Sites that share no edge form a colour class, and are updated together. With `move`
    "heat-bath" each is drawn from its law given its neighbours (Glauber, 1963). With "metropolis"
    it is offered a new state, which it takes with probability min(1, exp(-ΔE / temperature));
    `info.accepted` is then the share of sites that changed.

    Args:
        move: "heat-bath" or "metropolis".

    >>> model, kernel = mc.lattice.Ising((8, 8), 2.0), mc.lattice.Sweep(move="metropolis")
    >>> state = kernel.init(model.uniform.sample(key), model.log_density)
    >>> state, info = kernel.step(key, state, model.log_density)
    >>> state.position.shape
    (8, 8)
    """

    move: str
    _static = ("move",)

    def __init__(self, *, move: str = "heat-bath") -> None:
        check_option("move", move, ("heat-bath", "metropolis"))
        self.move = move

    def init_batch(self, position: Tree, target: Target) -> State:
        _model_of(target)  # which raises if there is none
        if position.dtype.kind not in "if":
            raise TypeError(f"`initial` must hold signed integers; got {position.dtype}.")
        return State(position=position)

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        model = _model_of(target)
        before = state.position.reshape(-1, math.prod(model.shape), count_chains(state.position))
        beta = target.power / model.temperature.reshape(-1, 1, 1)
        after = model._sweep(stream, before, beta, self.move)
        info = Info(
            accepted=self._share_accepted(before, after), invalid=~model._valid, gradients=0
        )
        return State(position=after.reshape(state.position.shape)), None, info

    def _share_accepted(self, before: Array, after: Array) -> Array:
        if self.move == "heat-bath":
            return jnp.asarray(True)
        # They are compared as floats, since XLA does not vectorise a comparison of bytes.
        has_changed = jnp.float32(after) != jnp.float32(before)
        return jnp.float32(has_changed).mean((0, 1))

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        states = _model_of(target)._states
        allows_ends = []
        for bound in target.bounds.values():
            allows_ends += [bound.holds(states[0]).all(), bound.holds(states[-1]).all()]
        excludes_some = ~jnp.array(allows_ends, bool).all()
        return {_EXCLUDED: jnp.full(count_chains(state.position), excludes_some)}


def _model_of(target: Target) -> SpinModel:
    """The model whose method is the target. `compiled` has taken that method apart."""
    method: Any = target.function
    if getattr(method, "function", None) is not SpinModel.log_density or target.given is not None:
        raise TypeError(
            "`Sweep` needs `log_density` to be the method `model.log_density` of a model in "
            "`mc.lattice`, with no function around it. In a `Gibbs` kernel, write the block as a "
            "function that builds the model and calls `Sweep().step`."
        )
    model = method.instance
    if type(model).energy is not SpinModel.energy:
        raise TypeError(
            f"`Sweep` cannot follow the `energy` that {type(model).__name__} overrides. "
            "Write the model as a `MarkovRandomField`, or use `mc.mcmc.Metropolis`."
        )
    return model
