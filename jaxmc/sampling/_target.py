"""A target density beside its proposal."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import evaluate_number
from jaxmc.distributions import Distribution, as_distribution, total_log_prob


class Ratio(NamedTuple):
    """The log of target over proposal, and the size of the two terms that it was taken from."""

    value: Array
    size: Array

    def rounding(self, units: float) -> Array:
        return units * np.finfo(self.value.dtype).eps * jnp.where(self.size < np.inf, self.size, 0)


class Envelope(NamedTuple):
    """A target with its proposal. The methods take draws along a leading axis."""

    function: Function
    proposal: Distribution
    args: tuple[Any, ...]

    @classmethod
    def checked(cls, log_density: Function, proposal: Any, args: Any) -> Self:
        check_callable("log_density", log_density)
        return cls(log_density, as_distribution("proposal", proposal), as_args(args))

    def log_density(self, draws: Tree) -> Array:
        each = jax.vmap(lambda x: evaluate_number("log_density", self.function, x, self.args))
        return each(draws)

    def log_proposal(self, draws: Tree) -> Array:
        return total_log_prob(self.proposal, draws)

    def ratio(self, draws: Tree) -> Ratio:
        """It has no derivative, and is -inf where the target is zero."""
        return ratio_of(self.log_density(draws), self.log_proposal(draws))


def ratio_of(log_density: Array, log_proposal: Array) -> Ratio:
    log_density, log_proposal = lax.stop_gradient((log_density, log_proposal))
    value = jnp.where(log_density == -np.inf, -np.inf, log_density - log_proposal)
    return Ratio(value, 1 + jnp.abs(log_density) + jnp.abs(log_proposal))


def take(draws: Tree, index: Any) -> Tree:
    """The draws at `index` on the leading axis. An index past the end gives the last."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip"), draws)
