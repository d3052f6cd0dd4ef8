"""Spin models, and the kernel that samples them in `mc.mcmc.sample`."""

from jaxmc.lattice._field import MarkovRandomField
from jaxmc.lattice._ising import Ising
from jaxmc.lattice._sweep import Sweep

__all__ = ["Ising", "MarkovRandomField", "Sweep"]
