"""An estimate's derivatives of any order as whole Jacobians, each the mean over another run.

That run makes the same draws again. It takes the Jacobian of each chunk's surrogate, and adds them
up. JAX never differentiates its loop, so it keeps a fixed memory, and each order may use another
estimator. Its cost grows with the outputs or the parameters, whichever are fewer.

The rule is recursive. `increment_derivative` gives the derivative of order k, and its own tangent
is the derivative of order k + 1 times the tangent of the inputs. That product is linear in the
tangent, so JAX can transpose it for reverse mode.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxmc._backend.loops import varying_axes
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import ravel
from jaxmc._numerics.exact import KahanSum
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry
from jaxmc._run.loop import run_to_end
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.integration.derivatives._spec import (
    DerivativeSpec,
    parameter_count,
    replace_inputs,
    warn_if_biased,
)
from jaxmc.integration.derivatives._surrogate import RunStatistics, surrogate, surrogate_size
from jaxmc.integration.stream._chunk_job import ChunkJob
from jaxmc.integration.stream._stream import Stream

DIRECTIONS_AT_ONCE = 8
"""A choice: how many rows or columns of a Jacobian share a pass, and so multiply its memory."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def increment_derivative(
    spec: DerivativeSpec, stream: Stream, run: RunStatistics
) -> tuple[Array, Array]:
    """The derivative that `spec` names of the estimate's increment, as a flat array.

    At order 0 that is the increment itself, which is zero. Second comes a flag, which turns false
    if a biased derivative of this one is taken.
    """
    is_unbiased = jnp.array(True)
    if spec.order == 0 or (spec.order == 1 and spec.omits_first_order):
        # The zero is read from the run, so that `vmap` gives it the batch axis of its derivative.
        never = run.fit.stderr[0] < 0
        size = _jacobian_size(stream, spec.moving_inputs)
        return jnp.full(size, never, stream.info.dtype), is_unbiased
    job = _JacobianJob(
        stream=stream,
        run=run,
        moving_inputs=spec.moving_inputs,
        pathwise=spec.estimator(stream).pathwise,
    )
    return _run_jacobian_job(job, mesh=spec.mesh), is_unbiased


@functools.partial(increment_derivative.defjvp, symbolic_zeros=True)
def _increment_derivative_jvp(spec: DerivativeSpec, primals: Any, tangents: Any) -> Any:
    stream, run = primals
    value, is_unbiased = increment_derivative(spec, stream, run)
    input_tangents = tangents[0].traced.inputs
    further = spec.next_order(input_tangents)
    if further is None:
        tangent = jnp.zeros_like(value)
    else:
        is_unbiased &= warn_if_biased(further.estimator(stream))
        tangent = jacobian_vector_product(further, stream, run, input_tangents)
    no_tangent = SymbolicZero(jax.typeof(is_unbiased).to_tangent_aval())
    return (value, is_unbiased), (tangent, no_tangent)


def jacobian_vector_product(
    spec: DerivativeSpec, stream: Stream, run: RunStatistics, input_tangents: list[Any]
) -> Array:
    """The derivative that `spec` names, with its last axis taken along the inputs' tangents."""
    moving = spec.moving_inputs[-1]
    direction = ravel([jnp.asarray(input_tangents[i]) for i in moving], stream.info.dtype)
    jacobian, _ = increment_derivative(spec, stream, run)
    return jnp.matmul(jacobian.reshape(-1, len(direction)), direction, precision="highest")


def _jacobian_size(stream: Stream, moving_inputs: tuple[tuple[int, ...], ...]) -> int:
    """It has an axis for the surrogate's rows, and one for the parameters of each order."""
    parameters = [parameter_count(stream, moving) for moving in moving_inputs]
    return surrogate_size(stream.info) * math.prod(parameters)


class _JacobianState(NamedTuple):
    jacobian: KahanSum
    done: Array  # whether all the chunks that the estimate took have been added


class _JacobianJob(ChunkJob):
    """It adds up the Jacobians of the chunks that the estimate's own run took."""

    run: RunStatistics
    moving_inputs: tuple[tuple[int, ...], ...]
    pathwise: bool
    _static = ("moving_inputs", "pathwise")

    def init(self, devices: Devices) -> Carry:
        size = _jacobian_size(self.stream, self.moving_inputs)
        zeros = KahanSum.zeros((size,), self.stream.info.dtype)
        return Carry(shared=_JacobianState(jacobian=zeros, done=jnp.array(False)))

    def next_stop(self, index: Array) -> Array:
        return self.run.chunks_taken

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        def add_chunk(chunk: Array, part: Array) -> Array:
            return part + self.jacobian_of_chunk(chunk)

        jacobian = carry.shared.jacobian
        own_part = self.accumulate(add_chunk, 0 * jacobian.lost, index, devices)
        state = _JacobianState(
            jacobian=jacobian.plus(devices.sum(own_part)),
            done=index + self.stride(index, devices) >= self.run.chunks_taken,
        )
        return Carry(shared=state), None

    def jacobian_of_chunk(self, index: Array) -> Array:
        stream = self.stream
        function: Callable[[list[Array]], Array]
        function = functools.partial(surrogate, stream, self.run, index, pathwise=self.pathwise)
        outputs = stream.info.values.size
        # Each order is the Jacobian of the one before.
        for moving in self.moving_inputs:
            function = functools.partial(_flat_jacobian, function, moving=moving, outputs=outputs)
            outputs *= parameter_count(stream, moving)
        return function(stream.traced.inputs).astype(stream.info.dtype)


@compiled
def _run_jacobian_job(job: _JacobianJob, *, mesh: Mesh | None) -> Array:
    if job.stream.chunks.length == 1:
        jacobian = job.jacobian_of_chunk(jnp.int32(0))
    else:
        jacobian = run_to_end(job, job.schedule, mesh).carry.shared.jacobian.total
    return nan_if_invalid(jacobian, job.run.is_sound)


def _flat_jacobian(
    function: Callable[[list[Array]], Array],
    inputs: list[Array],
    *,
    moving: tuple[int, ...],
    outputs: int,
) -> Array:
    """The Jacobian in the inputs numbered `moving`, by the mode that takes fewer passes."""
    parameters, unravel = ravel_pytree([inputs[i] for i in moving])

    def of_parameters(parameters: Array) -> Array:
        return function(replace_inputs(inputs, moving, unravel(parameters)))

    def by_forward_mode() -> Array:
        def column(direction: Array) -> Array:
            return jax.jvp(of_parameters, (parameters,), (direction,))[1]

        return _at_unit_vectors(column, like=parameters).T.ravel()

    def by_reverse_mode() -> Array:
        value, pull_back = jax.vjp(of_parameters, parameters)
        return _at_unit_vectors(lambda cotangent: pull_back(cotangent)[0], like=value).ravel()

    # Inside `shard_map`, reverse mode would add up the devices' Jacobians in a shared input.
    if any(varying_axes(inputs[i]) != varying_axes(inputs) for i in moving):
        return by_forward_mode()
    if len(parameters) <= outputs:
        return _try_in_turn(by_forward_mode, by_reverse_mode)
    return _try_in_turn(by_reverse_mode, by_forward_mode)


def _try_in_turn(cheaper: Callable[[], Array], other: Callable[[], Array]) -> Array:
    """A `while_loop` has no reverse mode, and a `custom_vjp` no forward mode."""
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):
        return other()


def _at_unit_vectors(linear: Callable[[Array], Array], *, like: Array) -> Array:
    """A linear map at each unit vector `like` this one, stacked. A few are made at a time."""
    axes = jnp.arange(len(like))

    def at_axis(axis: Array) -> Array:
        return linear((jnp.arange(len(like)) == axis).astype(like.dtype))

    if len(like) <= DIRECTIONS_AT_ONCE:
        return jax.vmap(at_axis)(axes)
    return lax.map(at_axis, axes, batch_size=DIRECTIONS_AT_ONCE)
