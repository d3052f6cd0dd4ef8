"""One step of 512 chains after warm-up, beside a plain loop that stores the same draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc as mc
from benchmarks.gpu.counting import Counts, Module
from benchmarks.gpu.row import Row

CHAINS, SIZE, DRAWS = 512, 32, 100
LEAPFROGS = 5  # as many as are counted of ours: one block of four, and one more


def log_density(x: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.sqrt(1 + x**2))


def one_step(module: Module) -> Counts:
    return max((x for turns, x in module.loops() if turns == DRAWS), key=lambda x: x.kernels)


def ours(kernel: mc.mcmc.Kernel) -> Callable[..., Any]:
    def run(key: jax.Array, _: jax.Array) -> Any:
        sizes = {"chains": CHAINS, "warmup": 50, "draws": DRAWS}
        chains = mc.mcmc.sample(key, log_density, np.zeros(SIZE), kernel=kernel, **sizes)
        return chains.draws, chains.stats, chains.acceptance_rate

    return run


def plain(propose: Callable[..., Any]) -> Callable[..., Any]:
    """`factor` is the root of a dense metric, which ours has too."""

    def run(key: jax.Array, factor: jax.Array) -> Any:
        def step(state: Any, key: jax.Array) -> Any:
            first, second = jax.random.split(key)
            new, correction = propose(state, jax.random.normal(first, (CHAINS, SIZE)), factor)
            accepted = (
                jnp.log(jax.random.uniform(second, (CHAINS,))) < new[1] - state[1] + correction
            )
            state = jax.tree.map(lambda a, b: jnp.where(accepted, a.T, b.T).T, new, state)
            return state, (*state[:2], accepted)

        x = jnp.zeros((CHAINS, SIZE))
        return lax.scan(step, evaluated(x), jax.random.split(key, DRAWS))[1]

    return run


def evaluated(x: jax.Array) -> tuple[jax.Array, ...]:
    return x, *jax.vmap(jax.value_and_grad(log_density))(x)


def walk(state: Any, noise: jax.Array, factor: jax.Array) -> Any:
    return evaluated(state[0] + 0.4 * jnp.dot(noise, factor.T, precision="highest")), 0


def trajectory(state: Any, first: jax.Array, factor: jax.Array) -> Any:
    def kick(state: Any) -> jax.Array:
        return 0.1 * jnp.dot(state[2], factor, precision="highest")

    def leapfrog(_: Any, point: Any) -> Any:
        state = evaluated(point[0][0] + 0.2 * jnp.dot(point[1], factor.T, precision="highest"))
        return state, point[1] + 2 * kick(state)

    state, last = lax.fori_loop(0, LEAPFROGS, leapfrog, (state, first + kick(state)))
    return state, jnp.sum(first**2 - (last - kick(state)) ** 2, 1) / 2


def rows() -> list[Row]:
    kernels = {"HMC": (mc.mcmc.HMC(), trajectory), "RandomWalk": (mc.mcmc.RandomWalk(), walk)}
    return [
        Row(
            f"{name}, one step",
            ours(kernel),
            plain(propose),
            lambda: (jnp.eye(SIZE),),
            ratios={"kernels": 1.5},
            limits={"conditionals": 0},
            part=one_step,
        )
        for name, (kernel, propose) in kernels.items()
    ]
