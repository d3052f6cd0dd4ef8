"""A job that compiles in a moment: random walks in the lanes, and their running total."""

import jax
import jax.numpy as jnp

from jaxmc._core.bits import Bits
from jaxmc._core.status import Result
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Job, Schedule
from jaxmc._run.launch import launch

STEPS, ROWS, THIN, LANES = 40, 10, 3, 5


class Walked(Result):
    outcome: object

    def __init__(self, outcome):
        self.outcome, self._checks = outcome, ()


class Walks(Job):
    key: jax.Array
    jump: object
    thin: int
    _static = ("jump", "thin")

    def __init__(self, key, jump, thin):
        self.key, self.jump, self.thin = key, jump, thin

    @property
    def schedule(self):
        return Schedule(STEPS, ROWS, self.thin)

    def finalize(self, outcome):
        return Walked(outcome)

    def attach_derivatives(self, result, outcome, inputs, mesh):
        return result

    def record_type(self, carry):
        x = carry.chains["x"]
        return {"x": x, "up": jax.ShapeDtypeStruct((1, *x.shape), bool)}

    def lanes(self, devices):
        width = -(-LANES // devices.size)
        return devices.rank * width + jnp.arange(width)

    def init(self, devices):
        return Carry({"total": jnp.float32(0)}, {"x": jnp.zeros(self.lanes(devices).shape)})

    def step(self, state, index, devices):
        lanes = self.lanes(devices)
        u = Bits.from_key(self.key).fork(index).at(lanes).uniform(jnp.float32)
        x = state.chains["x"] + self.jump(u)
        total = state.shared["total"] + devices.sum(jnp.where(lanes < LANES, x, 0).sum())
        return Carry({"total": total}, {"x": x}), {"x": x, "up": (u > 0.5)[None]}

    def describe(self, state):
        return f"total {float(state.shared['total']):.0f}"


def walk(path=None, *, seed=0, jump=jnp.sqrt, thin=THIN, mesh=None, progress=False):
    key = jax.random.key(seed)
    identity = Identity(
        settings={"thin": thin},
        data={"key": key},
        points=lambda: jnp.linspace(0, 1, 4),
        probes={"jump": jump},
    )
    job = Walks(key, jump, thin)
    return launch(job, lambda: identity, mesh=mesh, progress=progress, checkpoint=path).outcome
