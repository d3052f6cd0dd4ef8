"""Estimators as pure reductions over the leading axis of arrays that you already have."""

from jaxmc.estimators._bootstrap import bootstrap
from jaxmc.estimators._means import antithetic, control_variates, importance, mean, rao_blackwell
from jaxmc.estimators._quantile import quantile
from jaxmc.estimators._ratio import ratio

# isort: split
# For the other packages of jaxmc. Only `__all__` is public.
from jaxmc.estimators._count import Count
from jaxmc.estimators._estimate import Estimate, build_estimate, half_width
from jaxmc.estimators._formatting import format_estimate
from jaxmc.estimators._means import average, weight_diagnostics
from jaxmc.estimators._sample import Sample
from jaxmc.estimators._tilt import tilt
from jaxmc.estimators.accumulator._accumulator import (
    FEWEST_HITS,
    Accumulator,
    Estimator,
    Terms,
    as_smoothness,
)
from jaxmc.estimators.accumulator._controls import control_slopes, ravel_like
from jaxmc.estimators.accumulator._fit import Fit, fit_mean
from jaxmc.estimators.accumulator._scaling import apply_weights, times_power_of_two
from jaxmc.estimators.accumulator._verdict import LEAST_ESS, checked_estimate
from jaxmc.estimators.tallies._binned import Masses, TallyInfo
from jaxmc.estimators.tallies._bins import Bins
from jaxmc.estimators.tallies._grid import CELLS, Grid
from jaxmc.estimators.tallies._tally import Tally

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
