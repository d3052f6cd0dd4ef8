"""Pictures of draws, estimates, chains and lattices. They need `pip install matplotlib`.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from jaxmc.plot._chains import autocorrelation, lattice, trace
from jaxmc.plot._envelope import envelope
from jaxmc.plot._histogram import histogram
from jaxmc.plot._sequences import lag, running_mean

__all__ = ["autocorrelation", "envelope", "histogram", "lag", "lattice", "running_mean", "trace"]
