"""A former base class, for the packages that still use it."""

from jaxmc.distributions._base import Distribution
from jaxmc.distributions._protocol import unguarded


class Unguarded(Distribution):
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("log_density", "log_tails", "quantile", "from_uniforms"):
            if name in vars(cls):
                unguarded(vars(cls)[name])
