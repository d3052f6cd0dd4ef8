"""A job that compiles in a moment: random walks in the lanes, and their running total."""

import jax
import jax.numpy as jnp

from jaxmc._core.bits import Bits
from jaxmc._core.checkpoint import Checkpoint
from jaxmc._core.identity import Identity
from jaxmc._core.run import Job, State, run

STEPS, ROWS, THIN, LANES = 40, 10, 3, 5


class Walks(Job):
    key: jax.Array
    jump: object
    _static = ("jump",)

    def __init__(self, key, jump):
        self.key, self.jump = key, jump

    def lanes(self, devices):
        width = -(-LANES // devices.size)
        return devices.rank * width + jnp.arange(width)

    def start(self, devices):
        return State({"total": jnp.float32(0)}, {"x": jnp.zeros(self.lanes(devices).shape)})

    def step(self, state, index, devices):
        lanes = self.lanes(devices)
        u = Bits.from_key(self.key).fork(index).at(lanes).uniform(jnp.float32)
        x = state.lanes["x"] + self.jump(u)
        total = state.shared["total"] + devices.sum(jnp.where(lanes < LANES, x, 0).sum())
        return State({"total": total}, {"x": x}), {"x": x, "up": (u > 0.5)[None]}

    def describe(self, state):
        return f"total {float(state.shared['total']):.0f}"


def walk(path=None, *, seed=0, jump=jnp.sqrt, thin=THIN, **options):
    key = jax.random.key(seed)
    identity = Identity(
        settings={"thin": thin},
        data={"key": key},
        points=lambda: jnp.linspace(0, 1, 4),
        values=lambda points: {"jump": jump(points)},
    )
    checkpoint = None if path is None else Checkpoint(path, identity)
    return run(Walks(key, jump), STEPS, rows=ROWS, thin=thin, checkpoint=checkpoint, **options)
