"""What the results of accept-reject and of resampling share: their draws, and means over them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.memory import check_memory
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import leading
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import guarded, with_derivatives
from jaxmc._tracing.jumps import jump_guard
from jaxmc.estimators import Estimate, Sample, average, build_estimate, tilt
from jaxmc.sampling._target import Envelope, draws_at

NAN_DENSITY = (
    "The log density was NaN at some proposals, which were left out. If they are outside the "
    "support, return -inf there, as in `jnp.where(x > 0, ..., -jnp.inf)`."
)
_RAW = (
    "`samples` have no derivative, because they came through an accept test or a resampling. "
    "Differentiate `result.expect(f).value`, or draw from `mc.from_density`."
)
_FOLLOW_THE_JUMP = (
    "Change variables so that the jump stays in place, or name it to `mc.from_density`."
)
_MOVING_SUPPORT = (
    "The proposal's support moves with what is being differentiated, and `expect` cannot follow "
    "that. If the target's own support is fixed, wrap the proposal in `jax.lax.stop_gradient`. If "
    "not, use `mc.from_density`."
)


class Draws(Sample):
    """Draws from a target. Each carries the derivative of its log density, with itself fixed."""

    _samples: Tree
    _copies: Array  # how many slots hold the same draw as this one; 0 if this one is empty
    _tilts: Array
    _support: Array

    @property
    def samples(self) -> Tree:
        """The draws, along the leading axis. Under `jax.grad`, use `expect` instead."""
        return guarded(self._samples, (self._tilts, self._support), _RAW)

    @property
    def _batch_rank(self) -> int:
        return self._tilts.ndim - 1

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        return _fill_empty_slots(self), self._tilts.ndim

    def _mean(self, values: Tree, name: str) -> Estimate:
        filled = self._copies > 0
        count = filled.sum()
        plain = average(lax.stop_gradient(values))

        def mean(x: Array, guess: Array) -> Array:
            return guess + jnp.mean(x.astype(guess.dtype) - guess, 0, where=leading(filled, x))

        # Copies of one draw share their error (Chan and Lai, "A general theory of particle filters
        # in hidden Markov models and some applications", 2013).
        def stderr(x: Array, mean: Array, error: Array) -> Array:
            unit = jnp.where(error > 0, error, 1)
            squares = leading(self._copies, x) * ((x.astype(mean.dtype) - mean) / unit) ** 2
            return unit * jnp.sqrt(squares.sum(0) / count / (count - 1))

        fixed = lax.stop_gradient(values)
        value = nan_if_invalid(jax.tree.map(mean, fixed, plain.value), count > 0)
        return build_estimate(
            tilt(value, values, self._tilts, where=filled),
            jax.tree.map(stderr, fixed, value, plain.stderr),
            count,
            self._checks + plain._checks,
            freedom=count / jnp.mean(self._copies, where=filled) - 1,
        )


def check_size(name: str, count: int, numbers: int, remedy: str) -> None:
    """Refuse `count` draws of this many `numbers` each, unless they can be held at once."""
    if count > 2**30:
        raise ValueError(f"`{name}` must be at most 2^30; got {count:.3g}. {remedy}")
    check_memory(f"`{name}`, which is {count:.3g},", 4 * count * numbers, remedy)


def derivatives(envelope: Envelope, samples: Tree, filled: Array) -> tuple[Array, Array]:
    """`_tilts` and `_support`: zeros with derivatives, which cost nothing until those are taken."""
    log_densities = envelope.log_density(_first_where_empty(samples, filled))
    log_densities += jump_guard(
        envelope.log_density, draws_at(samples, np.arange(1)), _FOLLOW_THE_JUMP
    )
    ends = sum(jnp.sum(end, dtype=float) for end in jax.tree.leaves(envelope.proposal.support))
    tilts, support = (with_derivatives(jnp.zeros_like(x), x) for x in (log_densities, ends))
    return tilts, support


def blank(samples: Tree, filled: Array) -> Tree:
    """`samples` with no plausible value in an empty slot."""
    return jax.tree.map(lambda x: nan_if_invalid(x, leading(filled, x)), samples)


def _first_where_empty(samples: Tree, filled: Array) -> Tree:
    return jax.tree.map(lambda x: jnp.where(leading(filled, x), x, x[0]), samples)


@compiled
def _fill_empty_slots(draws: Draws) -> Tree:
    """The samples, with a valid stand-in wherever there is none."""
    if draws._batch_rank > 0:
        return jax.vmap(_fill_empty_slots)(draws)
    samples = guarded(draws._samples, draws._support, _MOVING_SUPPORT)
    return _first_where_empty(samples, draws._copies > 0)
