"""Numerical inversion against SciPy's UNU.RAN, and accept-reject against NumPy."""

import functools
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats.sampling import NumericalInversePolynomial

import jaxmc as mc
from benchmarks.timing import Case, measure, seconds

SIZE = 2**22
KEY = 0


def posterior(t: Any, rate: Any = 0.25) -> Any:
    return 0.5 * jnp.log(t) - rate * t - t**2 / 2


def two_modes(x: Any) -> Any:
    return jnp.logaddexp(-(x**2) / 2, -((x - 8) ** 2) / 2)


# Each is our log density, SciPy's density, and the lower end of the support.
DENSITIES = {
    "one mode": (posterior, lambda t: math.sqrt(t) * math.exp(-t / 4 - t * t / 2), 0),
    "two modes": (
        two_modes,
        lambda x: math.exp(-x * x / 2) + math.exp(-((x - 8) ** 2) / 2),
        -np.inf,
    ),
}


def unuran(name: str, order: int) -> NumericalInversePolynomial:
    _, density, low = DENSITIES[name]
    return NumericalInversePolynomial(
        SimpleNamespace(pdf=density),
        center=0.6,
        domain=(low, np.inf),
        order=order,
        u_resolution=2e-6,
        random_state=np.random.default_rng(KEY),
    )


def inversion(name: str) -> Callable[[], None]:
    def run() -> None:
        log_density, _, low = DENSITIES[name]
        build = functools.partial(mc.from_density, log_density, low)
        first, later = seconds(build), min(seconds(build) for _ in range(5))
        theirs = min(seconds(lambda: unuran(name, 3)) for _ in range(5))
        law, key = build(), jax.random.key(KEY)
        peers = {f"PINV, order {n}": functools.partial(unuran(name, n).rvs, SIZE) for n in (3, 5)}
        work = functools.partial(law.sample, key, (SIZE,))
        measure(Case(run.__name__, SIZE, work, peers, dict.fromkeys(peers, 5)))
        print(
            f"  set-up: {first:.1f} s at the first call and {later * 1e3:.1f} ms later, with a "
            f"u-error of {law.u_error:.0e}; PINV {theirs * 1e3:.1f} ms for 2e-06"
        )

    run.__name__ = f"from_density, {name}"
    return run


def many_samplers() -> None:
    rates = jnp.linspace(0.1, 10, 1000)
    build = jax.jit(jax.vmap(lambda rate: mc.from_density(posterior, 0, args=(rate,))))
    first, later = (seconds(lambda: build(rates)) for _ in range(2))
    print(f"1,000 samplers under vmap\n  set-up: {first:.1f} s at first and {later:.1f} s later")


def half_normal(x: Any) -> Any:
    return jnp.where(x > 0, -(x**2) / 2, -jnp.inf)


def numpy_half_normal(generator: np.random.Generator, n: int) -> np.ndarray:
    """Float32 throughout, in batches that stay in the cache, with no logarithm or exponential."""
    samples, filled = np.empty(n + 2**16, np.float32), 0
    while filled < n:
        x, level = generator.standard_exponential((2, 2**16), np.float32)
        kept = x.compress(level > (x - 1) ** 2 / 2)
        samples[filled : filled + len(kept)] = kept
        filled += len(kept)
    return samples[:n]


def cases() -> Iterator[Case | Callable[[], None]]:
    yield from map(inversion, DENSITIES)
    yield many_samplers
    key, proposal, generator = jax.random.key(KEY), mc.Exponential(), np.random.default_rng(KEY)
    yield Case(
        "rejection_sample, half-normal from exponential",
        SIZE,
        lambda: mc.rejection_sample(key, half_normal, proposal, SIZE, log_bound=0.5).samples,
        {"NumPy": lambda: numpy_half_normal(generator, SIZE)},
        {"NumPy": 2},
    )
