"""Simulations that step through time, against the same models batched by hand in plain JAX.

Each model takes the module that it draws from, and the shape of its batch of paths. An item is one
step of one path, or one particle. Numba runs one path at a time on all cores, if it is installed.
"""

import functools
import importlib.util
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmc as mc
from benchmarks.timing import Case

PATHS, STEPS = 2**17, 128
DT = 1 / STEPS
KEY = jax.random.key(0)


def call(log_return: Array) -> Array:
    return math.exp(-0.05) * jnp.maximum(100 * jnp.exp(log_return) - 100, 0)


def heston_step(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], None]:
    x, v = state
    floor = jnp.maximum(v, 0)
    root, shock = jnp.sqrt(floor * DT), -0.7 * z[0] + 0.71414 * z[1]
    x += (0.05 - floor / 2) * DT + root * z[0]
    return (x, v + 2 * (0.04 - floor) * DT + 0.3 * root * shock), None


def heston(random: Any, batch: tuple[int, ...], key: Array) -> Array:
    def step(state: Any, key: Array) -> Any:
        return heston_step(state, random.normal(key, (2, *batch)))

    start = jnp.zeros(batch), jnp.full(batch, 0.04)
    return call(lax.scan(step, start, random.split(key, STEPS))[0][0])


def heston_from_noise(z: Array) -> Array:
    return call(lax.scan(heston_step, (0.0, 0.04), z)[0][0])


def jump_diffusion(random: Any, batch: tuple[int, ...], key: Array) -> Array:
    """Merton's model, with one jump a year."""

    def step(x: Array, key: Array) -> tuple[Array, None]:
        first, second = random.split(key)
        z, jumps = random.normal(first, (2, *batch)), random.poisson(second, DT, batch)
        jump = -0.1 * jumps + 0.15 * jnp.sqrt(jumps) * z[1]
        return x + 0.115 * DT + 0.2 * math.sqrt(DT) * z[0] + jump, None

    return call(lax.scan(step, jnp.zeros(batch), random.split(key, STEPS))[0])


def queue(random: Any, batch: tuple[int, ...], key: Array) -> Array:
    """The mean wait at one server, by Lindley's recursion."""

    def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        service, gap = random.exponential(key, (2, *batch))
        wait = jnp.maximum(state[0] + 0.8 * service - gap, 0)
        return (wait, state[1] + wait), None

    return lax.scan(step, (jnp.zeros(batch),) * 2, random.split(key, STEPS))[0][1] / STEPS


def queue_with_three_keys(random: Any, batch: tuple[int, ...], key: Array) -> Array:
    """The same, but the loop carries its key, and splits off one for each draw."""

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, wait, total = state
        key, first, second = random.split(key, 3)
        change = 0.8 * random.exponential(first, batch) - random.exponential(second, batch)
        wait = jnp.maximum(wait + change, 0)
        return key, wait, total + wait

    return lax.fori_loop(0, STEPS, step, (key, jnp.zeros(batch), jnp.zeros(batch)))[2] / STEPS


def scattering(random: Any, batch: tuple[int, ...], key: Array) -> Array:
    """Whether a particle that enters a slab, three free paths thick, leaves on the far side."""

    def inside(depth: Array) -> Array:
        return (depth >= 0) & (depth <= 3)

    def fly(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, depth, cosine = state
        key, first, second = random.split(key, 3)
        depth += jnp.where(inside(depth), cosine * random.exponential(first, batch), 0)
        return key, depth, random.uniform(second, batch, minval=-1, maxval=1)

    start = key, jnp.zeros(batch), jnp.ones(batch)
    return lax.while_loop(lambda state: inside(state[1]).any(), fly, start)[1] > 3


def heston_in_python() -> float:
    x, v = 0.0, 0.04
    for _ in range(STEPS):
        z, floor = np.random.standard_normal(), max(v, 0.0)
        root, shock = math.sqrt(floor * DT), -0.7 * z + 0.71414 * np.random.standard_normal()
        x += (0.05 - floor / 2) * DT + root * z
        v += 2 * (0.04 - floor) * DT + 0.3 * root * shock
    return math.exp(-0.05) * max(100 * math.exp(x) - 100, 0.0)


def jump_diffusion_in_python() -> float:
    x = 0.0
    for _ in range(STEPS):
        x += 0.115 * DT + 0.2 * math.sqrt(DT) * np.random.standard_normal()
        for _ in range(np.random.poisson(DT)):
            x += -0.1 + 0.15 * np.random.standard_normal()
    return math.exp(-0.05) * max(100 * math.exp(x) - 100, 0.0)


def queue_in_python() -> float:
    wait = total = 0.0
    for _ in range(STEPS):
        wait = max(wait + np.random.exponential(0.8) - np.random.exponential(1.0), 0.0)
        total += wait
    return total / STEPS


def scattering_in_python() -> float:
    depth, cosine = 0.0, 1.0
    while 0 <= depth <= 3:
        depth += cosine * np.random.exponential(1.0)
        cosine = np.random.uniform(-1, 1)
    return 1.0 if depth > 3 else 0.0


def by_numba(path: Callable[[], float]) -> dict[str, Callable[[], float]]:
    if not importlib.util.find_spec("numba"):
        return {}
    import numba

    one = numba.njit(path, fastmath=True)

    @numba.njit(parallel=True)
    def mean() -> float:
        total = 0.0
        for _ in numba.prange(PATHS):
            total += one()
        return total / PATHS

    return {"Numba": mean}


def batched(model: Any, random: Any) -> Callable[[], Array]:
    return functools.partial(jax.jit(lambda key: model(random, (PATHS,), key).mean()), KEY)


def simulated(model: Any, random: Any) -> Callable[[], mc.Estimate]:
    return functools.partial(mc.simulate, KEY, functools.partial(model, random, ()), PATHS)


def cases() -> Iterator[Case]:
    for model, in_python, steps, target in [
        (heston, heston_in_python, STEPS, 1.2),
        (jump_diffusion, jump_diffusion_in_python, STEPS, 1),
        (queue, queue_in_python, STEPS, 1),
        (queue_with_three_keys, queue_in_python, STEPS, 1),
        (scattering, scattering_in_python, 1, 1),
    ]:
        plain = {"plain JAX": batched(model, jax.random)}
        rows = [
            ("by hand, mc.random", batched(model, mc.random), plain, 1.5),
            (
                "simulate, mc.random",
                simulated(model, mc.random),
                plain | by_numba(in_python),
                target,
            ),
            ("simulate, jax.random", simulated(model, jax.random), plain, None),
        ]
        if model is heston:
            noise = mc.Normal(jnp.zeros((STEPS, 2)))
            work = functools.partial(mc.expect, KEY, heston_from_noise, noise, PATHS)
            rows.append(("expect on its noise", work, plain, 2))
        for name, work, peers, aim in rows:
            targets = {"plain JAX": aim} if aim else {}
            yield Case(f"{model.__name__}, {name}", PATHS * steps, work, peers, targets)
