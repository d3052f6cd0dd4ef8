"""The derivative rule of an estimate.

The estimate is written as a constant plus an increment: the mean of the terms at the current
parameters, less their mean in the run. The increment is zero, but its derivatives are those of the
expectation, and a `custom_jvp` supplies them. JAX gets reverse mode by transposing that rule.

The first derivative is found in one of two ways:

- As a whole Jacobian (`_jacobians.py`), if the run has many chunks and few outputs or parameters,
  or if the user's function lacks one of the modes of differentiation.
- Otherwise directly (`_direct.py`), as ordinary code is differentiated.

Higher derivatives are whole Jacobians, each by the estimator that is valid for its order. If those
would be too large, JAX differentiates the first derivative instead, and the estimator must then
stay the same.

A plain `jax.grad` goes from `_split_estimate_jvp` to `_first_derivative`, and there takes one of
the two ways. The calls of `increment_derivative` serve higher derivatives alone: unless they are
differentiated in turn, they give zeros and cost nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.pytree import replace
from jaxmc._core.status import Check
from jaxmc._run.job import Outcome
from jaxmc._tracing.marks import mark_continuous
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.walker import primitive_names
from jaxmc.estimators import Estimate
from jaxmc.integration.derivatives._direct import MeanJob, RunWithTangent, differentiate_directly
from jaxmc.integration.derivatives._jacobians import (
    DIRECTIONS_AT_ONCE,
    increment_derivative,
    jacobian_vector_product,
)
from jaxmc.integration.derivatives._spec import DerivativeSpec, parameter_count, warn_if_biased
from jaxmc.integration.derivatives._surrogate import surrogate_size
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._stream import Stream

# Choices: the most entries in a Jacobian, and in a Hessian, that is formed whole.
_SMALL_JACOBIAN = 2**12
_SMALL_HESSIAN = 2**26

_BIASED = "A biased gradient was taken. The warning issued as it was traced says why."
_NEEDS_THE_SCORE = (
    "`f` has a kink, so a derivative of order {} needs the score function. With this many "
    'parameters the estimator cannot change between orders: pass `gradient="score"`.'
)


class _SplitEstimate(NamedTuple):
    constant: Estimate
    increment: Array  # zeros, with a row for each output, and one for a weight that normalises
    is_unbiased: Array  # which turns false if a biased derivative is taken


def differentiable_estimate(job: MeanJob, outcome: Outcome | None, mesh: Mesh | None) -> Estimate:
    """The job's estimate, with derivatives in the inputs of its integrand.

    `outcome` is the end of its run, or None if it has one chunk, which is then evaluated here.
    """
    spec = DerivativeSpec(gradient=job.gradient, mesh=mesh)
    split = _split_estimate(spec, job, lax.stop_gradient(outcome))
    estimate = _add_increment(split.constant, split.increment, info=job.stream.info)
    return with_gradient_check(estimate, is_unbiased=split.is_unbiased)


def with_gradient_check(estimate: Estimate, *, is_unbiased: ArrayLike) -> Estimate:
    """Every estimate gets this check, so that eager and traced ones have one structure."""
    return replace(estimate, _checks=(*estimate._checks, Check(is_unbiased, _BIASED)))


@compiled
def _add_increment(estimate: Estimate, increment: Array, *, info: IntegrandInfo) -> Estimate:
    if info.self_normalized:
        # The last row is the relative change in the mean weight, by which the others are divided.
        assert estimate.log_normalizer is not None
        weight_change = increment[-1]
        log_normalizer = estimate.log_normalizer + jnp.log1p(weight_change)
        estimate = replace(estimate, log_normalizer=log_normalizer)
        increment = increment[:-1] / (1 + weight_change)
    value = jax.tree.map(jnp.add, estimate.value, info.values.unravel(increment))
    return replace(estimate, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _split_estimate(spec: DerivativeSpec, job: MeanJob, outcome: Outcome | None) -> _SplitEstimate:
    """What runs when no derivative is taken. The mark spares an outer estimate from reading it."""
    estimate, run = job.finish(outcome)
    increment, is_unbiased = increment_derivative(spec, job.stream, run)
    return _SplitEstimate(mark_continuous(estimate), increment, is_unbiased)


@functools.partial(_split_estimate.defjvp, symbolic_zeros=True)
def _split_estimate_jvp(
    spec: DerivativeSpec, primals: Any, tangents: Any
) -> tuple[_SplitEstimate, _SplitEstimate]:
    """What runs in its place under differentiation. Symbolic zeros show which inputs are fixed."""
    job, outcome = primals
    input_tangents = tangents[0].stream.traced.inputs
    first = spec.next_order(input_tangents)
    if first is None:  # only such arrays as the tolerance have tangents
        estimate, run = lax.stop_gradient(job).finish(outcome)
        tangent = None
        is_first_unbiased = True
    else:
        is_first_unbiased = warn_if_biased(first.estimator(job.stream))
        estimate, run, tangent = _first_derivative(first, job, outcome, input_tangents)

    # An outer derivative of the value, as in `grad` of `value_and_grad`, reaches it through here.
    increment, is_unbiased = increment_derivative(spec, job.stream, run)
    outputs = _SplitEstimate(estimate, increment, is_unbiased & is_first_unbiased)
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), outputs)
    if tangent is None:
        return outputs, zeros
    return outputs, zeros._replace(increment=tangent)


def _first_derivative(
    spec: DerivativeSpec, job: MeanJob, outcome: Outcome | None, input_tangents: list[Any]
) -> RunWithTangent:
    """The run, and the tangent of its increment, by one of the two ways above."""
    stream = job.stream
    (moving,) = spec.moving_inputs
    pathwise = spec.estimator(stream).pathwise
    constant_job = lax.stop_gradient(job)

    # A further derivative can reach the direct way only through the `inputs` given to it.
    higher_by_jacobians = _higher_jacobians_fit(stream, moving)
    if higher_by_jacobians:
        inputs = constant_job.stream.traced.inputs
    else:
        inputs = _inputs_for_same_estimator(spec, pathwise, stream)

    def directly(direction: list[Array]) -> RunWithTangent:
        return differentiate_directly(
            constant_job, outcome, inputs, direction, spec=spec, pathwise=pathwise
        )

    # A `custom_vjp` has no forward mode, which a Jacobian from reverse mode can make up for.
    needs_forward_mode = higher_by_jacobians and _uses_primitive(stream, "custom_vjp_call")
    if (
        _jacobian_is_cheaper(stream, moving)
        or needs_forward_mode
        or not _has_reverse_mode(stream, moving, directly)
    ):
        estimate, run = constant_job.finish(outcome)
        tangent = jacobian_vector_product(spec, stream, run, input_tangents)
        return RunWithTangent(estimate, run, tangent)

    estimate, run, tangent = directly([input_tangents[i] for i in moving])
    if higher_by_jacobians:
        # This adds zero to a first derivative. A second one finds the Hessian through it.
        higher_only = spec._replace(omits_first_order=True)
        tangent += jacobian_vector_product(higher_only, stream, run, input_tangents)
    return RunWithTangent(estimate, run, tangent)


def _jacobian_is_cheaper(stream: Stream, moving: tuple[int, ...]) -> bool:
    """Whether one more pass over the chunks gives the whole Jacobian.

    The direct way computes each chunk again at every level of its tree of sums. But a run of one
    chunk has no tree, and needs no further pass at all.
    """
    parameters = parameter_count(stream, moving)
    directions = min(surrogate_size(stream.info), parameters)
    is_small = directions <= DIRECTIONS_AT_ONCE and parameters <= _SMALL_JACOBIAN
    return stream.chunks.length > 1 and is_small


def _higher_jacobians_fit(stream: Stream, moving: tuple[int, ...]) -> bool:
    rows = surrogate_size(stream.info)
    parameters = parameter_count(stream, moving)
    if stream.chunks.length == 1:  # as in a training step, which must cost what plain code does
        return rows * parameters <= _SMALL_JACOBIAN
    return rows * parameters**2 <= _SMALL_HESSIAN


def _uses_primitive(stream: Stream, name: str) -> bool:
    return any(name in primitive_names(method.code.jaxpr) for method in stream.traced.methods)


def _has_reverse_mode(
    stream: Stream, moving: tuple[int, ...], directly: Callable[[list[Array]], RunWithTangent]
) -> bool:
    """A `while_loop` that a parameter enters has none. Only a trial shows whether one does."""
    if not _uses_primitive(stream, "while"):
        return True

    def linear(direction: list[Array]) -> Array:
        return directly(direction).tangent

    def transpose(direction: list[Array]) -> Any:
        return jax.linear_transpose(linear, direction)(linear(direction))

    try:
        jax.eval_shape(transpose, [stream.traced.inputs[i] for i in moving])
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        return False
    return True


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _inputs_for_same_estimator(spec: DerivativeSpec, pathwise: bool, stream: Stream) -> list[Array]:
    """The inputs. A further derivative in them raises unless the same estimator is valid for it."""
    return stream.traced.inputs


@functools.partial(_inputs_for_same_estimator.defjvp, symbolic_zeros=True)
def _inputs_for_same_estimator_jvp(
    spec: DerivativeSpec, pathwise: bool, primals: Any, tangents: Any
) -> tuple[list[Array], list[Any]]:
    (stream,) = primals
    input_tangents = tangents[0].traced.inputs
    further = spec.next_order(input_tangents)
    if further is not None:
        if further.estimator(stream).pathwise != pathwise:
            raise TypeError(_NEEDS_THE_SCORE.format(further.order))
        spec = further
    return _inputs_for_same_estimator(spec, pathwise, stream), input_tangents
