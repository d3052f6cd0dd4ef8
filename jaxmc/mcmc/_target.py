"""The law that a kernel must leave unchanged."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxmc._core.types import Tree
from jaxmc._tracing.functions import evaluate_number
from jaxmc.mcmc._bounds import Bounds, constrain
from jaxmc.mcmc._positions import each_chain


def _itself(position: Tree, given: Tree) -> Tree:
    return position


class Target(NamedTuple):
    """The user's problem as one kernel sees it: in its coordinates, perhaps in part or heated.

    A Gibbs block moves a part of the position. The rest is `given`, chains last, and
    `whole(part, given)` puts one chain's together. Tempering raises the density to a `power`.
    """

    function: Callable[..., Any] | None
    args: tuple[Any, ...]
    bounds: Bounds
    power: Any = 1
    given: Tree = None
    whole: Callable[[Tree, Tree], Tree] = _itself

    @property
    def is_heated(self) -> bool:
        return not isinstance(self.power, int)

    def log_density(self, batch: Tree) -> Array:
        """The log density of every chain."""
        return each_chain(self.at)(batch, self.given)

    def with_gradient(self, batch: Tree) -> tuple[Array, Tree]:
        return each_chain(jax.value_and_grad(self.at))(batch, self.given)

    def at(self, position: Tree, given: Tree = None) -> Array:
        """The log density of one chain."""
        values, log_jacobian = constrain(self.bounds, self.whole(position, given))
        return self.power * (self.as_written(values) + log_jacobian)

    def values(self, position: Tree, given: Tree = None) -> Tree:
        """One chain's whole position in the user's coordinates."""
        return constrain(self.bounds, self.whole(position, given))[0]

    def as_written(self, values: Tree) -> Array:
        """The user's function at one position, checked to be a real scalar."""
        if self.function is None:
            raise TypeError(
                "`log_density` may be None only for a `Gibbs` kernel whose every block is an exact "
                "conditional. Pass the log density."
            )
        return evaluate_number("log_density", self.function, values, self.args)

    def of_block(self, rest: Tree, merge: Callable[[Tree, Tree], Tree]) -> Self:
        """The conditional law of a part, which `merge(part, rest)` completes."""
        return self._replace(
            given=(rest, self.given),
            whole=lambda part, given: self.whole(merge(part, given[0]), given[1]),
        )
