"""A target density beside its proposal."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import remembered
from jaxmc._tracing.functions import as_program, evaluate_number
from jaxmc.distributions import Distribution, as_distribution, total_log_prob


class Ratio(NamedTuple):
    """The log of target over proposal, and the size of the two terms that it was taken from."""

    value: Array
    size: Array

    def rounding(self, units: float) -> Array:
        return units * np.finfo(self.value.dtype).eps * jnp.where(self.size < np.inf, self.size, 0)


class Envelope(NamedTuple):
    """A target with its proposal. The methods take draws along a leading axis."""

    target: Function  # the log density of one draw
    proposal: Distribution

    @classmethod
    def checked(cls, log_density: Function, proposal: Any, args: Any) -> Self:
        check_callable("log_density", log_density)
        law = as_distribution("proposal", proposal)
        return cls(of_one_draw("log_density", log_density, draw_type(law), args), law)

    def log_density(self, draws: Tree) -> Array:
        return jax.vmap(self.target)(draws)

    def log_proposal(self, draws: Tree) -> Array:
        return total_log_prob(self.proposal, draws)

    def ratio(self, draws: Tree) -> Ratio:
        """It has no derivative, and is -inf where the target is zero."""
        return ratio_of(self.log_density(draws), self.log_proposal(draws))


@remembered
def draw_type(law: Distribution) -> Tree:
    return jax.tree.map(jax.typeof, law._draw_at(Bits.fixed()))


def of_one_draw(
    name: str, function: Function, x: Tree, args: Any = (), check: Any = evaluate_number
) -> Function:
    """The user's function as a program, so that a repeated call traces nothing else."""
    check_callable(name, function)
    args = as_args(args)
    if jax.sharding.get_abstract_mesh().manual_axes:  # what a draw varies over is not yet known
        return lambda x: check(name, function, x, args)
    return as_program(check, name, function, x, args)


def ratio_of(log_density: Array, log_proposal: Array) -> Ratio:
    log_density, log_proposal = lax.stop_gradient((log_density, log_proposal))
    value = jnp.where(log_density == -np.inf, -np.inf, log_density - log_proposal)
    return Ratio(value, 1 + jnp.abs(log_density) + jnp.abs(log_proposal))


def draws_at(draws: Tree, index: Any) -> Tree:
    """The draws at `index` on the leading axis. An index past the end gives the last."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip"), draws)
