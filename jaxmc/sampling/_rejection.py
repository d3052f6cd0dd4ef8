"""Accept-reject sampling (von Neumann, 1951).

If p ≤ M q everywhere, then a draw x of q that is kept with probability p(x) / (M q(x)) is an exact
draw of p. This file has the call and its verdict. `_accept.py` tests a batch of proposals, and
`_filling.py` gathers the accepted ones until there are enough.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.hardware import hardware
from jaxmc._backend.memory import check_memory
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, as_count, as_floats, as_key, nan_if_invalid
from jaxmc._core.status import Check, all_passed, in_turn, reported, resolution_check
from jaxmc._core.types import Function, Numbers
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions import Hat, is_valid
from jaxmc.estimators import Count
from jaxmc.sampling._accept import HAT_SQUEEZE, AcceptTest, Squeeze
from jaxmc.sampling._bound import find_supremum
from jaxmc.sampling._coverage import coverage_check
from jaxmc.sampling._draws import (
    BYTES_PER_NUMBER,
    MOST_DRAWS,
    NAN_DENSITY,
    SPLIT_THE_KEY,
    Draws,
    scores,
    support_motion,
)
from jaxmc.sampling._filling import Faults, fill_slots
from jaxmc.sampling._target import Envelope, as_function_of_draw

# Choices. A smaller batch of proposals would cost about as much as these.
_LEAST_BATCH = 64
_LEAST_ACCELERATOR_BATCH = 2**12
# A choice that keeps a small request, of which `vmap` may make thousands, to a small batch.
_MOST_PROPOSALS_PER_DRAW = 64

_INVALID = "`log_bound` or a parameter of the proposal is invalid."
_OUT_OF_BUDGET = (
    "The budget ran out with slots unfilled, at an acceptance rate of {:.2g}. Use `mask`, and "
    "raise `budget` or use a proposal that is closer to the target."
)
_ABOVE_BOUND = (
    "A draw was above `log_bound`, so the samples follow the wrong law. The log bound must be at "
    "least {:.7g}. Pass a higher one, or leave it out to have it searched for."
)
_UNDER_SQUEEZE = (
    "`log_squeeze` was above `log_density` or the envelope, so the samples follow the wrong law. "
    "It must be a lower bound on `log_density`, with the same constant."
)


class Accepted(Draws):
    """The result of `rejection_sample`, which describes its attributes."""

    acceptance_rate: Array
    violations: Array
    _evaluations: Count

    @property
    def mask(self) -> Array:
        """Which slots hold a draw. They come first."""
        return self._copies > 0

    @property
    def evaluations(self) -> Any:
        """How many proposals needed `log_density`, up to the last one accepted."""
        return self._evaluations.value


@auto_sharded
def rejection_sample(
    key: Array,
    log_density: Function,
    proposal: Any,
    n: int | float,
    *,
    log_bound: Numbers | None = None,
    budget: int | float | None = None,
    log_squeeze: Function | None = None,
    args: tuple[Any, ...] = (),
) -> Accepted:
    """Exact, independent draws: the first `n` proposals x with u · bound · q(x) < p(x).

    Args:
        key: a JAX random key.
        log_density: log p at one draw, with no need of its constant; -inf off its support.
        proposal: the law q. Its draws may be arrays or pytrees, continuous or discrete. In one
            dimension, `find_envelope` builds one from `log_density`.
        n: the number of draws to return.
        log_bound: at least the supremum of `log_density - proposal.log_prob`: a logarithm, like
            them. By default `find_bound` searches for it, unless the proposal is from
            `find_envelope`, which brings its own bound and squeeze.
        budget: the most proposals to make. By default the run gives up only when its acceptance
            rate proves hopeless: below n / 2^33, held between 1e-6 and 1e-3.
        log_squeeze: a cheap lower bound on `log_density`. A proposal that it accepts is never
            passed to `log_density`.
        args: further arguments to both functions.

    Returns:
        `samples`, and `expect(f)` for their mean; `mask`, false at a slot that the budget did
        not fill, which holds NaN, -1 or False; `acceptance_rate`; `evaluations`; `violations`,
        the number of draws seen above the bound or under the squeeze; `ok` and `warnings`.

    >>> half_normal = lambda x: jnp.where(x > 0, -x**2 / 2, -jnp.inf)
    >>> result = mc.rejection_sample(key, half_normal, mc.Exponential(), 10**6, log_bound=0.5)
    >>> print(result.ok, f"{result.acceptance_rate:.2f} {result.samples.mean():.2f}")
    True 0.76 0.80
    """
    key = as_key(key)
    envelope = Envelope.from_arguments(log_density, proposal, args)
    n = as_count("n", n, most=MOST_DRAWS, remedy=SPLIT_THE_KEY)
    numbers = n * (envelope.dimension + 1)  # each draw, and its score
    check_memory(f"`n`, which is {n:.3g},", BYTES_PER_NUMBER * numbers, SPLIT_THE_KEY)
    if budget is not None:
        budget = as_count("budget", budget)

    if isinstance(proposal, Hat) and not proposal.batch_shape and log_bound is None:
        log_bound = proposal.log_bound
        if log_squeeze is None:
            log_squeeze = proposal.log_squeeze
    squeeze = _as_squeeze(log_squeeze, envelope, args)

    if log_bound is None:
        log_bound, search_checks = find_supremum(envelope)
    else:
        log_bound = _as_log_bound(log_bound)
        search_checks = None
    test = AcceptTest(envelope=envelope, log_bound=log_bound, squeeze=squeeze)
    return reported(_sample(key, test, search_checks, n=n, budget=budget))


def _as_squeeze(log_squeeze: Function | None, envelope: Envelope, args: Any) -> Squeeze:
    if log_squeeze is None:
        return None
    proposal = envelope.proposal
    if isinstance(proposal, Hat) and log_squeeze == proposal.log_squeeze:
        return HAT_SQUEEZE
    return as_function_of_draw("log_squeeze", log_squeeze, proposal, args)


def _as_log_bound(value: Numbers) -> Array:
    log_bound = as_floats("log_bound", value)
    if log_bound.ndim > 0:
        raise ValueError(f"`log_bound` must be one number; got shape {log_bound.shape}.")
    FINITE.check("log_bound", log_bound)
    return log_bound


@compiled
def _sample(
    key: Array,
    test: AcceptTest,
    search_checks: tuple[Check, ...] | None,
    *,
    n: int,
    budget: int | None,
) -> Accepted:
    """The run and its verdict. `search_checks` are None if the user gave the bound."""
    envelope = test.envelope
    if search_checks is None:
        valid = FINITE.holds(test.log_bound) & jnp.all(is_valid(envelope.proposal))
        checks = _checks_of_given_bound(envelope, valid)
    else:
        valid = all_passed(search_checks)
        checks = search_checks

    test = test._replace(log_bound=lax.stop_gradient(test.log_bound))
    batch_size = _batch_size(n, envelope.dimension, budget)
    end = fill_slots(Bits.from_key(key), test, valid, n=n, batch_size=batch_size, budget=budget)

    filled = jnp.arange(n) < end.filled
    rate = nan_if_invalid(end.filled / end.proposals.to_float(test.log_bound.dtype), valid)
    faults = Faults(*end.faults)
    checks += (
        Check((end.filled == n) | ~valid, _OUT_OF_BUDGET, rate),
        Check(faults.above_bound == 0, _ABOVE_BOUND, faults.highest_ratio),
        Check(faults.under_squeeze == 0, _UNDER_SQUEEZE),
        Check(faults.nan == 0, NAN_DENSITY),
        resolution_check(test.log_bound),
    )
    violations = faults.above_bound + faults.under_squeeze
    return Accepted(
        _checks=checks,
        _samples=end.samples,
        _copies=filled.astype(np.int8),
        _scores=scores(envelope, end.samples, filled),
        _support_motion=support_motion(envelope),
        acceptance_rate=rate,
        violations=jnp.minimum(violations, MOST_DRAWS).astype(np.int32),
        _evaluations=end.evaluations,
    )


def _checks_of_given_bound(envelope: Envelope, valid: Array) -> tuple[Check, ...]:
    validity = Check(valid, _INVALID)
    if isinstance(envelope.proposal, Hat):
        # A hat's `low` and `high` cut the target on purpose, so it cannot be said to miss a part.
        return in_turn(envelope.proposal._checks, validity)
    return validity, coverage_check(envelope.target, envelope.proposal)


def _batch_size(n: int, dimension: int, budget: int | None) -> int:
    """How many proposals to make at a time. No draw depends on it.

    It is a power of two, so that no batch straddles a multiple of 2^32 in the random stream.
    """
    most_useful = budget
    if most_useful is None:
        most_useful = _MOST_PROPOSALS_PER_DRAW * n
    most_held = hardware().proposal_elements // dimension
    size = max(min(_preferred_batch_size(n), most_useful, most_held), _LEAST_BATCH)
    return 1 << (size.bit_length() - 1)


def _preferred_batch_size(n: int) -> int:
    if hardware().waits_for_host:
        # Each batch ends in a wait, so there should be few.
        return max(n - 1, _LEAST_ACCELERATOR_BATCH)
    # Most of the last batch may be wasted, so it should be a small share of the work.
    return n // 4
