"""Markov chains: from a log density to checked draws in one call."""

from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._diagnostics import autocorrelation, ess, mcse, nested_rhat, rhat
from jaxmc.mcmc._foreign import from_blackjax
from jaxmc.mcmc._gibbs import Gibbs
from jaxmc.mcmc._hmc import HMC
from jaxmc.mcmc._independence import Independence
from jaxmc.mcmc._metropolis import Metropolis
from jaxmc.mcmc._random_walk import RandomWalk
from jaxmc.mcmc._sample import sample
from jaxmc.mcmc._slice import Slice
from jaxmc.mcmc._tempering import Tempering

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.mcmc._kernel import Info, Kernel, State, accept
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup

__all__ = [
    "HMC",
    "Chains",
    "Gibbs",
    "Independence",
    "Metropolis",
    "RandomWalk",
    "Slice",
    "Tempering",
    "autocorrelation",
    "ess",
    "from_blackjax",
    "mcse",
    "nested_rhat",
    "rhat",
    "sample",
]


def __dir__() -> list[str]:
    return __all__
