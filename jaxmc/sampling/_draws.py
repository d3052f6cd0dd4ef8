"""What the results of accept-reject and of resampling share: their draws, and means over them.

A draw that came through an accept test has no derivative. A mean over such draws gets its own from
the derivative of the log density at each (see `estimators.tilt`), so a result carries those too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import leading
from jaxmc._core.types import Tree
from jaxmc._tracing.derivatives import forbid_derivatives, with_derivatives
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.reading.jumps import jump_guard
from jaxmc.estimators import Estimate, Sample, average, build_estimate, tilt
from jaxmc.sampling._target import Envelope, draws_at

MOST_DRAWS = 2**30  # slots are numbered in int32, with room for a batch past the end
BYTES_PER_NUMBER = 4  # the least: a request is refused only if it cannot fit even in float32

SPLIT_THE_KEY = "Split the key, and call again."
NAN_DENSITY = (
    "The log density was NaN at some proposals, which were left out. If they are outside the "
    "support, return -inf there, as in `jnp.where(x > 0, ..., -jnp.inf)`."
)
_NO_DERIVATIVE = (
    "`samples` have no derivative, because they came through an accept test or a resampling. "
    "Differentiate `result.expect(f).value`, or draw from `mc.from_density`."
)
_MOVING_JUMP = "Change variables so that the jump stays in place, or name it to `mc.from_density`."
_MOVING_SUPPORT = (
    "The proposal's support moves with what is being differentiated, and `expect` cannot follow "
    "that. If the target's own support is fixed, wrap the proposal in `jax.lax.stop_gradient`. If "
    "not, use `mc.from_density`."
)


class Draws(Sample):
    """Draws from a target. Each carries the derivative of its log density, with itself fixed."""

    _samples: Tree
    _copies: Array  # how many slots hold the same draw as this one; 0 if this one is empty
    _scores: Array  # see `scores`
    _support_motion: Array  # see `support_motion`

    @property
    def samples(self) -> Tree:
        """The draws, along the leading axis. Under `jax.grad`, use `expect` instead."""
        return forbid_derivatives(
            self._samples, (self._scores, self._support_motion), _NO_DERIVATIVE
        )

    @property
    def _batch_rank(self) -> int:
        return self._scores.ndim - 1

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        return _valid_draws(self), self._scores.ndim

    def _mean(self, values: Tree, name: str) -> Estimate:
        filled = self._copies > 0
        count = filled.sum()
        fixed = lax.stop_gradient(values)
        # The plain average is wrong about empty slots and copies. But it checks the values, and it
        # gives a centre and a unit that keep the sums below accurate and in range.
        plain = average(fixed)

        def mean_of_filled(x: Array, centre: Array) -> Array:
            return centre + jnp.mean(x.astype(centre.dtype) - centre, 0, where=leading(filled, x))

        # Copies of one draw share their error (Chan and Lai, "A general theory of particle filters
        # in hidden Markov models and some applications", 2013).
        def stderr(x: Array, mean: Array, plain_stderr: Array) -> Array:
            unit = jnp.where(plain_stderr > 0, plain_stderr, 1)
            squares = leading(self._copies, x) * ((x.astype(mean.dtype) - mean) / unit) ** 2
            return unit * jnp.sqrt(squares.sum(0) / count / (count - 1))

        mean = nan_if_invalid(jax.tree.map(mean_of_filled, fixed, plain.value), count > 0)
        effective_count = count / jnp.mean(self._copies, where=filled)
        return build_estimate(
            tilt(mean, values, self._scores, where=filled),
            jax.tree.map(stderr, fixed, mean, plain.stderr),
            count,
            self._checks + plain._checks,
            freedom=effective_count - 1,
        )


def scores(envelope: Envelope, samples: Tree, filled: Array) -> Array:
    """For each draw, a zero with the derivatives of the log density there.

    It costs nothing until they are taken.
    """
    log_densities = envelope.log_density(_fill_with_first(samples, filled))
    # The score leaves out a jump of the density that moves, so that must raise.
    log_densities += jump_guard(envelope.log_density, draws_at(samples, np.arange(1)), _MOVING_JUMP)
    return with_derivatives(jnp.zeros_like(log_densities), log_densities)


def support_motion(envelope: Envelope) -> Array:
    """A zero that is being differentiated whenever an end of the proposal's support is."""
    ends = sum(jnp.sum(end, dtype=float) for end in jax.tree.leaves(envelope.proposal.support))
    return with_derivatives(jnp.zeros_like(ends), ends)


def nan_if_empty(samples: Tree, filled: Array) -> Tree:
    """`samples` with NaN, -1 or False in each empty slot."""
    return jax.tree.map(lambda x: nan_if_invalid(x, leading(filled, x)), samples)


def _fill_with_first(samples: Tree, filled: Array) -> Tree:
    return jax.tree.map(lambda x: jnp.where(leading(filled, x), x, x[0]), samples)


@compiled
def _valid_draws(draws: Draws) -> Tree:
    """The samples, with a stand-in for each empty slot, so that a user's function meets no NaN."""
    if draws._batch_rank > 0:
        return jax.vmap(_valid_draws)(draws)
    samples = forbid_derivatives(draws._samples, draws._support_motion, _MOVING_SUPPORT)
    return _fill_with_first(samples, draws._copies > 0)
