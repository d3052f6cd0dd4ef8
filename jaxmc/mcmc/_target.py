"""The law that a kernel must leave unchanged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import evaluate_number
from jaxmc.mcmc._bounds import Bounds, constrain
from jaxmc.mcmc._positions import each_chain


class Target(NamedTuple):
    """The user's law as one kernel sees it: in its coordinates, perhaps in part or heated.

    A Gibbs block moves a part of the position. The rest is `given`, chains last, and
    `whole(part, given)` puts one chain's together. Tempering raises the density to the power
    `coldness`. `args` serve those of a kernel's functions that do not hold them yet.
    """

    function: Function | None
    args: tuple[Any, ...]
    bounds: Bounds
    coldness: Array | None = None
    given: Tree = None
    whole: Callable[[Tree, Tree], Tree] | None = None

    @property
    def power(self) -> Any:
        return 1 if self.coldness is None else self.coldness

    def log_density(self, position: Tree) -> Array:
        """The log density of every chain."""
        return each_chain(self.at)(position, self.given)

    def value_and_grad(self, position: Tree) -> tuple[Array, Tree]:
        """The log density of every chain, and its gradient, which is shaped like `position`."""
        try:
            return each_chain(jax.value_and_grad(self.at))(position, self.given)
        except (ValueError, TypeError, NotImplementedError) as error:
            jax.eval_shape(self.log_density, position)  # the fault may be in the density itself
            raise TypeError(
                "This kernel needs the gradient of `log_density`, which JAX cannot take. Use "
                f"`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need none. ({error})"
            ) from error

    def at(self, position: Tree, given: Tree = None) -> Array:
        """The log density of one chain."""
        values, log_jacobian = self.constrained(position, given)
        return self.power * (self.as_written(values) + log_jacobian)

    def constrained(self, position: Tree, given: Tree = None) -> tuple[Tree, Any]:
        """One chain's whole position in the user's coordinates, and the log Jacobian."""
        return constrain(self.bounds, self.whole(position, given) if self.whole else position)

    def as_written(self, values: Tree) -> Array:
        """The user's function at one position."""
        if self.function is None:
            raise TypeError(
                "`log_density` may be None only for a `Gibbs` kernel whose every block is an exact "
                "conditional. Pass the log density."
            )
        return evaluate_number("log_density", self.function, values, ())
