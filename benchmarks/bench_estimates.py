"""Estimates against plain JAX and SciPy, and what checks, gradients and a small call cost."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxmc as mc
from benchmarks.timing import Case, measure

DRAWS = 2**24
EVEN_DRAWS = 2**18
FIXINGS = 16
SLOPES, CENTRES = np.linspace(0.5, 2, 6, dtype="f4"), np.linspace(0.3, 0.7, 6, dtype="f4")


def payoff(z: Any, spot: Any) -> Any:
    return jnp.maximum(spot * jnp.exp(0.03 + 0.2 * z) - 100, 0)


def price(key: jax.Array, spot: Any, n: int = DRAWS) -> mc.Estimate:
    return mc.expect(key, payoff, mc.Normal(), n, args=(spot,))


@functools.partial(jax.jit, static_argnums=1)
def plain_mean(key: jax.Array, f: Callable[..., Any], *args: Any) -> Any:
    values = f(jax.random.normal(key, (DRAWS,)), *args)
    return jax.tree.map(lambda x: (x.mean(), x.std() / math.sqrt(DRAWS)), values)


@jax.jit
def unchecked_price(key: jax.Array, spot: Any) -> Any:
    """The same draws in the same chunks, with two plain sums."""

    def sums(key: jax.Array) -> jax.Array:
        values = payoff(mc.random.normal(key, (2**16,)), spot)
        return jnp.stack([values.sum(), jnp.sum(values**2)])

    return jax.lax.map(sums, jax.random.split(key, DRAWS // 2**16)).sum(0)


def asian(z: Any, xp: Any) -> Any:
    prices = 100 * xp.exp(xp.cumsum(0.03 / FIXINGS + 0.2 / math.sqrt(FIXINGS) * z, axis=-1))
    return xp.maximum(prices.mean(-1) - 100, 0)


# Genz, "Testing multidimensional integration routines", 1984. The coordinates are on the last axis.
GENZ: dict[str, Callable[[Any, Any], Any]] = {
    "oscillatory": lambda x, xp: xp.cos(1 + (SLOPES * x).sum(-1)),
    "product peak": lambda x, xp: 1 / (SLOPES**-2 + (x - CENTRES) ** 2).prod(-1),
    "corner peak": lambda x, xp: (1 + (SLOPES / 4 * x).sum(-1)) ** -7,
    "Gaussian": lambda x, xp: xp.exp(-((SLOPES * (x - CENTRES)) ** 2).sum(-1)),
    "continuous": lambda x, xp: xp.exp(-(SLOPES * abs(x - CENTRES)).sum(-1)),
    "discontinuous": lambda x, xp: xp.exp((SLOPES * x).sum(-1)) * (x[..., :2] < 0.6).all(-1),
}


def to_the_same_error(name: str, ours: Callable[..., Any], f: Any, dimension: int) -> Any:
    """A case in which SciPy takes the power of two whose error is nearest to ours."""

    def quad(points: int, seed: int = 0) -> Any:
        sobol = stats.qmc.Sobol(dimension, seed=seed)
        limits = np.zeros(dimension), np.ones(dimension)
        return integrate.qmc_quad(lambda x: f(x.T), *limits, n_points=points, qrng=sobol)

    def compare() -> None:
        keys, seeds = jax.random.split(jax.random.key(0), 3), range(3)
        error = np.sqrt(np.mean([float(ours(key).stderr) ** 2 for key in keys]))
        errors: dict[int, float] = {}
        while not errors or min(errors.values()) > 1.4 * error:
            points = 2 ** (13 + len(errors))
            errors[points] = np.sqrt(np.mean([quad(points, s).standard_error ** 2 for s in seeds]))
        points = min(errors, key=lambda points: abs(math.log(errors[points] / error)))
        title = f"{name}, to an error of {error:.1e} (SciPy's is {errors[points]:.1e})"
        peers = {"qmc_quad": lambda: quad(points)}
        measure(Case(title, EVEN_DRAWS, lambda: ours(keys[0]), peers, {"qmc_quad": 2}), rounds=5)

    compare.__name__ = name
    return compare


def asian_to_a_tolerance(key: jax.Array) -> Iterator[Case]:
    import qmcpy

    times = np.arange(1, 65) / 64

    def call(w: Any, xp: Any = jnp) -> Any:
        prices = 100 * xp.exp(0.03 * times + 0.2 * w)
        return math.exp(-0.05) * xp.maximum(prices.mean(-1) - 100, 0)

    def by_qmcpy() -> None:
        motion = qmcpy.BrownianMotion(qmcpy.DigitalNetB2(64, seed=1, replications=16))
        integrand = qmcpy.CustomFun(motion, lambda w: call(w, np))
        qmcpy.CubQMCRepStudentT(integrand, abs_tol=1e-3, alpha=0.05).integrate()

    for law in mc.BrownianMotion(times), mc.MultivariateNormal(0, np.minimum.outer(times, times)):
        ours = functools.partial(mc.expect, key, call, law, method="sobol", atol=1e-3)
        name = f"Asian call to 0.001, by {type(law).__name__}"
        yield Case(name, 1, ours, {"QMCPy": by_qmcpy}, {"QMCPy": 4})


def cases() -> Iterator[Any]:
    key, philox = jax.random.key(0), jax.random.key(0, impl="philox4x32")
    yield Case(
        "call payoff, with its error and checks",
        DRAWS,
        lambda: price(key, 100.0),
        {
            "plain JAX": lambda: plain_mean(key, payoff, 100.0),
            "plain JAX, Philox": lambda: plain_mean(philox, payoff, 100.0),
            "jaxmc's draws, no checks": lambda: unchecked_price(key, 100.0),
        },
        {"plain JAX": 3, "plain JAX, Philox": 1.2, "jaxmc's draws, no checks": 0.83},
    )
    # XLA fuses a function of cheap operations in other ways than one with an exponential.
    for name, cheap in {"an event": lambda z: z > 2, "two moments": lambda z: (z, z * z)}.items():
        estimate = functools.partial(mc.expect, key, cheap, mc.Normal(), DRAWS)
        yield Case(name, DRAWS, estimate, {"plain JAX": functools.partial(plain_mean, key, cheap)})

    def digital(spot: Any) -> Any:
        return mc.expect(key, lambda x: x > 100, mc.LogNormal(jnp.log(spot), 0.2), DRAWS).value

    for name, value in {"pathwise": lambda s: price(key, s).value, "score": digital}.items():
        yield Case(
            f"call value and gradient, {name}",
            DRAWS,
            functools.partial(jax.jit(jax.value_and_grad(value)), 100.0),
            {"value alone": functools.partial(jax.jit(value), 100.0)},
            {"value alone": 0.25},
        )
    law = mc.Normal()
    yield Case(
        "call of expect on 1,000 draws, eager (target 1,000,000 ns)",
        100,
        lambda: [mc.expect(key, payoff, law, 1000, args=(100.0,)) for _ in range(100)],
        {},
    )

    yield from asian_to_a_tolerance(key)
    even = {"n": EVEN_DRAWS, "method": "sobol"}
    f, steps = functools.partial(asian, xp=jnp), mc.Normal(jnp.zeros(FIXINGS))
    ours = functools.partial(mc.expect, f=f, dist=steps, **even)
    yield to_the_same_error("Asian option", ours, lambda u: asian(special.ndtri(u), np), FIXINGS)
    for name, integrand in GENZ.items():
        f = functools.partial(integrand, xp=jnp)
        ours = functools.partial(mc.integrate, f=f, low=np.zeros(6), high=np.ones(6), **even)
        yield to_the_same_error(f"Genz {name}", ours, functools.partial(integrand, xp=np), 6)
