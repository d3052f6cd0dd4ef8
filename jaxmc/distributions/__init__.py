"""Distributions and the combinators that build one from others."""

from jaxmc.distributions._exponential import Exponential, Gumbel, Pareto, Rayleigh, Weibull
from jaxmc.distributions._normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions._symmetric import Cauchy, Laplace, Logistic
from jaxmc.distributions._uniform import Uniform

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
    "Uniform",
    "Weibull",
]
