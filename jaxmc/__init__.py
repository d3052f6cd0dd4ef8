"""Monte Carlo in pure JAX: variates, accept-reject, estimates and Markov chains."""

from jaxmc import classic, estimators, lattice, mcmc, qmc, random
from jaxmc import classic, estimators, lattice, mcmc, random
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
from jaxmc.integration import expect, integrate, simulate
from jaxmc.sampling import find_bound, find_proposal, rejection_sample, resample, sir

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
    "expect",
    "integrate",
    "find_bound",
    "find_proposal",
    "lattice",
    "mcmc",
    "qmc",
    "random",
    "simulate",
    "rejection_sample",
    "resample",
    "sir",
]
