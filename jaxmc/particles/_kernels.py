"""The default moves. Both turn on the ellipses of a normal law, and so are exact for that law."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.pytree import saved_as
from jaxmc._core.types import Tree
from jaxmc._variates.normal import draw_normal_pair
from jaxmc.mcmc import (
    Dial,
    Info,
    Kernel,
    Metric,
    State,
    Target,
    Warmup,
    columns,
    from_columns,
)

_QUARTER_TURN = math.pi / 2  # which takes a normal draw to an independent one
_MOST_STEPS = 64
_SPLIT_ACCEPTANCE, _CRANK_ACCEPTANCE = 0.8, 0.35
_CAREFUL_SHARE, _CAREFUL_STEPS = 0.8, 8
_LEAST_CAREFUL, _CAREFUL_RANGE = 0.08, 7.0  # of the usual angle; the greatest over the least

_Point = tuple[State, Array, Array]  # with the position and the velocity in the fitted law's units


@saved_as("centre", "metric", "edge", "angle")
class Ellipses(NamedTuple):
    """A normal law fitted to the population, and the angle of one step around its centre.

    `edge` is a squared radius, in the law's own units, that its draws hardly ever pass.
    """

    centre: Array
    metric: Metric
    edge: Array
    angle: Dial

    def fitted(self, x: Array, gradient: Array) -> Self:
        """With the gradients, the fit to a normal target has no sampling error."""
        metric, sound = self.metric.fitted(x, gradient), jnp.isfinite(x + gradient).all(0)
        mean, slope = (jnp.mean(y, -1, where=sound, keepdims=True) for y in (x, gradient))
        centre, size = mean + metric.colour(metric.pull(slope)), len(x)
        width = jnp.fmax(jnp.mean(metric.whiten(x - centre) ** 2, where=sound), 1)
        edge = width * (size + 5 * math.sqrt(2 * size) + 14)
        return type(self)(centre, metric, edge, Dial.at(self.angle.value, x.dtype))

    def careful_chance(self, y: Array) -> Array:
        return _CAREFUL_SHARE * (jnp.sum(y**2, 0) > self.edge).astype(y.dtype)


class SplitHMC(Kernel):
    """Hamiltonian Monte Carlo that follows the normal part of the target exactly.

    The gradient of the remainder acts between rotations (Shahbaba, Lan, Johnson and Neal, "Split
    Hamiltonian Monte Carlo", 2014). A nearly normal target then takes one gradient for each
    independent draw. For any other the angle shrinks, and this becomes the leapfrog.

    A particle far outside the fit may be in a mode that the pilot lacks, where the tuned angle
    would leave it stuck to die out. So it mostly takes a careful trajectory of small angles, and
    the accept test allows for that choice.
    """

    _spelling = "SplitHMC"
    continuous = True

    def init_batch(self, position: Tree, target: Target) -> State:
        log_density, gradient = target.value_and_grad(position)
        return State(position, log_density, columns(gradient))

    def init_tuning(self, position: Tree) -> Ellipses:
        x = columns(position)
        angle = Dial.at(_QUARTER_TURN, x.dtype)
        centre, edge = jnp.zeros_like(x[:, :1]), jnp.full((), jnp.inf, x.dtype)
        return Ellipses(centre, Metric.unit(x, gradients=True), edge, angle)

    def step_batch(
        self, stream: Bits, state: State, tuning: Ellipses, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        x = columns(state.position)
        tuning = warmup.learn(
            tuning, lambda: tuning.fitted(x, state.memory), unless=warmup.step > 0
        )
        y, share = tuning.metric.whiten(x - tuning.centre), tuning.angle.value / _QUARTER_TURN
        before, u = tuning.careful_chance(y), stream.fork("angle").uniform(x.dtype)
        careful = u < before
        # The worse the fit, the more the particles' angles vary, so that narrow regions move too.
        usual = share ** (1 + ((u - before) / (1 - before)) ** 4)
        small = share * _LEAST_CAREFUL * _CAREFUL_RANGE ** (u / _CAREFUL_SHARE)
        steps = jnp.maximum(jnp.round(1 / share).astype(np.int32), careful * _CAREFUL_STEPS)
        angle, first = _QUARTER_TURN * jnp.where(careful, small, usual), _normals(stream, x)
        end, y, last = self._trajectory((state, y, first), angle, steps, tuning, target)
        after = tuning.careful_chance(y)
        odds = jnp.where(careful, after, 1 - after) / jnp.where(careful, before, 1 - before)
        correction = jnp.sum(first**2 - last**2, 0) / 2 + jnp.log(odds)
        state, info = self.accept(stream, state, end, correction)

        def update() -> Ellipses:
            error = warmup.mean(info.accepted) - _SPLIT_ACCEPTANCE
            least = _QUARTER_TURN / _MOST_STEPS
            return tuning._replace(angle=tuning.angle.turned(error, least, _QUARTER_TURN))

        return state, warmup.learn(tuning, update), info

    def _trajectory(
        self, start: _Point, angle: Array, steps: Array, tuning: Ellipses, target: Target
    ) -> _Point:
        """Each particle's end, after its own number of steps of its own angle."""
        cos, sin = loops.stored_pair(lambda: (jnp.cos(angle), jnp.sin(angle)))

        def turn(i: Array, point: _Point) -> _Point:
            old, y, velocity = point
            along, across = jnp.where(i < steps, cos, 1), jnp.where(i < steps, sin, 0)
            pace = across / (1 + along)
            velocity += pace * (tuning.metric.pull(old.memory) + y)
            y, velocity = along * y + across * velocity, along * velocity - across * y
            x = tuning.centre + tuning.metric.colour(y)
            new = self.init_batch(from_columns(x, old.position), target)
            return new, y, velocity + pace * (tuning.metric.pull(new.memory) + y)

        return loops.fori_loop(np.int32(0), steps.max(), turn, start)


class CrankNicolson(Kernel):
    """Propose z cos θ + N(0, I) sin θ, for a target whose density is relative to N(0, I).

    The angle need not shrink as the dimension grows (Cotter, Roberts, Stuart and White, "MCMC
    methods for functions", 2013).
    """

    _spelling = "CrankNicolson"

    def init_tuning(self, position: Array) -> Dial:
        return Dial.at(1, position.dtype)

    def step_batch(
        self, stream: Bits, state: State, tuning: Dial, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        z, angle = state.position, tuning.value
        proposal = jnp.cos(angle) * z + jnp.sin(angle) * _normals(stream, z)
        state, info = self.accept(stream, state, self.init_batch(proposal, target))

        def update() -> Dial:
            error = warmup.mean(info.accepted) - _CRANK_ACCEPTANCE
            return Dial.at(angle, z.dtype).turned(error, most=_QUARTER_TURN)

        return state, warmup.learn(tuning, update), info


def _normals(stream: Bits, like: Array) -> Array:
    """A column for each particle, with two of its rows from each call of the cipher."""
    bits = stream.elements(((len(like) + 1) // 2,), leading=True)
    pair = loops.stored_pair(lambda: draw_normal_pair(bits, like.dtype))
    return jnp.concatenate(pair)[: len(like)]
