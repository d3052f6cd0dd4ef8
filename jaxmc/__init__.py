"""Monte Carlo in pure JAX: variates, accept-reject, estimates and Markov chains."""

from jaxmc import classic, random
from jaxmc._core.status import ReliabilityWarning
from jaxmc.distributions import Normal

__all__ = [
    "Normal",
    "ReliabilityWarning",
    "classic",
    "random",
]
