"""What the spin models share: a Boltzmann law over sites with a few states each, and its kernel."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, as_array, check_option, nan_if_invalid
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Numbers, Shape, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._variates.counts import draw_randint
from jaxmc.distributions import Distribution, Unguarded
from jaxmc.mcmc import Info, Kernel, State, Target, Warmup


class SpinModel(Pytree):
    """The law ∝ exp(-energy / temperature), with an independent copy for each temperature.

    A configuration has the shape `temperature.shape + shape`.
    """

    temperature: Array
    shape: Shape
    _static = ("shape",)

    def energy(self, states: Numbers) -> Array:
        """The total energy of each configuration in `states`, whose last axes are the sites.

        >>> print(mc.lattice.Ising((4, 4)).energy(jnp.ones((4, 4))))
        -32.0
        """
        return _measure(self, self._as_states(states), method="_energy")

    def magnetization(self, states: Numbers) -> Array:
        """How ordered each configuration in `states` is: the mean spin of an Ising model.

        With k states it is Potts's (k × the share of the commonest state - 1) / (k - 1).

        >>> print(mc.lattice.Ising(4).magnetization([1, 1, 1, -1]))
        0.5
        """
        return _measure(self, self._as_states(states), method="_magnetization")

    def log_density(self, states: Numbers) -> Array:
        """-energy / temperature, summed over the temperatures. -inf if a state does not exist.

        >>> print(mc.lattice.Ising((4, 4), 2.0).log_density(jnp.ones((4, 4))))
        16.0
        """
        array = self._as_states(states)
        if array.shape != self._whole_shape:
            raise ValueError(
                f"`states` must be one configuration for each temperature, of shape "
                f"{self._whole_shape}; got {array.shape}. `model.uniform.sample(key)` draws one."
            )
        return _log_density(self, array)

    @property
    def uniform(self) -> Distribution:
        """The uniform law on configurations: a random start, or a proposal for a small model.

        >>> mc.lattice.Ising((8, 8), [2.0, 3.0]).uniform.sample(key).shape
        (2, 8, 8)
        """
        return UniformStates(self._states, self._whole_shape)

    @property
    def _whole_shape(self) -> Shape:
        return self.temperature.shape + self.shape

    @property
    def _site_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def _as_states(self, states: Numbers) -> Any:
        if self._is_mapped:
            raise ValueError(
                "This model is a batch from `vmap`. Map over it with `jax.vmap`, or pick one with "
                "`jax.tree.map(lambda x: x[0], model)`. One model takes an array of temperatures."
            )
        array = as_array("states", states)
        if array.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"`states` must end in the model's shape, {self.shape}; got {array.shape}."
            )
        return array

    def _or_nan(self, terms: Array, states: Array) -> Array:
        """A term for each site, made NaN where its state does not exist."""
        return jnp.where(is_among(states, self._states), terms, jnp.nan)

    # For subclasses.

    @property
    def _states(self) -> range:
        """The values that a site can take."""
        raise NotImplementedError

    @property
    def _is_mapped(self) -> bool:
        """Whether `vmap` has put an axis on the parameters, which would be read as the sites'."""
        raise NotImplementedError

    @property
    def _valid(self) -> Array:
        return POSITIVE.holds(self.temperature).all()

    def _energy(self, states: Array) -> Array:
        raise NotImplementedError

    def _magnetization(self, states: Array) -> Array:
        raise NotImplementedError

    def _sweep(self, bits: Bits, states: Array, coldness: Array, move: str) -> Array:
        """Every site updated once.

        `bits` is [chain], `states` [copy, site, chain], and 1 / temperature [copy, 1, chain].
        """
        raise NotImplementedError


@compiled
def _measure(model: SpinModel, states: Array, *, method: str) -> Array:
    return nan_if_invalid(getattr(model, method)(states), model._valid)


@compiled
def _log_density(model: SpinModel, states: Array) -> Array:
    total = -jnp.sum(model.energy(states) / model.temperature)
    return nan_if_invalid(
        jnp.where(is_among(states, model._states).all(), total, -jnp.inf), model._valid
    )


def is_among(x: Array, values: range) -> Array:
    """For two values, or a range of consecutive ones."""
    if x.dtype.kind in "bu":
        x = x.astype(int)
    if len(values) == 2:
        return (x == values[0]) | (x == values[1])
    return (x >= values[0]) & (x.astype(int) <= values[-1]) & (x == jnp.round(x))


class UniformStates(Unguarded):
    """Arrays of `shape` whose entries are independent, and equally likely to be any of `values`."""

    values: range
    shape: Shape
    _static = ("values", "shape")

    def __init__(self, values: range, shape: Shape) -> None:
        self.values, self.shape = values, shape

    @property
    def event_shape(self) -> Shape:
        return self.shape

    discrete = True

    def _draw(self, bits: Bits) -> Array:
        index = draw_randint(bits.elements(self.shape), jnp.int32(0), jnp.int32(len(self.values)))
        dtype: Any = jnp.int8 if self.values[-1] < 128 else jnp.int32
        return self.values[0] + self.values.step * index.astype(dtype)

    def log_density(self, x: Array) -> Array:
        inside = is_among(x, self.values).all(tuple(range(-len(self.shape), 0)))
        return jnp.where(inside, -math.prod(self.shape) * math.log(len(self.values)), -jnp.inf)

    def moments(self) -> tuple[Array, Array]:
        return jnp.full(self.shape, (self.values[0] + self.values[-1]) / 2), jnp.full(
            self.shape, self.values.step**2 * (len(self.values) ** 2 - 1) / 12
        )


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

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        message = "`Sweep` visits every state, so `bounds` must exclude none. Leave `bounds` out."
        states = _model(target)._states
        ends = [
            x.holds(end).all() for x in target.bounds.values() for end in (states[0], states[-1])
        ]
        return {message: jnp.full(state.position.shape[-1], ~jnp.array(ends, bool).all())}


def _model(target: Target) -> SpinModel:
    """The model whose method is the target. `compiled` has taken that method apart."""
    method: Any = target.function
    if getattr(method, "function", None) is not SpinModel.log_density or target.given is not None:
        raise TypeError(
            "`Sweep` needs `log_density` to be the method `model.log_density` of a model in "
            "`mc.lattice`, with no function around it. In a `Gibbs` kernel, write the block as a "
            "function that builds the model and calls `Sweep().step`."
        )
    if type(method.instance).energy is not SpinModel.energy:
        raise TypeError(
            f"`Sweep` cannot follow the `energy` that {type(method.instance).__name__} overrides. "
            "Write the model as a `MarkovRandomField`, or use `mc.mcmc.Metropolis`."
        )
    return method.instance
