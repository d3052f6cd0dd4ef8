"""What the spin models share: a Boltzmann law over sites with a few states each."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, as_array, nan_if_invalid
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Numbers, Shape
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions import Distribution
from jaxmc.lattice._uniform import UniformStates, is_among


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
        return _checked_energy(self, self._as_states(states))

    def magnetization(self, states: Numbers) -> Array:
        """How ordered each configuration in `states` is: the mean spin of an Ising model.

        With k states it is Potts's (k × the share of the commonest state - 1) / (k - 1).

        >>> print(mc.lattice.Ising(4).magnetization([1, 1, 1, -1]))
        0.5
        """
        return _checked_magnetization(self, self._as_states(states))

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

    def _nan_unless_states(self, terms: Array, states: Array) -> Array:
        """A term for each site, made NaN where its state does not exist."""
        return jnp.where(is_among(states, self._states), terms, jnp.nan)

    # A model writes the rest, and adds its own parameters to `_valid`.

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

    def _sweep(self, stream: Bits, states: Array, beta: Array, move: str) -> Array:
        """Every site updated once, by the `move` of a `Sweep`.

        `stream` is shaped [chain], and `states` [copy, site, chain]. The inverse temperature
        `beta` broadcasts against the latter, and is the same at all sites.
        """
        raise NotImplementedError


@compiled
def _checked_energy(model: SpinModel, states: Array) -> Array:
    return nan_if_invalid(model._energy(states), model._valid)


@compiled
def _checked_magnetization(model: SpinModel, states: Array) -> Array:
    return nan_if_invalid(model._magnetization(states), model._valid)


@compiled
def _log_density(model: SpinModel, states: Array) -> Array:
    # It goes through the public method, which a user's subclass may override.
    total = -jnp.sum(model.energy(states) / model.temperature)
    exists = is_among(states, model._states).all()
    return nan_if_invalid(jnp.where(exists, total, -jnp.inf), model._valid)
