"""Draws and estimates on one device, each beside the same job in plain JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc as mc
from benchmarks.gpu.row import Row

N, PATHS, STEPS, SLOTS = 2**24, 2**20, 128, 2**22


def judged(estimate: mc.Estimate) -> Any:
    """All that a careful user reads, so that XLA cannot drop the checks."""
    return estimate.value, estimate.stderr, estimate.ok


def mean_and_sd(values: jax.Array) -> Any:
    return values.mean(), values.std()


def heston(random: Any, key: jax.Array, shape: tuple[int, ...] = (), asian: bool = False) -> Any:
    """The last log price under a stochastic variance, or the mean price along the path."""

    def step(state: Any, key: jax.Array) -> Any:
        (price, variance, *total), z = state, random.normal(key, (2, *shape))
        spread = jnp.sqrt(jnp.abs(variance) / STEPS)
        price += spread * (0.6 * z[1] - 0.8 * z[0])
        variance += (0.04 - variance) / STEPS + 0.3 * spread * z[0]
        return (price, variance, *(x + jnp.exp(price) / STEPS for x in total)), None

    start = jnp.zeros(shape), jnp.full(shape, 0.04), *[jnp.zeros(shape)] * asian
    return lax.scan(step, start, random.split(key, STEPS))[0][2 * asian]


def path_row(name: str, asian: bool, **budget: Any) -> Row:
    return Row(
        name,
        lambda key: judged(mc.simulate(key, lambda k: heston(mc.random, k, (), asian), PATHS)),
        lambda key: heston(jax.random, key, (PATHS,), asian).mean(),
        limits={"waits": 0},
        **budget,
    )


def half_normal(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, -(x**2) / 2, -jnp.inf)


def rejection(key: jax.Array) -> Any:
    found = mc.rejection_sample(key, half_normal, mc.Exponential(), SLOTS, log_bound=0.5)
    return found.samples, found.ok


def plain_rejection(key: jax.Array) -> jax.Array:
    """One batch that is known to be large enough, with no checks."""
    first, second = jax.random.split(key)
    x = jax.random.exponential(first, (SLOTS * 3 // 2,))
    accepted = jnp.log(jax.random.uniform(second, x.shape)) < half_normal(x) + x - 0.5
    return jnp.zeros(SLOTS).at[jnp.where(accepted, jnp.cumsum(accepted) - 1, SLOTS)].set(x)


def plain_inversion(key: jax.Array, weights: jax.Array) -> jax.Array:
    """`jax.random.categorical` would make a Gumbel draw for each class and each draw."""
    return jax.random.choice(key, len(weights), (N,), p=weights)


def plain_ising(key: jax.Array, spins: jax.Array) -> jax.Array:
    """A heat-bath sweep of a checkerboard."""
    black, u = np.indices(spins.shape).sum(0) % 2 == 0, jax.random.uniform(key, spins.shape)
    for turn in (black, ~black):
        around = sum(jnp.roll(spins, by, axis) for axis in (0, 1) for by in (1, -1))
        up = u < jax.nn.sigmoid(2 * around / 2.3)
        spins = jnp.where(turn, jnp.where(up, 1, -1).astype(spins.dtype), spins)
    return spins


def ising(key: jax.Array, spins: jax.Array) -> jax.Array:
    target, kernel = mc.lattice.Ising(spins.shape, 2.3).log_density, mc.lattice.Sweep()
    return kernel.step(key, kernel.init(spins, target), target)[0].position


def quartic(x: jax.Array) -> jax.Array:
    return -(x**4)


def plain_table(key: jax.Array, _: Any) -> jax.Array:
    """Linear interpolation in a table of 1,024 points, which is far less accurate."""
    grid = np.linspace(-2.5, 2.5, 1024)
    cdf = np.cumsum(np.exp(quartic(grid)))
    return jnp.interp(jax.random.uniform(key, (N,)), cdf / cdf[-1], grid)


def rows() -> list[Row]:
    output, none = 4 * N, {"waits": 0}
    return [
        Row(
            "normal",
            lambda key: mc.random.normal(key, (N,)),
            lambda key: jax.random.normal(key, (N,)),
            limits={"ciphers": 0.51 * N, "bytes": 1.01 * output} | none,
        ),
        Row(
            "expect",
            lambda key: judged(mc.expect(key, jnp.exp, mc.Normal(), N)),
            lambda key: mean_and_sd(jnp.exp(jax.random.normal(key, (N,)))),
            ratios={"bytes": 2, "ciphers": 1},
            limits=none,
        ),
        path_row("simulate, two numbers", False, ratios={"bytes": 1.5, "kernels": 1.5}),
        path_row("simulate, three numbers", True, ratios={"bytes": 3, "kernels": 1.5}),
        Row(
            "gamma",
            lambda key, a: mc.random.gamma(key, a, (N,)),
            lambda key, a: jax.random.gamma(key, a, (N,)),
            lambda: (2.5,),
            limits={"bytes": 5 * output},
        ),
        Row(
            "categorical",
            lambda key, logits: mc.random.categorical(key, logits, shape=(N,)),
            lambda key, logits: plain_inversion(key, jnp.exp(logits)),
            lambda: (jnp.linspace(0, 3, 1000),),
            limits={"bytes": 8 * output} | none,
        ),
        Row(
            "poisson",
            lambda key, rate: mc.random.poisson(key, rate, (N,)),
            lambda key, rate: jax.random.poisson(key, rate, (N,)),
            lambda: (100.0,),
            ratios={"bytes": 0.5, "waits": 1},
        ),
        Row(
            "binomial",
            lambda key, p: mc.random.binomial(key, 1000, p, (N,)),
            lambda key, p: jax.random.binomial(key, 1000, p, (N,)),
            lambda: (0.3,),
            ratios={"bytes": 0.5, "waits": 1},
        ),
        Row("rejection_sample", rejection, plain_rejection, limits={"waits": 1}),
        Row(
            "from_density, draws",
            lambda key, law: law.sample(key, (N,)),
            plain_table,
            lambda: (mc.from_density(quartic),),
            limits={"bytes": 14 * output} | none,
        ),
        Row(
            "tally",
            lambda key: judged(mc.tally(key, jnp.exp, mc.Normal(), N).quantile(0.99)),
            lambda key: jnp.quantile(jnp.exp(jax.random.normal(key, (N,))), 0.99),
            ratios={"bytes": 1},
            limits=none,
        ),
        Row(
            "gradient",
            jax.value_and_grad(lambda key, s: mc.expect(key, jnp.exp, mc.Normal(0, s), N).value, 1),
            jax.value_and_grad(lambda key, s: jnp.exp(s * jax.random.normal(key, (N,))).mean(), 1),
            lambda: (0.5,),
            ratios={"bytes": 2},
            limits=none,
        ),
        Row(
            "ising",
            ising,
            plain_ising,
            lambda: (jnp.ones((4096, 4096), np.int8),),
            {"bytes": 1.5},
            none,
        ),
    ]
