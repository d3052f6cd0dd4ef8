"""Markov chains: from a log density to checked draws in one call."""

from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._numpyro import sample_numpyro
from jaxmc.mcmc._sample import sample
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.diagnostics._statistics import autocorrelation, ess, mcse, nested_rhat, rhat
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target, accept_test
from jaxmc.mcmc.kernels._foreign import from_blackjax
from jaxmc.mcmc.kernels._gibbs import Gibbs
from jaxmc.mcmc.kernels._hmc import HMC
from jaxmc.mcmc.kernels._metropolis import Independence, Metropolis, RandomWalk
from jaxmc.mcmc.kernels._slice import Slice
from jaxmc.mcmc.kernels._tempering import Tempering

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.mcmc._bounds import Bounds, as_bounds, constrain, free
from jaxmc.mcmc._identity import outline, probe_kernel
from jaxmc.mcmc._positions import columns, each_chain, from_columns, key_type
from jaxmc.mcmc.adaptation import Dial, Metric
from jaxmc.mcmc.kernels._base import prepared
from jaxmc.mcmc.kernels._foreign import as_kernel

__all__ = [
    "HMC",
    "Chains",
    "Gibbs",
    "Independence",
    "Info",
    "Kernel",
    "Metropolis",
    "RandomWalk",
    "Slice",
    "State",
    "Tempering",
    "autocorrelation",
    "ess",
    "from_blackjax",
    "mcse",
    "nested_rhat",
    "rhat",
    "sample",
    "sample_numpyro",
]


def __dir__() -> list[str]:
    return __all__
