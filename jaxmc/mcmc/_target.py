"""The density that a kernel must leave unchanged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.functions import evaluate_number
from jaxmc.mcmc._bounds import Bounds, constrain
from jaxmc.mcmc._positions import each_chain


class Target(NamedTuple):
    """The user's law as one kernel sees it: in its coordinates, perhaps in part or tempered.

    Attributes:
        function: the user's log density, of one whole position in the user's coordinates.
        args: for those of a kernel's own functions that do not hold them yet.
        bounds: the changes of variable between the user's coordinates and the kernel's.
        inverse_temperature: a power β of the density, or None if it is not tempered.
        given: in a Gibbs block, the rest of the position, with the chains last.
        assemble: in a Gibbs block, makes one chain's whole position from its part and its `given`.
        reference: in `smc`, the log density of the first law, which has the power 1 - β.
    """

    function: Function | None
    args: tuple[Any, ...]
    bounds: Bounds
    inverse_temperature: Any = None
    given: Tree = None
    assemble: Callable[[Tree, Tree], Tree] | None = None
    reference: Function | None = None

    @property
    def power(self) -> Any:
        """The inverse temperature, which is 1 without tempering."""
        if self.inverse_temperature is None:
            return 1
        return self.inverse_temperature

    def log_density(self, position: Tree) -> Array:
        """The log density of every chain."""
        return each_chain(self.log_density_of_one)(position, self.given)

    def value_and_grad(self, position: Tree) -> tuple[Array, Tree]:
        """The log density of every chain, and its gradient, which is shaped like `position`."""
        try:
            return each_chain(jax.value_and_grad(self.log_density_of_one))(position, self.given)
        except (ValueError, TypeError, NotImplementedError) as error:
            # If the fault is in the density itself, this raises a better error.
            jax.eval_shape(self.log_density, position)
            raise TypeError(
                "This kernel needs the gradient of `log_density`, which JAX cannot take. Use "
                f"`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need none. ({error})"
            ) from error

    def log_density_of_one(self, position: Tree, given: Tree = None) -> Array:
        """The log density of one chain, in the kernel's coordinates."""
        values, log_jacobian = self.constrain(position, given)
        if self.reference is None:
            # The Jacobian is tempered too, so that a hot law is the cold one to a power.
            return self.power * (self.user_log_density(values) + log_jacobian)
        log_reference = self.reference(values)
        bridge = self.power * self.user_log_density(values) + (1 - self.power) * log_reference
        # At β = 1, the product above is 0 × -inf outside the reference's support.
        return jnp.where(log_reference == -jnp.inf, -jnp.inf, bridge) + log_jacobian

    def constrain(self, position: Tree, given: Tree = None) -> tuple[Tree, Any]:
        """One chain's whole position in the user's coordinates, and the log Jacobian."""
        if self.assemble is not None:
            position = self.assemble(position, given)
        return constrain(self.bounds, position)

    def user_position(self, position: Tree, given: Tree = None) -> Tree:
        """`constrain`, without the Jacobian."""
        values, _ = self.constrain(position, given)
        return values

    def user_log_density(self, values: Tree) -> Array:
        """The user's function, at one position in the user's coordinates."""
        if self.function is None:
            raise TypeError(
                "`log_density` may be None only for a `Gibbs` kernel whose every block is an exact "
                "conditional. Pass the log density."
            )
        return evaluate_number("log_density", self.function, values, ())
