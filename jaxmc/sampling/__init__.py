"""Independent draws from any density: numerical inversion, accept-reject and resampling."""

from jaxmc.sampling._bound import find_bound, find_proposal
from jaxmc.sampling._density import from_density
from jaxmc.sampling._rejection import rejection_sample
from jaxmc.sampling._resample import resample, sir

__all__ = ["find_bound", "find_proposal", "from_density", "rejection_sample", "resample", "sir"]
