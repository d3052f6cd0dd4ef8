"""A tally's histogram: the chance of each of the user's bins, with its error."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check
from jaxmc.estimators._estimate import Estimate
from jaxmc.estimators.accumulator._accumulator import COUNT_SLACK, FEWEST_HITS, UNSEEN_HITS
from jaxmc.estimators.tallies._binned import BinnedLaw, Masses, variance_from_groups

_FEW_IN_BIN = (
    "A bin of the histogram has an effective sample size of {:.1f}, too few for an error bar on "
    "weighted draws. Keep `edges` to where the `proposal` draws often."
)


def read_histogram(law: BinnedLaw) -> Estimate:
    masses = law.coarse
    assert masses is not None
    n = law.n
    shares = _inner_bins(masses.bin_shares)
    variance = _inner_bins(_variance_of_shares(law, masses))

    if not law.info.weighted:
        # Few hits, or few misses, still bound a plain share.
        hits = jnp.minimum(shares, jnp.abs(1 - shares)) * n
        variance = jnp.where(hits < FEWEST_HITS, (hits + UNSEEN_HITS) / n**2, variance)
        return law.estimate(shares, jnp.sqrt(variance), checks=(), freedom=n)

    # Nothing bounds the weight of a draw that was not made, so each bin needs enough of them.
    squares = _inner_bins(masses.bin_squares)
    ess_tree = law.info.values.unravel(jnp.where(squares > 0, shares**2 / squares, 0))
    ess = ravel(ess_tree)
    has_enough = ess >= FEWEST_HITS - COUNT_SLACK
    check = Check.of_each(Elements.of(ess_tree), "histogram", has_enough, _FEW_IN_BIN, -ess)
    return law.estimate(shares, jnp.sqrt(variance), checks=(check,), freedom=n)


def _variance_of_shares(law: BinnedLaw, masses: Masses) -> Array:
    """The variance of `BinnedLaw.stderr_of_mean`, for the indicator of every bin at once."""
    shares = masses.bin_shares
    squares = masses.bin_squares
    if masses.groups > 1:
        group_weights: Array | float = 1 / masses.groups
        if law.info.self_normalized:
            group_weights = masses.shares.sum(2, keepdims=True)
        variance = variance_from_groups(masses.shares, shares, group_weights)
        return jnp.maximum(variance, masses.least_variance())
    if law.info.self_normalized:
        return squares * (1 - 2 * shares) + shares**2 * squares.sum(1, keepdims=True)
    return jnp.maximum(squares - shares**2 / law.n, 0)


def _inner_bins(table: Array) -> Array:
    """`[bin, output]` for the user's bins, from `[output, bin]` with one more at each end."""
    return table[:, 1:-1].T
