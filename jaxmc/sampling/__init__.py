"""Independent draws from any density: accept-reject and resampling."""

from jaxmc.sampling._bound import find_bound, tune_envelope
from jaxmc.sampling._rejection import rejection_sample
from jaxmc.sampling._resample import resample
from jaxmc.sampling._sir import sir

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.sampling._coverage import coverage_check, is_missed, missed_part, point_beyond
from jaxmc.sampling._target import draw_type

__all__ = ["find_bound", "rejection_sample", "resample", "sir", "tune_envelope"]
