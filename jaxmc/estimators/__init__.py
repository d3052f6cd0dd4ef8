"""Estimators as pure reductions over the leading axis of arrays that you already have."""

from jaxmc.estimators._means import antithetic, control_variates, importance, mean, rao_blackwell
from jaxmc.estimators._statistics import bootstrap, quantile, ratio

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
