"""Samplers with the signatures and meanings of `jax.random`'s: faster, and exact in the tails.

The draws for a given key differ from `jax.random`'s. Every other name of `jax.random`, such as
`key`, `split` and `permutation`, passes through unchanged.
"""

import typing as _typing

import jax as _jax

from jaxmc.random._class_samplers import categorical, choice
from jaxmc.random._count_samplers import bernoulli, binomial, geometric, poisson, randint
from jaxmc.random._gamma_samplers import beta, chisquare, dirichlet, gamma, loggamma, t
from jaxmc.random._inverted_samplers import (
    cauchy,
    exponential,
    gumbel,
    laplace,
    logistic,
    pareto,
    rayleigh,
    uniform,
    weibull_min,
)
from jaxmc.random._normal_samplers import (
    box_muller,
    lognormal,
    multivariate_normal,
    normal,
    truncated_normal,
)

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.random._alias import AliasTable
from jaxmc.random._counts import (
    draw_binomial,
    draw_geometric,
    draw_poisson,
    geometric_probability,
    poisson_rate,
)
from jaxmc.random._covariance import check_covariance, correlate, factorize
from jaxmc.random._gamma import (
    SHAPE,
    draw_beta,
    draw_dirichlet,
    draw_gamma,
    draw_scaled_gamma,
    draw_t,
)
from jaxmc.random._integers import draw_bernoulli, draw_randint
from jaxmc.random._inversion import (
    cauchy_quantile,
    exponential_quantile,
    laplace_quantile,
    log_lower,
    logistic_quantile,
    normal_quantile,
    rayleigh_quantile,
    uniform_quantile,
)
from jaxmc.random._normal import draw_normal
from jaxmc.random._truncated import confined
from jaxmc.random._weighted import (
    Cumulative,
    check_logits,
    check_weights,
    draw_without_replacement,
    rescaled,
    valid_logits,
    valid_weights,
    weights_from_logits,
)

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "box_muller",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "dirichlet",
    "exponential",
    "gamma",
    "geometric",
    "gumbel",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "multivariate_normal",
    "normal",
    "pareto",
    "poisson",
    "randint",
    "rayleigh",
    "t",
    "truncated_normal",
    "uniform",
    "weibull_min",
]


def __getattr__(name: str) -> _typing.Any:
    if name.startswith("_") or not hasattr(_jax.random, name):
        raise AttributeError(f"Neither `jaxmc.random` nor `jax.random` has {name!r}.")
    return getattr(_jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in dir(_jax.random) if not name.startswith("_"))})
