"""Estimators as pure reductions over the leading axis of arrays that you already have."""

from jaxmc.estimators._means import antithetic, control_variates, importance, mean, rao_blackwell
from jaxmc.estimators._statistics import bootstrap, quantile, ratio

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.estimators._accumulator import (
    FEWEST_HITS,
    Accumulator,
    Estimator,
    Fit,
    Terms,
    as_smoothness,
    control_slopes,
    ravel_like,
)
from jaxmc.estimators._bins import CELLS, Bins, Grid
from jaxmc.estimators._estimate import Estimate, build_estimate, half_width, write
from jaxmc.estimators._means import average, weight_diagnostics
from jaxmc.estimators._moments import Count, times_power_of_two, weigh
from jaxmc.estimators._sample import Sample
from jaxmc.estimators._tally import Masses, Sampled, Tally
from jaxmc.estimators._tilt import tilt
from jaxmc.estimators._verdict import conclude

__all__ = [
    "antithetic",
    "bootstrap",
    "control_variates",
    "importance",
    "mean",
    "quantile",
    "rao_blackwell",
    "ratio",
]


def __dir__() -> list[str]:
    return __all__
