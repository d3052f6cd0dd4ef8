"""Samplers with the signatures and meanings of `jax.random`'s: faster, and exact in the tails.

The draws for a given key differ from `jax.random`'s. Every other name of `jax.random`, such as
`key` and `permutation`, passes through unchanged.
"""

import typing as _typing

import jax as _jax

from jaxmc.random._class_samplers import categorical, choice
from jaxmc.random._count_samplers import (
    bernoulli,
    binomial,
    geometric,
    multinomial,
    poisson,
    randint,
)
from jaxmc.random._gamma_samplers import (
    ball,
    beta,
    chisquare,
    dirichlet,
    f,
    gamma,
    generalized_normal,
    loggamma,
    t,
)
from jaxmc.random._inverted_samplers import (
    cauchy,
    exponential,
    gumbel,
    laplace,
    logistic,
    pareto,
    rayleigh,
    triangular,
    uniform,
    weibull_min,
)
from jaxmc.random._keys import fold_in, split
from jaxmc.random._normal_samplers import (
    box_muller,
    lognormal,
    multivariate_normal,
    normal,
    truncated_normal,
)
from jaxmc.random._squared_normal_samplers import double_sided_maxwell, maxwell, wald

__all__ = [
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "box_muller",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "dirichlet",
    "double_sided_maxwell",
    "exponential",
    "f",
    "fold_in",
    "gamma",
    "generalized_normal",
    "geometric",
    "gumbel",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "maxwell",
    "multinomial",
    "multivariate_normal",
    "normal",
    "pareto",
    "poisson",
    "randint",
    "rayleigh",
    "split",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "wald",
    "weibull_min",
]


def __getattr__(name: str) -> _typing.Any:
    if name.startswith("_") or not hasattr(_jax.random, name):
        raise AttributeError(f"Neither `jaxmc.random` nor `jax.random` has {name!r}.")
    return getattr(_jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in dir(_jax.random) if not name.startswith("_"))})
