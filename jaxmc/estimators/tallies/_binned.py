"""One run's law in bins, and the error of a mean over it.

Each reader of a tally is, to first order, the mean of some function of the output. With independent
draws, the error of that mean comes from the sums of squared weights in each bin. With pairs or
evenly spread points, the draws were tallied in independent groups, and it comes from their spread.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.elements import Elements
from jaxmc._core.status import Check, in_turn
from jaxmc.estimators._count import Count
from jaxmc.estimators._estimate import Estimate, build_estimate
from jaxmc.estimators.accumulator._fit import replicate_freedom

_CHANCE_DRAWS = 2  # a choice: groups can agree by chance to within so many draws


class Masses(NamedTuple):
    """Each bin's share of the law, as `[output, group, bin]`, and its squared shares of a draw."""

    shares: Array
    squares: Array

    @property
    def groups(self) -> int:
        return self.shares.shape[1]

    @property
    def bin_shares(self) -> Array:
        """`[output, bin]`, for all groups together."""
        return self.shares.sum(1)

    @property
    def bin_squares(self) -> Array:
        return self.squares.sum(1)

    def least_variance(self) -> Array:
        """For each bin, the variance that the groups may hide by agreeing."""
        shares = self.bin_shares
        # The ratio of the two sums is the share of a typical draw in the bin.
        return (_CHANCE_DRAWS * self.bin_squares / jnp.where(shares > 0, shares, 1)) ** 2

    def effective_draws(self, means: Array, mean_squares: Array) -> Array:
        """How many equal terms would give a sum as precise as that of a function's terms."""
        second_moment = jnp.sum(self.bin_squares * mean_squares, 1)
        mean = jnp.sum(self.bin_shares * means, 1)
        return jnp.where(second_moment > 0, mean**2 / second_moment, 0)


class TallyInfo(NamedTuple):
    """The structure of the outputs, and how the draws were weighted."""

    values: Elements
    weighted: bool
    self_normalized: bool


class BinnedLaw(NamedTuple):
    """What the readers of a tally work on."""

    fine: Masses  # in the bins of the grid
    coarse: Masses | None  # in the user's bins, with one more at each end for what lies outside
    least: Array  # [output, bin]: the least value in each fine bin, or infinity if it is empty
    greatest: Array
    evaluations: Count
    info: TallyInfo
    checks: tuple[Check, ...]  # of the run

    @property
    def n(self) -> Array:
        return self.evaluations.to_float(self.least.dtype)

    def stderr_of_mean(self, means: Array, mean_squares: Array) -> Array:
        """The error of a function's mean, from its mean and its mean square in each fine bin."""
        masses = self.fine
        group_parts = jnp.sum(masses.shares * means[:, None], 2)
        mean = group_parts.sum(1)
        if masses.groups > 1:
            group_weights: Array | float = 1 / masses.groups
            if self.info.self_normalized:
                group_weights = masses.shares.sum(2)
            variance = variance_from_groups(group_parts, mean, group_weights)
            floor = jnp.max(masses.least_variance() * mean_squares, 1)
            return jnp.sqrt(jnp.maximum(variance, floor))

        squares = masses.bin_squares
        second_moment = jnp.sum(squares * mean_squares, 1)
        if self.info.self_normalized:
            # The delta method's Σ w² (f - mean)², multiplied out.
            cross = jnp.sum(squares * means, 1)
            variance = second_moment - 2 * mean * cross + mean**2 * squares.sum(1)
        else:
            variance = second_moment - mean**2 / self.n
        return jnp.sqrt(jnp.maximum(variance, 0))

    def estimate(
        self, value: Array, stderr: Array, checks: tuple[Check, ...], freedom: Array
    ) -> Estimate:
        """An `Estimate` from arrays with the outputs on their last axis, and a reader's checks."""
        if self.fine.groups > 1:
            freedom = jnp.minimum(freedom, replicate_freedom(self.fine.groups))
        return build_estimate(
            self.info.values.unravel(value),
            self.info.values.unravel(stderr),
            self.evaluations,
            in_turn(self.checks, checks),
            freedom=freedom,
        )


def variance_from_groups(parts: Array, total: Array, group_weights: Array | float) -> Array:
    """The variance of `total`, the sum over axis 1 of the `parts` that independent groups gave.

    Each group is expected to give the share of the total that is its weight.
    """
    groups = parts.shape[1]
    deviations = parts - total[:, None] * group_weights
    return jnp.sum(deviations**2, 1) * (groups / (groups - 1))
