"""Markov chains: from a log density to checked draws in one call.

`_sample.py` checks a call, `_start.py` finds where the chains start, `_job.py` takes their steps,
and `_result.py` judges them. The moves are in `kernels`, what tunes them is in `adaptation`, and
the statistics behind the verdict are in `diagnostics`.
"""

from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._numpyro import sample_numpyro
from jaxmc.mcmc._sample import sample
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc.diagnostics._statistics import autocorrelation, ess, mcse, nested_rhat, rhat
from jaxmc.mcmc.kernels._base import Kernel
from jaxmc.mcmc.kernels._blackjax import from_blackjax
from jaxmc.mcmc.kernels._gibbs import Gibbs
from jaxmc.mcmc.kernels._hmc import HMC
from jaxmc.mcmc.kernels._independence import Independence
from jaxmc.mcmc.kernels._metropolis import Metropolis
from jaxmc.mcmc.kernels._random_walk import RandomWalk
from jaxmc.mcmc.kernels._slice import Slice
from jaxmc.mcmc.kernels._tempering import Tempering

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.mcmc._bounds import Bounds, as_bounds, constrain, unconstrain
from jaxmc.mcmc._identity import outline, probe_kernel
from jaxmc.mcmc._metrics import Metric
from jaxmc.mcmc._positions import columns, count_chains, each_chain, from_columns, key_type
from jaxmc.mcmc._state import state_with_gradient
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._metric_adapter import MetricAdapter
from jaxmc.mcmc.adaptation._robbins_monro import RobbinsMonro
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._acceptance import accept_test, metropolis_accept
from jaxmc.mcmc.kernels._base import prepare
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
