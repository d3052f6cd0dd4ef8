"""Hard integrals against vegas, and exact draws against SciPy's transformed density rejection."""

import functools
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats.sampling import TransformedDensityRejection

import jaxmc as mc
from benchmarks.timing import Case, measure, seconds, verdict

EVALUATIONS, DRAWS, RUNS = 2**20, 2**22, 5


def peaks(*centres: float) -> Callable[[Any, Any], Any]:
    """Lepage's Gaussian peaks on the diagonal. The coordinates are on the last axis."""

    def f(x: Any, xp: Any) -> Any:
        height = (100 / math.pi) ** (x.shape[-1] / 2) / len(centres)
        return height * sum(xp.exp(-100 * ((x - c) ** 2).sum(-1)) for c in centres)

    return f


# Each has a dimension, an integrand over the unit cube, and the gain over vegas that we aim for.
INTEGRALS: dict[str, tuple[int, Callable[[Any, Any], Any], float | None]] = {
    "one peak in 4 dimensions": (4, peaks(1 / 2), 10),
    "one peak in 10 dimensions": (10, peaks(1 / 2), 10),
    "two peaks in 4 dimensions": (4, peaks(1 / 3, 2 / 3), 4),
    "a corner peak in 6 dimensions": (6, lambda x, xp: (1 + 3 * x.sum(-1)) ** -7, None),
    "a ball in 5 dimensions": (5, lambda x, xp: 1.0 * (((x - 0.5) ** 2).sum(-1) < 0.04), None),
    "a ridge in 2 dimensions": (2, lambda x, xp: 1 / (1e-4 + (x[..., 0] - x[..., 1]) ** 2), None),
}


def by_vegas(dimension: int, f: Callable[[Any, Any], Any], rounds: int) -> float:
    """Its error, when a fifth of the evaluations train the map and `rounds` share the rest."""
    import vegas

    integrator = vegas.Integrator([[0, 1]] * dimension)
    batch = vegas.lbatchintegrand(lambda x: f(x, np))
    integrator(batch, nitn=8, neval=EVALUATIONS // 40)
    return integrator(batch, nitn=rounds, neval=EVALUATIONS * 0.8 // rounds).sdev


def integral(name: str) -> Callable[[], None]:
    """Efficiency is 1 / (time × squared error), with the learning included."""

    def run() -> None:
        dimension, f, target = INTEGRALS[name]
        low, high = jnp.zeros(dimension), jnp.ones(dimension)

        def ours(method: str, seed: int) -> float:
            options: dict[str, Any] = {"proposal": "adaptive", "method": method}
            key, g = jax.random.key(seed), functools.partial(f, xp=jnp)
            return float(mc.integrate(key, g, low, high, EVALUATIONS, **options).stderr)

        contenders = {f"jaxmc, {x}": functools.partial(ours, x) for x in ("sobol", "iid")} | {
            f"vegas, nitn={x}": lambda _, x=x: by_vegas(dimension, f, x) for x in (2, 8)
        }
        print(name)
        costs = {}
        for label, work in contenders.items():
            errors: list[float] = []
            first, *times = (
                seconds(lambda seed=seed, work=work, errors=errors: errors.append(work(seed)))
                for seed in range(RUNS)
            )
            error = math.sqrt(np.mean(np.square(errors)))
            costs[label] = min(times) * error**2
            line = f"  {label:16} error {error:8.2e} in {1e3 * min(times):5.0f} ms"
            line += f"  compile {max(first - min(times), 0):5.2f} s"
            if label.startswith("vegas"):
                line += "  " + verdict(costs[label] / costs["jaxmc, sobol"], target)
            print(line, flush=True)

    run.__name__ = f"adaptive, {name}"
    return run


# Each is our log density, SciPy's density and its derivative, and the lower end of the support.
DENSITIES: dict[str, tuple[Any, Any, Any, float]] = {
    "gamma": (
        lambda x: 4 * jnp.log(x) - x,
        lambda x: x**4 * math.exp(-x),
        lambda x: (4 - x) * x**3 * math.exp(-x),
        0,
    ),
    "Cauchy": (
        lambda x: -jnp.log1p(x**2),
        lambda x: 1 / (1 + x * x),
        lambda x: -2 * x / (1 + x * x) ** 2,
        -np.inf,
    ),
}


def envelope(name: str) -> Callable[[], None]:
    def run() -> None:
        log_density, density, slope, low = DENSITIES[name]

        def unuran(ratio: float) -> TransformedDensityRejection:
            return TransformedDensityRejection(
                SimpleNamespace(pdf=density, dpdf=slope),
                domain=(low, np.inf),
                center=1,
                max_squeeze_hat_ratio=ratio,
                random_state=np.random.default_rng(0),
            )

        build = functools.partial(mc.find_envelope, log_density, low)
        first, later = seconds(build), min(seconds(build) for _ in range(5))
        theirs = min(seconds(lambda: unuran(0.99)) for _ in range(5))
        work = functools.partial(
            mc.rejection_sample, jax.random.key(0), log_density, build(), DRAWS
        )
        peers = {
            f"TDR, squeeze {x}": functools.partial(unuran(x).rvs, DRAWS) for x in (0.99, 0.999)
        }
        measure(Case(run.__name__, DRAWS, lambda: work().samples, peers, dict.fromkeys(peers, 2)))
        print(
            f"  set-up: {first:.1f} s at the first call and {later * 1e3:.1f} ms later; "
            f"TDR {theirs * 1e3:.1f} ms"
        )

    run.__name__ = f"find_envelope, {name}"
    return run


def cases() -> Iterator[Callable[[], None]]:
    yield from map(integral, INTEGRALS)
    yield from map(envelope, DENSITIES)
