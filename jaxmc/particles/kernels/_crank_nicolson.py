"""The preconditioned Crank-Nicolson move, for a target whose density is relative to N(0, I).

It proposes z cos θ + N(0, I) sin θ. That leaves the normal law unchanged, so the test needs only
the relative density, and the angle θ need not shrink as the dimension grows (Cotter, Roberts,
Stuart and White, "MCMC methods for functions", 2013). The adapter is a `RobbinsMonro` of θ.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc.mcmc import Info, Kernel, RobbinsMonro, State, Target, Warmup
from jaxmc.particles.kernels._rotation import QUARTER_TURN, draw_normals

_FIRST_ANGLE = 1  # a choice, in radians: the first levels allow long moves
_ACCEPTANCE = 0.35  # a choice, between a random walk's best rates in one dimension and in many


class CrankNicolson(Kernel):
    """The default kernel of `rare_event`. A position is one vector."""

    def init_tuning(self, position: Array) -> RobbinsMonro:
        return RobbinsMonro.init(_FIRST_ANGLE, position.dtype)

    def step_batch(
        self, stream: Bits, state: State, tuning: RobbinsMonro, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        state, info = self._transition(stream, state, tuning.value, target)
        return state, warmup.learn(tuning, lambda: _update_angle(tuning, warmup, info)), info

    def _transition(
        self, stream: Bits, state: State, angle: Array, target: Target
    ) -> tuple[State, Info]:
        noise = draw_normals(stream, like=state.position)
        position = jnp.cos(angle) * state.position + jnp.sin(angle) * noise
        state, info = self.accept(stream, state, self.init_batch(position, target))
        return state, info._replace(gradients=0)


def _update_angle(angle: RobbinsMonro, warmup: Warmup, info: Info) -> RobbinsMonro:
    # Each level needs a smaller angle than the last, so the gain is never allowed to fall.
    restarted = RobbinsMonro.init(angle.value, angle.value.dtype)
    return restarted.update(warmup.mean(info.accepted) - _ACCEPTANCE, most=QUARTER_TURN)
