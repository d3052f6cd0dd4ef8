"""The derivative rule of an estimate.

The first derivative is that of ordinary code wherever that is the cheaper: a run of one chunk is
differentiated as it is made, and a longer one goes over its chunks again, holding one at a time.
The other cases, and higher orders, take whole Jacobians.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxmc._backend import loops
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._run.devices import Devices, sum_over_devices
from jaxmc._run.job import Outcome
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.reading import mark_continuous, primitives
from jaxmc.estimators import Estimate
from jaxmc.integration._jacobians import (
    DIRECTIONS_AT_ONCE,
    Rule,
    along,
    change,
    is_unbiased,
    parameter_count,
    row_count,
)
from jaxmc.integration._stream import Stream
from jaxmc.integration._surrogate import Finished, evaluated, share_of_mean, surrogate

_SMALL_JACOBIAN, _SMALL_HESSIAN = 2**12, 2**26  # entries
_BRANCHES = 32  # of the tree of sums over chunks

_BIASED = "A biased gradient was taken. The warning issued as it was traced says why."
_NEEDS_THE_SCORE = (
    "`f` has a kink, so a derivative of order {} needs the score function. With this many "
    'parameters the estimator cannot change between orders: pass `gradient="score"`.'
)


def differentiable(job: Any, outcome: Outcome | None, mesh: Any) -> Estimate:
    """The estimate of an `Averaging` job, with derivatives in the inputs of its integrand.

    `outcome` is the end of its run, or None if it has one chunk, which is then evaluated here.
    """
    estimate, changed, sound = _run(Rule(job.gradient, mesh), job, lax.stop_gradient(outcome))
    return with_gradient_check(_changed(estimate, changed, form=job.stream.form), sound)


def with_gradient_check(estimate: Estimate, sound: Any) -> Estimate:
    """Every estimate gets this check, so that eager and traced ones have one structure."""
    return replace(estimate, _checks=(*estimate._checks, Check(sound, _BIASED)))


@compiled
def _changed(estimate: Estimate, changed: Array, *, form: Any) -> Estimate:
    if form.self_normalized:
        assert estimate.log_normalizer is not None
        estimate = replace(
            estimate, log_normalizer=estimate.log_normalizer + jnp.log1p(changed[-1])
        )
        changed = changed[:-1] / (1 + changed[-1])
    value = jax.tree.map(jnp.add, estimate.value, form.values.unravel(changed))
    return replace(estimate, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(rule: Rule, job: Any, outcome: Outcome | None) -> tuple[Estimate, Array, Array]:
    """The estimate as a constant; a zero that has its derivatives; and whether those are sound."""
    estimate, finished = job.finish(outcome)
    return mark_continuous(estimate), *change(rule, job.stream, finished)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _(rule: Rule, primals: Any, tangents: Any) -> Any:
    stream, held, moved = primals[0].stream, lax.stop_gradient(primals[0]), tangents[0].stream
    outcome = primals[1]
    first, unbiased = rule.then(moved.integrand.inputs), True
    if first is None:
        (estimate, finished), tangent = held.finish(outcome), None
    else:
        unbiased = is_unbiased(first.choice(stream))
        estimate, finished, tangent = _first_derivative(
            first, held, outcome, stream, moved.integrand.inputs
        )
    changed, sound = change(rule, stream, finished)  # an outer derivative reaches it here
    outputs = estimate, changed, sound & unbiased
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), outputs)
    return outputs, (zeros[0], zeros[1] if tangent is None else tangent, zeros[2])


def _first_derivative(
    rule: Rule, held: Any, outcome: Outcome | None, stream: Stream, tangents: list[Any]
) -> tuple[Estimate, Finished, Array]:
    (moving,), is_whole = rule.taken, stream.chunks.length == 1
    rows, size = row_count(stream), parameter_count(stream, moving)
    small = rows * size <= _SMALL_JACOBIAN if is_whole else rows * size**2 <= _SMALL_HESSIAN
    cheap = not is_whole and min(rows, size) <= DIRECTIONS_AT_ONCE and size <= _SMALL_JACOBIAN
    pathwise, inputs = rule.choice(stream).pathwise, stream.integrand.inputs
    # A small Jacobian brings its own higher derivatives. A large one leaves them to JAX.
    point = held.stream.integrand.inputs if small else _watched(rule, pathwise, stream)
    ordinary = functools.partial(_ordinary, held, outcome, point, rule=rule, pathwise=pathwise)
    direction = [tangents[i] for i in moving]
    if cheap or not _has_both_modes(
        stream, small, lambda x: ordinary(x)[2], [inputs[i] for i in moving]
    ):
        estimate, finished = held.finish(outcome)
        return estimate, finished, along(rule, stream, finished, tangents)
    estimate, finished, tangent = ordinary(direction)
    if small:
        tangent += along(rule._replace(supplied=1), stream, finished, tangents)
    return estimate, finished, tangent


def _has_both_modes(stream: Stream, small: bool, linear: Callable[..., Array], like: Any) -> bool:
    """A `while_loop` that a parameter enters has no reverse mode, and a `custom_vjp` no forward."""
    used = {name for _, code, _ in stream.integrand.parts for name in primitives(code.jaxpr)}
    if small and "custom_vjp_call" in used:
        return False
    try:
        if "while" in used:
            jax.eval_shape(lambda x: jax.linear_transpose(linear, x)(linear(x)), like)
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        return False
    return True


@compiled
def _ordinary(
    job: Any,
    outcome: Outcome | None,
    inputs: list[Array],
    direction: list[Array],
    *,
    rule: Rule,
    pathwise: bool,
) -> tuple[Estimate, Finished, Array]:
    """The run, and its derivative in a `direction` of the inputs that move."""
    (moving,), stream = rule.taken, job.stream

    def mean(point: list[Array]) -> tuple[Array, tuple[Estimate, Finished]]:
        moved = dict(zip(moving, point, strict=True))
        at = [moved.get(i, x) for i, x in enumerate(inputs)]
        if stream.chunks.length == 1:
            terms, scores = evaluated(stream, pathwise, jnp.int32(0), at)
            estimate, finished = job.finish_on(lax.stop_gradient(terms))
            return share_of_mean(stream, finished, jnp.int32(0), terms, scores), (
                estimate,
                finished,
            )
        estimate, finished = job.finish(outcome)
        work = functools.partial(_over_chunks, pathwise=pathwise)
        return sum_over_devices(work, rule.mesh, (stream, finished, at)), (estimate, finished)

    point = [jnp.asarray(inputs[i]) for i in moving]
    _, tangent, (estimate, finished) = jax.jvp(mean, (point,), (direction,), has_aux=True)
    return estimate, finished, nan_if_invalid(tangent.astype(stream.form.dtype), finished.is_sound)


def _over_chunks(devices: Devices, given: Any, *, pathwise: bool) -> Array:
    """The sum of this device's chunks, as a tree whose branches past the run's end are skipped.

    Reverse mode then recomputes each chunk, and keeps one sum for each level of the tree.
    """
    stream, finished, inputs = given
    turns, end = -(-stream.chunks.length // devices.size), _latest(finished.chunks)
    levels = max(math.ceil(math.log(turns, _BRANCHES)), 1)
    branches = math.ceil(turns ** (1 / levels))
    zeros = jnp.zeros(row_count(stream), stream.form.dtype)

    def below(level: int, first: Array) -> Array:
        if level == 0:
            index = first * devices.size + devices.rank
            share = surrogate(stream, finished, pathwise, index, inputs).astype(zeros.dtype)
            return jnp.where(index < finished.chunks, share, 0)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def branch(first: Array) -> Array:
            if stream.chunks.fixed_turns(devices.size):  # a branch would wait for the host
                return below(level - 1, first)
            wanted = (first >= 0) & (first < -(-end // devices.size))
            return loops.cond(wanted, lambda: below(level - 1, first), lambda: zeros)

        firsts = first + branches ** (level - 1) * jnp.arange(branches, dtype=jnp.int32)
        return loops.scan(lambda total, first: (total + branch(first), None), zeros, firsts)[0]

    return below(levels, jnp.int32(0))


@custom_vmap
def _latest(end: Array) -> Array:
    """Under `vmap`, one end for all the runs. Otherwise no branch could be skipped."""
    return end


@_latest.def_vmap
def _(size: int, batched: Any, ends: Array) -> tuple[Array, bool]:
    return _latest(ends.max(0) if batched[0] else ends), False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watched(rule: Rule, pathwise: bool, stream: Stream) -> list[Array]:
    """The inputs. A further derivative in them raises unless the same estimator is valid for it."""
    return stream.integrand.inputs


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _(rule: Rule, pathwise: bool, primals: Any, tangents: Any) -> Any:
    moved = tangents[0].integrand.inputs
    further = rule.then(moved)
    if further is not None and further.choice(primals[0]).pathwise != pathwise:
        raise TypeError(_NEEDS_THE_SCORE.format(len(further.taken)))
    return _watched(further or rule, pathwise, *primals), moved
