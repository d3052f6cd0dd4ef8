"""Independent draws from any density: numerical inversion, accept-reject and resampling."""

from jaxmc.sampling._bound import find_bound, tune_envelope
from jaxmc.sampling._cdf import from_cdf
from jaxmc.sampling._density import from_density
from jaxmc.sampling._grid import from_grid
from jaxmc.sampling._icdf import from_icdf
from jaxmc.sampling._pmf import from_pmf
from jaxmc.sampling._rejection import rejection_sample
from jaxmc.sampling._resample import resample, sir
from jaxmc.sampling._scipy import from_scipy

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.sampling._coverage import coverage_check
from jaxmc.sampling._target import Envelope

__all__ = [
    "find_bound",
    "from_cdf",
    "from_density",
    "from_grid",
    "from_icdf",
    "from_pmf",
    "from_scipy",
    "rejection_sample",
    "resample",
    "sir",
    "tune_envelope",
]
