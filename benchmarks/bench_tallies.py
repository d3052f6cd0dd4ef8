"""Histograms and quantiles against plain JAX and NumPy, which hold every draw."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.timing import Case

DRAWS, BINS = 2**23, 4000


@jax.jit
def counts(key: jax.Array) -> jax.Array:
    bins = jnp.floor((jax.random.normal(key, (DRAWS,)) + 4) * (BINS / 8)).astype(int)
    return jnp.bincount(jnp.where(bins < 0, BINS, bins), length=BINS)


def cases() -> Iterator[Case]:
    key, edges = jax.random.key(0), jnp.linspace(-4, 4, BINS + 1)
    yield Case(
        "a histogram of 4,000 bins",
        DRAWS,
        lambda: mc.tally(key, lambda z: z, mc.Normal(), DRAWS, edges=edges).histogram,
        {"jnp.bincount": lambda: counts(key)},
        {"jnp.bincount": 1.5},
    )
    yield Case(
        "a 99.9% quantile",
        DRAWS,
        lambda: mc.tally(key, lambda z: z, mc.Normal(), DRAWS).quantile(0.999),
        {
            "NumPy": lambda: np.quantile(
                np.random.default_rng(0).standard_normal(DRAWS, "f4"), 0.999
            )
        },
        {"NumPy": 2},
    )
