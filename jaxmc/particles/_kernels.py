"""The default moves. Both turn on the ellipses of a normal law, and so are exact for that law."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion, loops
from jaxmc._backend.compaction import Marks, at_slots
from jaxmc._core.bits import Bits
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
_CAREFUL_MOVES, _CAREFUL_STEPS, _CAREFUL_BATCHES = 4, 5, 128
_LEAST_CAREFUL, _CAREFUL_RANGE = 0.08, 7.0  # of the usual angle; the greatest over the least
_EDGE_SPREADS, _EDGE_MARGIN = (
    6,
    3,
)  # mean deviations of the log ratio, and a margin if it is constant

_Point = tuple[State, Array, Array]  # with the position and the velocity in the fitted law's units


class Ellipses(NamedTuple):
    """A normal law fitted to the population, and the angle of one step around its centre.

    `edge` is a log ratio of the target's density to this law's that the population hardly passes.
    """

    centre: Array
    metric: Metric
    edge: Array
    angle: Dial

    def fitted(self, state: State) -> Self:
        """With the gradients, the fit to a normal target has no sampling error."""
        x, gradient = columns(state.position), state.memory
        metric, sound = self.metric.fitted(x, gradient), jnp.isfinite(x + gradient).all(0)
        mean, slope = (jnp.mean(y, -1, where=sound, keepdims=True) for y in (x, gradient))
        centre, angle = mean + metric.colour(metric.pull(slope)), Dial.at(self.angle.value, x.dtype)
        law = type(self)(centre, metric, self.edge, angle)
        ratios = law.log_ratio(state)
        sound &= jnp.isfinite(ratios)
        middle = jnp.mean(ratios, where=sound)
        spread = jnp.mean(jnp.abs(ratios - middle), where=sound)
        return law._replace(edge=middle + _EDGE_SPREADS * spread + _EDGE_MARGIN)

    def whitened(self, state: State) -> Array:
        return self.metric.whiten(columns(state.position) - self.centre)

    def log_ratio(self, state: State) -> Array:
        y = self.whitened(state)
        return state.log_density.astype(y.dtype) + jnp.sum(y**2, 0) / 2

    def misses(self, state: State) -> Array:
        return self.log_ratio(state) > self.edge


class SplitHMC(Kernel):
    """Hamiltonian Monte Carlo that follows the normal part of the target exactly.

    The gradient of the remainder acts between rotations (Shahbaba, Lan, Johnson and Neal, "Split
    Hamiltonian Monte Carlo", 2014). A nearly normal target then takes one gradient for each
    independent draw. For any other the angle shrinks, and this becomes the leapfrog.

    A particle that the fit misses may be in a mode that the pilot lacks, where the tuned angle
    would leave it stuck to die out. Such particles take further, careful moves of small angles.
    These are rejected if they end where the fit is good, and so they leave the target unchanged.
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
        tuning = warmup.learn(tuning, lambda: tuning.fitted(state), unless=warmup.step > 0)
        share = tuning.angle.value / _QUARTER_TURN
        u = stream.fork("angle").uniform(share.dtype)
        # The worse the fit, the more the particles' angles vary, so that narrow regions move too.
        angle, steps = _QUARTER_TURN * share ** (1 + u**4), jnp.round(1 / share).astype(np.int32)
        proposal = self._proposal(stream, state, angle, steps, tuning, target)
        state, info = self.accept(stream, state, *proposal)
        state = self._carefully(stream.fork("careful"), state, tuning, target)

        def update() -> Ellipses:
            error = warmup.mean(info.accepted) - _SPLIT_ACCEPTANCE
            least = _QUARTER_TURN / _MOST_STEPS
            return tuning._replace(angle=tuning.angle.turned(error, least, _QUARTER_TURN))

        return state, warmup.learn(tuning, update), info

    def _carefully(self, stream: Bits, state: State, tuning: Ellipses, target: Target) -> State:
        """Move the particles that the fit misses. They are few, so they go in small batches."""
        marks, room = Marks.from_mask(tuning.misses(state)), -(-stream.shape[0] // _CAREFUL_BATCHES)

        def batch(index: Array, state: State) -> State:
            slots = marks.slots(index * room + jnp.arange(room, dtype=np.int32))
            own = jax.tree.map(lambda x: at_slots(x, stream.shape, slots), stream)

            def move(turn: Array, part: State) -> State:
                bits, least = own.fork(turn), _LEAST_CAREFUL * tuning.angle.value
                angle = least * _CAREFUL_RANGE ** bits.fork("angle").uniform(least.dtype)
                end, correction = self._proposal(bits, part, angle, _CAREFUL_STEPS, tuning, target)
                correction = jnp.where(tuning.misses(end), correction, -jnp.inf)
                return self.accept(bits, part, end, correction)[0]

            part = jax.tree.map(lambda x: x.at[..., slots].get(mode="clip"), state)
            part = loops.fori_loop(np.int32(0), np.int32(_CAREFUL_MOVES), move, part)
            return jax.tree.map(lambda x, new: x.at[..., slots].set(new, mode="drop"), state, part)

        return loops.fori_loop(np.int32(0), -(-marks.total // room), batch, state)

    def _proposal(
        self, stream: Bits, state: State, angle: Array, steps: Any, tuning: Ellipses, target: Target
    ) -> tuple[State, Array]:
        """Each particle's end after `steps` turns by its own angle, and the kinetic energy lost."""
        cos, sin = fusion.materialize_pair(lambda: (jnp.cos(angle), jnp.sin(angle)))
        pace = sin / (1 + cos)

        def turn(i: Array, point: _Point) -> _Point:
            old, y, velocity = point
            velocity += pace * (tuning.metric.pull(old.memory) + y)
            y, velocity = cos * y + sin * velocity, cos * velocity - sin * y
            x = tuning.centre + tuning.metric.colour(y)
            new = self.init_batch(from_columns(x, old.position), target)
            return new, y, velocity + pace * (tuning.metric.pull(new.memory) + y)

        y = tuning.whitened(state)
        first = _normals(stream, y)
        end, _, last = loops.fori_loop(np.int32(0), jnp.int32(steps), turn, (state, y, first))
        return end, jnp.sum(first**2 - last**2, 0) / 2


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
    pair = fusion.materialize_pair(lambda: draw_normal_pair(bits, like.dtype))
    return jnp.concatenate(pair)[: len(like)]
