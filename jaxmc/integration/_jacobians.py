"""An estimate's derivatives of any order as whole Jacobians, each the mean over another run.

Such a run needs no reverse mode, keeps a fixed memory, and may pick another estimator for each
order. Its cost grows with the outputs or the parameters, whichever are fewer.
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

from jaxmc._backend.loops import varying_axes
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.elements import ravel
from jaxmc._core.status import warn
from jaxmc._numerics.exact import Sum
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry
from jaxmc._run.loop import run_to_end
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.reading import is_real
from jaxmc.integration._choice import Choice, choose
from jaxmc.integration._stream import Stream, Streaming
from jaxmc.integration._surrogate import Finished, surrogate

DIRECTIONS_AT_ONCE = 8


class Rule(NamedTuple):
    """`taken` lists, for each derivative so far, the inputs that it was taken in.

    Those up to the order `supplied` are computed elsewhere, and count as zero here.
    """

    gradient: str
    mesh: Any
    taken: tuple[tuple[int, ...], ...] = ()
    supplied: int = 0

    def then(self, tangents: list[Any]) -> "Rule | None":
        """The rule after a derivative along these tangents of the inputs, unless all are zero."""
        moving = tuple(
            i
            for i, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and is_real(jax.typeof(x)) and jnp.size(x)
        )
        return self._replace(taken=(*self.taken, moving)) if moving else None

    def choice(self, stream: Stream) -> Choice:
        moving = frozenset().union(*self.taken)
        return choose(stream.integrand, self.gradient, moving, len(self.taken))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def change(rule: Rule, stream: Stream, finished: Finished) -> tuple[Array, Array]:
    """How far the mean terms are from those of the run, which is zero; or a derivative of that.

    Second comes a flag, which turns false if a biased derivative is taken.
    """
    if len(rule.taken) <= rule.supplied:
        # It is read from the run, so that `vmap` gives it the batch axis of its derivative.
        never, size = finished.fit.stderr[0] < 0, _size(stream, rule.taken)
        return jnp.full(size, never, stream.form.dtype), jnp.array(True)
    job = _Differentiating(stream, finished, rule.taken, rule.choice(stream).pathwise)
    return _mean_derivative(job, mesh=rule.mesh), jnp.array(True)


@functools.partial(change.defjvp, symbolic_zeros=True)
def _(rule: Rule, primals: Any, tangents: Any) -> Any:
    stream, finished = primals
    value, sound = change(rule, stream, finished)
    moved = tangents[0].integrand.inputs
    unmoved = SymbolicZero(jax.typeof(sound).to_tangent_aval())
    if (further := rule.then(moved)) is None:
        return (value, sound), (jnp.zeros_like(value), unmoved)
    sound &= is_unbiased(further.choice(stream))
    return (value, sound), (along(further, stream, finished, moved), unmoved)


def is_unbiased(choice: Choice) -> bool:
    """It also warns if not."""
    if choice.fault:
        warn(choice.fault)
    return not choice.fault


def along(rule: Rule, stream: Stream, finished: Finished, tangents: list[Any]) -> Array:
    """The rule's last derivative, in the direction of the inputs' `tangents`."""
    direction = ravel([jnp.asarray(tangents[i]) for i in rule.taken[-1]], stream.form.dtype)
    jacobian = change(rule, stream, finished)[0].reshape(-1, len(direction))
    return jnp.matmul(jacobian, direction, precision="highest")


def parameter_count(stream: Stream, moving: tuple[int, ...]) -> int:
    return sum(jnp.size(stream.integrand.inputs[i]) for i in moving)


def _size(stream: Stream, taken: tuple[tuple[int, ...], ...]) -> int:
    return row_count(stream) * math.prod(parameter_count(stream, moving) for moving in taken)


def row_count(stream: Stream) -> int:
    return stream.form.values.size + stream.form.self_normalized


class _Differentiating(Streaming):
    """It carries the sum of the chunks' derivatives."""

    run: Finished
    taken: tuple[tuple[int, ...], ...]
    pathwise: bool
    _static = ("taken", "pathwise")

    def __init__(self, stream: Stream, run: Finished, taken: Any, pathwise: bool) -> None:
        self.stream, self.run, self.taken, self.pathwise = stream, run, taken, pathwise

    def init(self, devices: Devices) -> Carry:
        size = _size(self.stream, self.taken)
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
            rows *= parameter_count(self.stream, moving)
        return function(self.stream.integrand.inputs).astype(self.stream.form.dtype)


@compiled
def _mean_derivative(job: _Differentiating, *, mesh: Any) -> Array:
    if job.stream.chunks.length == 1:
        derivative = job.derivative(jnp.int32(0))
    else:
        derivative = run_to_end(job, job.schedule, mesh).carry.shared["sum"].total
    return nan_if_invalid(derivative, job.run.is_sound)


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
        if len(like) <= DIRECTIONS_AT_ONCE:
            return jax.vmap(along)(axes)
        return lax.map(along, axes, batch_size=DIRECTIONS_AT_ONCE)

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
