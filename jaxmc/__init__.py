"""Monte Carlo in pure JAX: variates, accept-reject, estimates and Markov chains."""

from jaxmc import classic, mcmc, random
from jaxmc._core.status import ReliabilityWarning
from jaxmc.distributions import (
    Cauchy,
    Exponential,
    Gumbel,
    HalfNormal,
    Laplace,
    Logistic,
    LogNormal,
    Normal,
    Pareto,
    Rayleigh,
    Uniform,
    Weibull,
)

__all__ = [
    "Cauchy",
    "Exponential",
    "Gumbel",
    "HalfNormal",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Normal",
    "Pareto",
    "Rayleigh",
    "ReliabilityWarning",
    "Uniform",
    "Weibull",
    "classic",
    "mcmc",
    "random",
]
