"""A target density p beside its proposal q, and the ratio p / q that every method here reads."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, check_callable
from jaxmc._core.elements import Elements
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.compiling import cached
from jaxmc._tracing.programs.functions import as_program, evaluate_number
from jaxmc.distributions import Distribution, as_distribution, draw_at, total_log_prob


class LogRatio(NamedTuple):
    """log p - log q, with no derivative.

    The difference of two large logs has their rounding error, so their magnitude is kept with it.
    """

    value: Array
    magnitude: Array

    @classmethod
    def of(cls, log_density: Array, log_proposal: Array) -> Self:
        log_density = lax.stop_gradient(log_density)
        log_proposal = lax.stop_gradient(log_proposal)
        # Where the target is zero so is the ratio, even if the proposal is zero too.
        value = jnp.where(log_density == -np.inf, -np.inf, log_density - log_proposal)
        return cls(value=value, magnitude=1 + jnp.abs(log_density) + jnp.abs(log_proposal))

    def rounding(self, ulps: float) -> Array:
        """The error of `value`, if each log is wrong by so many units in the last place."""
        finite_magnitude = jnp.where(self.magnitude < np.inf, self.magnitude, 0)
        return ulps * np.finfo(self.value.dtype).eps * finite_magnitude


class Envelope(NamedTuple):
    """A target with its proposal. The methods take draws along a leading axis."""

    target: Function  # the log density of one draw
    proposal: Distribution

    @classmethod
    def from_arguments(cls, log_density: Function, proposal: Any, args: Any) -> Self:
        """From the user's arguments, which are checked here."""
        check_callable("log_density", log_density)
        law = as_distribution("proposal", proposal)
        return cls(target=as_function_of_draw("log_density", log_density, law, args), proposal=law)

    @property
    def dimension(self) -> int:
        """The number of elements in one draw."""
        return Elements.of(draw_type(self.proposal)).size

    def log_density(self, draws: Tree) -> Array:
        return jax.vmap(self.target)(draws)

    def log_proposal(self, draws: Tree) -> Array:
        return total_log_prob(self.proposal, draws)

    def log_ratio(self, draws: Tree) -> LogRatio:
        return LogRatio.of(self.log_density(draws), self.log_proposal(draws))


@cached
def draw_type(law: Distribution) -> Tree:
    """The shapes and types of one draw."""
    return jax.tree.map(jax.typeof, draw_at(law, Bits.fixed()))


def as_function_of_draw(name: str, function: Function, law: Distribution, args: Any) -> Function:
    """The user's `function(x, *args)` as a function of one draw of `law`, which gives one number.

    It is traced once into a program, so that a repeated call of a driver traces nothing else.
    """
    one_draw = draw_type(law)
    check_callable(name, function)
    args = as_args(args)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Inside `shard_map` a program's type says which axes a draw varies over, and that is not
        # yet known.
        return lambda x: evaluate_number(name, function, x, args)
    return as_program(evaluate_number, name, function, one_draw, args)


def draws_at(draws: Tree, index: Array | np.ndarray) -> Tree:
    """The draws at `index` on the leading axis. An index past the end gives the last."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip"), draws)
