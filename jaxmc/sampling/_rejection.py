"""Accept-reject sampling (von Neumann, 1951), with Marsaglia's squeeze (1977)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.compaction import Marks, overwrite
from jaxmc._backend.hardware import hardware
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import FINITE, as_count, as_floats, as_key, nan_if_invalid
from jaxmc._core.status import Check, all_passed, in_turn, reported, resolution_check
from jaxmc._core.types import Function, Numbers, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions import Hat
from jaxmc.estimators import Count
from jaxmc.sampling._bound import searched
from jaxmc.sampling._draws import NAN_DENSITY, Draws, blank, check_size, derivatives
from jaxmc.sampling._target import (
    Envelope,
    Ratio,
    coverage_check,
    draw_type,
    draws_at,
    of_one_draw,
    ratio_of,
)

_AUDITED = 32  # first proposals on which a squeeze is checked, whether or not it accepts them
_ROUNDINGS = 64  # by which a ratio may pass its bound
_OWN: Any = "own"  # in place of a hat's squeeze, which comes with its draws

_SHORT = (
    "The budget ran out with slots unfilled, at an acceptance rate of {:.2g}. Use `mask`, and "
    "raise `budget` or use a proposal that is closer to the target."
)
_ABOVE = (
    "A draw was above `log_bound`, so the samples follow the wrong law. The log bound must be at "
    "least {:.7g}. Pass a higher one, or leave it out to have it searched for."
)
_UNDER = (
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
    envelope, n = Envelope.checked(log_density, proposal, args), as_count("n", n)
    check_size("n", n, envelope.size + 1, "Split the key, and call again.")
    budget = None if budget is None else as_count("budget", budget)
    if isinstance(proposal, Hat) and not proposal.batch_shape and log_bound is None:
        log_bound, log_squeeze = proposal.log_bound, log_squeeze or proposal.log_squeeze
    if isinstance(proposal, Hat) and log_squeeze == proposal.log_squeeze:
        log_squeeze = _OWN
    elif log_squeeze is not None:
        log_squeeze = of_one_draw("log_squeeze", log_squeeze, draw_type(envelope.proposal), args)
    checks = None
    if log_bound is None:
        log_bound, checks = searched(envelope)
    else:
        log_bound = as_floats("log_bound", log_bound)
        if log_bound.ndim:
            raise ValueError(f"`log_bound` must be one number; got shape {log_bound.shape}.")
        FINITE.check("log_bound", log_bound)
    return reported(_sample(key, envelope, log_bound, log_squeeze, checks, n=n, budget=budget))


class _Filling(NamedTuple):
    """The state between batches of proposals."""

    start: Count
    samples: Tree
    filled: Array
    proposals: Count
    evaluations: Count
    faults: Array  # how many were above the bound, under the squeeze and NaN; the highest ratio


@compiled
def _sample(
    key: Array,
    envelope: Envelope,
    log_bound: Array,
    log_squeeze: Function | None,
    checks: tuple[Check, ...] | None,
    *,
    n: int,
    budget: int | None,
) -> Accepted:
    if checks is None:
        valid = FINITE.holds(log_bound) & jnp.all(envelope.proposal._valid)
        message = "`log_bound` or a parameter of the proposal is invalid."
        checks = (Check(valid, message), coverage_check(*envelope))
        if isinstance(envelope.proposal, Hat):  # whose own limits cut the target
            checks = in_turn(envelope.proposal._checks, checks[0])
    else:
        valid = all_passed(checks)
    log_bound = lax.stop_gradient(log_bound)
    end = _run(Bits.from_key(key), envelope, log_bound, log_squeeze, valid, n, budget)
    filled = jnp.arange(n) < end.filled
    rate = nan_if_invalid(end.filled / end.proposals.to_float(log_bound.dtype), valid)
    above, under, nans, highest = end.faults
    checks += (
        Check((end.filled == n) | ~valid, _SHORT, rate),
        Check(above == 0, _ABOVE, highest),
        Check(under == 0, _UNDER),
        Check(nans == 0, NAN_DENSITY),
        resolution_check(log_bound),
    )
    return Accepted(
        checks,
        end.samples,
        filled.astype(np.int8),
        *derivatives(envelope, end.samples, filled),
        rate,
        jnp.minimum(above + under, 2**30).astype(np.int32),
        end.evaluations,
    )


def _batch_size(n: int, elements: int, budget: int | None) -> int:
    """A power of two, so that no batch straddles a multiple of 2^32. No draw depends on it.

    A CPU's batch stays in its cache. An accelerator waits for the host after each, so takes few.
    """
    wanted = max(n - 1, 2**12) if hardware().waits_for_host else n // 4
    room = hardware().proposal_elements
    size = max(min(wanted, room // elements, budget or n * 64), 64)
    return 1 << (size.bit_length() - 1)


def _run(
    bits: Bits,
    envelope: Envelope,
    log_bound: Array,
    log_squeeze: Function | None,
    valid: Array,
    n: int,
    budget: int | None,
) -> _Filling:
    one, size = draw_type(envelope.proposal), _batch_size(n, envelope.size, budget)
    order = jnp.arange(size, dtype=np.int32)

    def unfinished(state: _Filling) -> Array:
        if budget is not None:
            return valid & (state.filled < n) & state.start.below(Count.of(budget))
        patience = float(np.clip(2**33 / n, 2**10, 2**20))
        hopeful = state.start.to_float(np.float32) < (state.filled + 32) * patience
        return valid & (state.filled < n) & hopeful

    def advance(state: _Filling) -> _Filling:
        start, allowed = state.start, jnp.int32(size)
        if budget is not None:
            in_last = ~start.below(Count.of(budget - budget % size))
            allowed = jnp.where(in_last, budget % size, allowed)
        addresses = bits.at(start.low + order.astype(np.uint32), start.high)
        draws, squeeze = _proposed(envelope, log_squeeze, addresses.fork("proposal"))
        level = log_bound + jnp.log(addresses.fork("accept").uniform(log_bound.dtype))
        if squeeze is None:
            ratio, under, needed = envelope.ratio(draws), jnp.zeros(size, bool), None
        else:
            audited = (order < _AUDITED) & (start.high == 0) & (start.low == 0)
            ratio, under, needed = _squeezed(envelope, squeeze, draws, level, audited)
        above = ratio.value > log_bound + ratio.rounding(_ROUNDINGS)

        marks = Marks.from_mask((level < ratio.value) & (order < allowed))
        places = marks.ranks(state.filled, n)[:size]
        filled = jnp.minimum(state.filled + marks.total, n)
        used = jnp.minimum(marks.slots(n - 1 - state.filled) + 1, allowed)
        evaluated = used if needed is None else jnp.sum(needed & (order < used))

        def count_faults() -> Array:
            kinds = jnp.stack([above & ~under, under, jnp.isnan(ratio.value)]) & (order < used)
            highest = jnp.max(ratio.value, where=kinds[0], initial=state.faults[3])
            return jnp.append(state.faults[:3] + kinds.sum(1, dtype=highest.dtype), highest)

        def pack(samples: Array, draws: Array) -> Array:
            if not hardware().uses_simd_loops:
                return samples.at[places].set(draws, mode="drop", wrap_negative_indices=False)
            # To drop a draw takes a branch that cannot be predicted, so the last slot gets them.
            last = blank(draws[used - 1], filled == n)
            packed = samples.at[jnp.minimum(places, n - 1)].set(
                draws, mode="promise_in_bounds", wrap_negative_indices=False
            )
            return packed.at[-1].set(last)

        faulty = jnp.any(above | under | jnp.isnan(ratio.value))
        return _Filling(
            start.plus(Count.of(size)),
            jax.tree.map(pack, state.samples, draws),
            filled,
            state.proposals.plus(Count.of(used)),
            state.evaluations.plus(Count.of(evaluated)),
            overwrite(state.faults, faulty, count_faults)
            if not hardware().waits_for_host
            else count_faults(),
        )

    empty = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), one)
    dtype = jax.eval_shape(envelope.ratio, empty).value.dtype
    zero, faults = Count.of(0), jnp.array([0, 0, 0, -np.inf], dtype)
    start = _Filling(zero, blank(empty, jnp.array(False)), jnp.int32(0), zero, zero, faults)
    return loops.while_loop(unfinished, advance, start)


def _proposed(
    envelope: Envelope, log_squeeze: Function | None, bits: Bits
) -> tuple[Tree, Array | None]:
    """The draws, and at each the log of the squeeze over the proposal."""
    law: Any = envelope.proposal
    if log_squeeze is _OWN:
        return lax.stop_gradient(law._draw_squeezed(bits))
    draws = lax.stop_gradient(law._draw_at(bits))
    if log_squeeze is None:
        return draws, None
    return draws, ratio_of(jax.vmap(log_squeeze)(draws), envelope.log_proposal(draws)).value


def _squeezed(
    envelope: Envelope, squeeze: Array, draws: Tree, level: Array, audited: Array
) -> tuple[Ratio, Array, Array]:
    """The ratio, with the squeeze in the place of the target wherever that settles the test.

    Also which draws were under their squeeze, and which needed the target.
    """
    needed = ~(level < squeeze) | audited
    marks, capacity = Marks.from_mask(needed), max(len(level) // 32, 8)

    def evaluate_batch(batch: Array, ratio: Ratio) -> Ratio:
        slots = marks.slots(batch * capacity + jnp.arange(capacity, dtype=np.int32))
        found = envelope.ratio(draws_at(draws, slots))
        return jax.tree.map(lambda all, some: all.at[slots].set(some, mode="drop"), ratio, found)

    squeeze = squeeze.astype(jax.eval_shape(envelope.ratio, draws).value.dtype)
    known = Ratio(squeeze, 1 + jnp.abs(squeeze))
    ratio = loops.fori_loop(np.int32(0), -(-marks.total // capacity), evaluate_batch, known)
    return ratio, squeeze > ratio.value + ratio.rounding(_ROUNDINGS), needed
