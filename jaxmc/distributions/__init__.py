"""Distributions and the combinators that build one from others."""

from jaxmc.distributions._base import Distribution
from jaxmc.distributions._divergence import kl_divergence
from jaxmc.distributions.combined._copula import GaussianCopula
from jaxmc.distributions.combined._joint import Joint
from jaxmc.distributions.combined._mixture import Mixture
from jaxmc.distributions.combined._transformed import Transformed
from jaxmc.distributions.combined._truncated import Truncated
from jaxmc.distributions.named._beta import Beta
from jaxmc.distributions.named._brownian import BrownianMotion
from jaxmc.distributions.named._circular import VonMises
from jaxmc.distributions.named._counts import Geometric, NegativeBinomial, Poisson
from jaxmc.distributions.named._dirichlet import Dirichlet
from jaxmc.distributions.named._elliptical import MultivariateNormal, MultivariateStudentT
from jaxmc.distributions.named._exponential import Exponential, Gumbel, Pareto, Rayleigh, Weibull
from jaxmc.distributions.named._finite import Categorical, DiscreteUniform
from jaxmc.distributions.named._gamma import ChiSquared, Gamma, InverseGamma
from jaxmc.distributions.named._multinomial import Multinomial
from jaxmc.distributions.named._normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.named._student import Cauchy, HalfCauchy, StudentT
from jaxmc.distributions.named._symmetric import Laplace, Logistic
from jaxmc.distributions.named._trials import Bernoulli, Binomial
from jaxmc.distributions.named._uniform import Uniform
from jaxmc.distributions.tabulated._density import from_cdf, from_density
from jaxmc.distributions.tabulated._envelope import find_envelope
from jaxmc.distributions.tabulated._grid import from_grid
from jaxmc.distributions.tabulated._icdf import from_icdf
from jaxmc.distributions.tabulated._pmf import from_pmf
from jaxmc.distributions.tabulated._scipy import from_scipy

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.distributions._draws import count_uniforms, draw_at, draw_from_rows
from jaxmc.distributions._foreign import Foreign, total_log_prob
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions.tabulated._hat import Hat

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "BrownianMotion",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Gumbel",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "Joint",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "StudentT",
    "Transformed",
    "Truncated",
    "Uniform",
    "VonMises",
    "Weibull",
    "find_envelope",
    "from_cdf",
    "from_density",
    "from_grid",
    "from_icdf",
    "from_pmf",
    "from_scipy",
    "kl_divergence",
]
