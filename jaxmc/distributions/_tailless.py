"""The base of the laws that are never scalar."""

from typing import Any

from jaxmc.distributions._base import Distribution


class Tailless(Distribution):
    """A law that has no attribute `cdf` or the like, so that `hasattr` tells the truth."""

    @property
    def cdf(self) -> Any:
        raise AttributeError(f"A {type(self).__name__} has no tails. Estimate with `mc.expect`.")

    sf = log_cdf = log_sf = icdf = isf = cdf
