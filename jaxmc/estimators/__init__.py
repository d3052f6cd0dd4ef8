"""Estimators as pure reductions over the leading axis of arrays that you already have."""

from jaxmc.estimators._means import antithetic, control_variates, importance, mean, rao_blackwell

__all__ = [
    "antithetic",
    "control_variates",
    "importance",
    "mean",
    "rao_blackwell",
]
