"""The derivative rule of an estimate: run its chunks again, and average their derivatives.

Differentiating through the loop would store every chunk, and could not stop early. Here each
derivative is another loop of fixed memory, with the same rule for the next order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmc._core.checks import poison
from jaxmc._core.compiling import compiled
from jaxmc._core.job import Devices, State
from jaxmc._core.loops import varying_axes
from jaxmc._core.pytree import replace
from jaxmc._core.run import run
from jaxmc._core.status import Check, warn
from jaxmc.estimators._accumulator import Accumulator, control_slopes
from jaxmc.estimators._estimate import Estimate
from jaxmc.estimators._moments import Moments, times_power_of_two, weigh
from jaxmc.integration._choice import choose
from jaxmc.integration._model import Model, Programs
from jaxmc.integration._stream import Averaging, Chunked

_DIRECTIONS_AT_ONCE = 8


class _Rule(NamedTuple):
    """`taken` lists, for each derivative so far, the inputs that it was taken in."""

    programs: Programs
    gradient: str
    mesh: Any
    taken: tuple[tuple[int, ...], ...] = ()


class _Finished(NamedTuple):
    """What the run found, which the derivatives take as constants."""

    job: Averaging
    total: Accumulator
    chunks: Array


def differentiable(
    estimate: Estimate, model: Model, finished: tuple[Any, ...], gradient: str, mesh: Any
) -> Estimate:
    """`estimate`, which was computed from constants, with derivatives in the model's inputs."""
    change, sound = _change(
        _Rule(model.programs, gradient, mesh), model.inputs, _Finished(*finished)
    )
    return _changed(estimate, change, sound, programs=model.programs)


@compiled
def _changed(estimate: Estimate, change: Array, sound: Array, *, programs: Programs) -> Estimate:
    if programs.estimator.self_normalized:
        assert estimate.log_normalizer is not None
        estimate = replace(estimate, log_normalizer=estimate.log_normalizer + jnp.log1p(change[-1]))
        change = change[:-1] / (1 + change[-1])
    *checks, last = estimate._checks
    value = jax.tree.map(jnp.add, estimate.value, programs.elements.unravel(change))
    return replace(estimate, value=value, _checks=(*checks, Check(sound, last.message)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _change(rule: _Rule, inputs: list[Array], finished: _Finished) -> tuple[Array, Array]:
    """How far the mean terms are from those of the run, which is zero; or a derivative of that.

    Second comes a flag, which turns false if a biased derivative is taken.
    """
    programs = rule.programs
    if not rule.taken:
        rows = sum(programs.elements.sizes) + programs.estimator.self_normalized
        return jnp.zeros_like(finished.total.terms.centre, shape=rows), jnp.array(True)
    moving = frozenset().union(*rule.taken)
    choice = choose(programs, rule.gradient, moving, len(rule.taken))
    job = Differentiating(Model(inputs, programs), finished, rule.taken, choice.pathwise)
    return _mean_derivative(job, mesh=rule.mesh), jnp.array(True)


@functools.partial(_change.defjvp, symbolic_zeros=True)
def _change_jvp(rule: _Rule, primals: Any, tangents: Any) -> Any:
    change, sound = _change(rule, *primals)
    unmoved = SymbolicZero(jax.typeof(sound).to_tangent_aval())
    moving = tuple(i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero))
    moving = tuple(i for i in moving if rule.programs.reals[i] and jnp.size(tangents[0][i]))
    if not moving:
        return (change, sound), (jnp.zeros_like(change), unmoved)
    rule = rule._replace(taken=(*rule.taken, moving))
    choice = choose(rule.programs, rule.gradient, frozenset().union(*rule.taken), len(rule.taken))
    if choice.fault:
        warn(choice.fault)
        sound = ~sound
    jacobian = _change(rule, *primals)[0].reshape(len(change), -1)
    direction = jnp.concatenate([jnp.ravel(tangents[0][i]).astype(change.dtype) for i in moving])
    return (change, sound), (jnp.matmul(jacobian, direction, precision="highest"), unmoved)


class Differentiating(Chunked):
    """Its shared state is the sum of the chunks' derivatives, and what rounding lost from it."""

    finished_run: _Finished
    taken: tuple[tuple[int, ...], ...]
    pathwise: bool
    _static = ("taken", "pathwise")

    def __init__(self, model: Model, finished: _Finished, taken: Any, pathwise: bool) -> None:
        self.model, self.finished_run, self.taken, self.pathwise = model, finished, taken, pathwise

    def start(self, devices: Devices) -> State:
        size = (
            sum(self.model.programs.elements.sizes) + self.model.programs.estimator.self_normalized
        )
        for moving in self.taken:
            size *= sum(jnp.size(self.model.inputs[i]) for i in moving)
        zeros = jnp.zeros(size, self.model.programs.dtype)
        return State((zeros, zeros, jnp.array(False)))

    def limit(self, index: Array) -> Array:
        return self.finished_run.chunks

    def step(self, state: State, index: Array, devices: Devices) -> tuple[State, None]:
        total, lost, _ = state.shared
        part = self.fold(
            lambda chunk, part: part + self.derivative(chunk), 0 * lost, index, devices
        )
        part = devices.sum(part) + lost
        done = index + self.stride(index, devices) >= self.limit(index)
        return State((total + part, part - ((total + part) - total), done)), None

    def finished(self, state: State) -> Array:
        return state.shared[2]

    def derivative(self, chunk: Array) -> Array:
        function: Callable[[list[Array]], Array] = functools.partial(self._sums, chunk)
        rows = sum(self.model.programs.elements.sizes)
        for moving in self.taken:
            function = functools.partial(_jacobian, function, moving, rows)
            rows *= sum(jnp.size(self.model.inputs[i]) for i in moving)
        return function(self.model.inputs).astype(self.model.programs.dtype)

    def _sums(self, chunk: Array, inputs: list[Array]) -> Array:
        """The chunk's share of the mean terms, in a form whose derivatives are unbiased."""
        programs, (job, total, _) = self.model.programs, self.finished_run
        model, held, moments = Model(inputs, programs), job.model, total.terms
        draws = (model if self.pathwise else held).draw(chunk)
        shares = self._shares(chunk, draws)
        if programs.weighted:
            values = self._weighted(model, draws)
            if not programs.estimator.self_normalized:
                values = values[:-1]
        else:
            values = model.table(programs.values, draws)
        density = programs.score if self.pathwise else programs.log_law
        if density.outputs and (self.pathwise or not programs.weighted):
            # This factor is 1, and its derivatives of every order are those of the density
            # (Foerster et al., "DiCE", 2018).
            logs = model.table(density, draws)
            if not programs.estimator.self_normalized:
                values -= _baseline(programs, moments, lax.stop_gradient(values))
            values *= jnp.exp(logs - lax.stop_gradient(logs))
        return jnp.sum(values * shares, -1)

    def _weighted(self, model: Model, draws: Any) -> Array:
        """The weighted values, centred if they are to be self-normalised, then the weights."""
        programs, (job, total, _) = model.programs, self.finished_run
        # Where the target is zero, the functions may be NaN, which no later mask can take out
        # of a derivative. So such draws are replaced by one that is safe.
        logs = job.model.table(programs.log_target, lax.stop_gradient(draws))[0]
        inside, safe = logs != -jnp.inf, jnp.argmax(logs)
        draws = jax.tree.map(lambda x: jnp.where(inside, x.T, x[safe].T[..., None]).T, draws)
        inputs = [
            jnp.where(inside.any(), x, lax.stop_gradient(x)) if real else x
            for x, real in zip(model.inputs, programs.reals, strict=True)
        ]
        model = Model(inputs, programs)
        proposal = (model if self.pathwise else job.model).table(programs.log_law, draws)
        log_weights = model.table(programs.log_target, draws) - proposal
        values = model.table(programs.values, draws)
        if programs.estimator.self_normalized:
            assert total.weights is not None
            values -= programs.estimator.fit(total, job.means).value[:, None]
            log_weights -= total.weights.log_mean[0]
        terms = jnp.concatenate([values, jnp.ones_like(log_weights)]) * jnp.exp(log_weights)
        return jnp.where(inside, terms, 0)

    def _shares(self, chunk: Array, draws: Any) -> Array:
        """Each draw's weight in the mean.

        A regression on controls is a weighted mean whose weights do not depend on what is
        averaged. So the same weights control the derivative, with the coefficients that suit it.
        """
        job, total, _ = self.finished_run
        programs, moments, known = job.model.programs, total.terms, job.means
        shares = jnp.ones((), programs.dtype)
        if count := len(known):
            _, controls, log_weights = job.model.terms(lax.stop_gradient(draws))
            controls -= known[:, None] * programs.estimator.self_normalized
            controls, shift = weigh(controls, log_weights)
            scaled = times_power_of_two(controls, (shift - moments.exponent[:count])[:, None])
            deviations = _pair_means(programs, scaled) - moments.mean[:count, None]
            slopes = control_slopes(moments, programs.estimator.fit(total, known))
            shares -= jnp.sum(slopes[:, None] * deviations, 0)
        if (live := programs.plan.live(chunk)) is not None:
            shares = jnp.where(jnp.tile(live, 1 + programs.plan.paired), shares, 0)
        return shares / (moments.count.to_float(programs.dtype) * (1 + programs.plan.paired))


@compiled
def _mean_derivative(job: Differentiating, *, mesh: Any) -> Array:
    if (chunks := job.model.programs.plan.chunks) == 1:
        derivative = job.derivative(jnp.int32(0))
    else:
        derivative = run(job, chunks, mesh=mesh).state.shared[0]
    averaging, total, _ = job.finished_run
    finite = jnp.isfinite(total.terms.centre[len(total.terms.factor) :]).all()
    return poison(derivative, averaging.valid & finite)


def _baseline(programs: Programs, moments: Moments, values: Array) -> Array:
    """For each draw, the mean of all the values that are independent of it, which adds no bias."""
    first, plan = len(moments.factor), programs.plan
    exponent = moments.exponent[first:, None]
    mean = times_power_of_two(moments.mean[first:, None], exponent)
    if plan.replicates > 1:
        own = times_power_of_two(moments.centre[first:, None] + moments.offsets[first:], exponent)
        return mean + (mean - jnp.repeat(own, plan.width, -1)) / (plan.replicates - 1)
    others = moments.count.to_float(mean.dtype) - 1
    return mean + (mean - _pair_means(programs, values)) / others if plan.total > 1 else 0 * mean


def _pair_means(programs: Programs, table: Array) -> Array:
    return (table + jnp.roll(table, programs.plan.width, -1)) / 2 if programs.plan.paired else table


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
