"""The derivative rule of an estimate: run its chunks again, and average their derivatives.

Differentiating through the loop would store every chunk, and could not stop early. Here each
derivative is another loop of fixed memory, with the same rule for the next order.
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

from jaxmc._core.checks import poison
from jaxmc._core.elements import ravel
from jaxmc._core.loops import varying_axes
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, warn
from jaxmc._numerics.exact import Sum
from jaxmc._run.job import Carry, Devices
from jaxmc._run.loop import run_whole
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.reading import is_real, mark_continuous
from jaxmc.estimators import Estimate
from jaxmc.integration._choice import choose
from jaxmc.integration._stream import Stream, Streaming
from jaxmc.integration._surrogate import Finished, surrogate

_DIRECTIONS_AT_ONCE = 8
_BIASED = "A biased gradient was taken. The warning issued as it was traced says why."


class _Rule(NamedTuple):
    """`taken` lists, for each derivative so far, the inputs that it was taken in."""

    gradient: str
    mesh: Any
    taken: tuple[tuple[int, ...], ...] = ()

    @property
    def moving(self) -> frozenset[int]:
        return frozenset().union(*self.taken)


def differentiable(
    estimate: Estimate, stream: Stream, finished: Finished, gradient: str, mesh: Any
) -> Estimate:
    """`estimate`, which was computed from constants, with derivatives in the stream's inputs."""
    change, sound = _change(_Rule(gradient, mesh), stream, finished)
    return with_gradient_check(_changed(estimate, change, form=stream.form), sound)


def with_gradient_check(estimate: Estimate, sound: Any) -> Estimate:
    """Every estimate gets this check, so that eager and traced ones have one structure."""
    return replace(estimate, _checks=(*estimate._checks, Check(sound, _BIASED)))


@compiled
def _changed(estimate: Estimate, change: Array, *, form: Any) -> Estimate:
    if form.self_normalized:
        assert estimate.log_normalizer is not None
        estimate = replace(estimate, log_normalizer=estimate.log_normalizer + jnp.log1p(change[-1]))
        change = change[:-1] / (1 + change[-1])
    value = jax.tree.map(jnp.add, estimate.value, form.values.unravel(change))
    return replace(estimate, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _change(rule: _Rule, stream: Stream, finished: Finished) -> tuple[Array, Array]:
    """How far the mean terms are from those of the run, which is zero; or a derivative of that.

    Second comes a flag, which turns false if a biased derivative is taken.
    """
    if not rule.taken:
        # It is read from the run, so that `vmap` gives it the batch axis of its derivative.
        never = finished.fit.stderr[0] < 0
        return mark_continuous(jnp.full(_rows(stream), never, stream.form.dtype)), jnp.array(True)
    choice = choose(stream.integrand, rule.gradient, rule.moving, len(rule.taken))
    job = _Differentiating(stream, finished, rule.taken, choice.pathwise)
    return _mean_derivative(job, mesh=rule.mesh), jnp.array(True)


@functools.partial(_change.defjvp, symbolic_zeros=True)
def _change_jvp(rule: _Rule, primals: Any, tangents: Any) -> Any:
    change, sound = _change(rule, *primals)
    integrand, moved = primals[0].integrand, tangents[0].integrand.inputs
    unmoved = SymbolicZero(jax.typeof(sound).to_tangent_aval())
    moving = tuple(
        i
        for i, x in enumerate(moved)
        if not isinstance(x, SymbolicZero) and is_real(jax.typeof(x)) and jnp.size(x)
    )
    if not moving:
        return (change, sound), (jnp.zeros_like(change), unmoved)
    rule = rule._replace(taken=(*rule.taken, moving))
    if fault := choose(integrand, rule.gradient, rule.moving, len(rule.taken)).fault:
        warn(fault)
        sound = ~sound
    jacobian = _change(rule, *primals)[0].reshape(len(change), -1)
    direction = ravel([jnp.asarray(moved[i]) for i in moving], change.dtype)
    return (change, sound), (jnp.matmul(jacobian, direction, precision="highest"), unmoved)


def _rows(stream: Stream) -> int:
    return stream.form.values.size + stream.form.self_normalized


class _Differentiating(Streaming):
    """It carries the sum of the chunks' derivatives."""

    run: Finished
    taken: tuple[tuple[int, ...], ...]
    pathwise: bool
    _static = ("taken", "pathwise")

    def start(self, devices: Devices) -> Carry:
        size = _rows(self.stream) * math.prod(map(self._size, self.taken))
        return Carry({"sum": Sum.zeros((size,), self.stream.form.dtype), "done": jnp.array(False)})

    def limit(self, index: Array) -> Array:
        return self.run.chunks

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        total = carry.shared["sum"]
        part = self.fold(lambda i, part: part + self.derivative(i), 0 * total.lost, index, devices)
        done = index + self.stride(index, devices) >= self.limit(index)
        return Carry({"sum": total.plus(devices.sum(part)), "done": done}), None

    def derivative(self, index: Array) -> Array:
        function: Callable[[list[Array]], Array]
        function = functools.partial(surrogate, self.stream, self.run, self.pathwise, index)
        rows = self.stream.form.values.size
        for moving in self.taken:
            function = functools.partial(_jacobian, function, moving, rows)
            rows *= self._size(moving)
        return function(self.stream.integrand.inputs).astype(self.stream.form.dtype)

    def _size(self, moving: tuple[int, ...]) -> int:
        return sum(jnp.size(self.stream.integrand.inputs[i]) for i in moving)


@compiled
def _mean_derivative(job: _Differentiating, *, mesh: Any) -> Array:
    if job.stream.chunks.length == 1:
        derivative = job.derivative(jnp.int32(0))
    else:
        derivative = run_whole(job, mesh).carry.shared["sum"].total
    moments = job.run.total.terms
    finite = jnp.isfinite(moments.centre[len(moments.factor) :]).all()
    return poison(derivative, job.run.valid & finite)


def _jacobian(
    function: Callable[[list[Array]], Array],
    moving: tuple[int, ...],
    rows: int,
    inputs: list[Array],
) -> Array:
    """The flat Jacobian in the inputs numbered `moving`, by the mode that takes fewer passes."""
    point, unravel = ravel_pytree([inputs[i] for i in moving])

    def of_point(point: Array) -> Array:
        moved = dict(zip(moving, unravel(point), strict=True))
        return function([moved.get(i, x) for i, x in enumerate(inputs)])

    def along_axes(derivative: Callable[[Array], Array], like: Array) -> Array:
        def along(axis: Array) -> Array:
            return derivative((jnp.arange(len(like)) == axis).astype(like.dtype))

        axes = jnp.arange(len(like))
        if len(like) <= _DIRECTIONS_AT_ONCE:
            return jax.vmap(along)(axes)
        return lax.map(along, axes, batch_size=_DIRECTIONS_AT_ONCE)

    def forward() -> Array:
        return along_axes(lambda x: jax.jvp(of_point, (point,), (x,))[1], point).T.ravel()

    def reverse() -> Array:
        value, pull_back = jax.vjp(of_point, point)
        return along_axes(lambda x: pull_back(x)[0], value).ravel()

    # Inside `shard_map`, reverse mode would add up the devices' Jacobians in a shared input.
    if any(varying_axes(inputs[i]) != varying_axes(inputs) for i in moving):
        return forward()
    cheaper, other = (forward, reverse) if len(point) <= rows else (reverse, forward)
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):  # a `while_loop`, or a `custom_vjp`
        return other()
