"""Distributions and the combinators that build one from others."""

from jaxmc.distributions._counts import Binomial, Geometric, NegativeBinomial, Poisson
from jaxmc.distributions._exponential import Exponential, Gumbel, Pareto, Rayleigh, Weibull
from jaxmc.distributions._finite import Bernoulli, Categorical, DiscreteUniform
from jaxmc.distributions._gamma import Beta, ChiSquared, Gamma, StudentT
from jaxmc.distributions._normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions._symmetric import Cauchy, Laplace, Logistic
from jaxmc.distributions._uniform import Uniform

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "DiscreteUniform",
    "Exponential",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Laplace",
    "LogNormal",
    "Logistic",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "StudentT",
    "Uniform",
    "Weibull",
]
