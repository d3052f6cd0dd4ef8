"""Monte Carlo in pure JAX: variates, accept-reject, estimates and Markov chains."""

from jaxmc import (
    classic,
    distributions,
    estimators,
    integration,
    lattice,
    mcmc,
    particles,
    plot,
    qmc,
    random,
    sampling,
)
from jaxmc._compat import pickles as _pickles
from jaxmc._core.status import ReliabilityWarning
from jaxmc.distributions import *  # noqa: F403
from jaxmc.estimators import Estimate
from jaxmc.integration import *  # noqa: F403
from jaxmc.particles import *  # noqa: F403
from jaxmc.sampling import *  # noqa: F403

__version__ = "0.2.0"

__all__ = [
    "Estimate",
    "ReliabilityWarning",
    "classic",
    "estimators",
    "lattice",
    "mcmc",
    "plot",
    "qmc",
    "random",
]
__all__ += distributions.__all__
__all__ += integration.__all__
__all__ += particles.__all__
__all__ += sampling.__all__

_pickles.install_former_paths()
