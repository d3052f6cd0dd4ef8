"""Monte Carlo in pure JAX: variates, accept-reject, estimates and Markov chains."""

from jaxmc import classic, lattice, estimators, mcmc, random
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
from jaxmc.estimators._estimate import Estimate

__all__ = [
    "Cauchy",
    "Estimate",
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
    "estimators",
    "lattice",
    "mcmc",
    "random",
]
