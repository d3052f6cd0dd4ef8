"""Handing draws to ArviZ, which is imported only when this is called."""

import re
from typing import Any

import numpy as np
from jax import Array

from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import named_entries, unique_name

_STAT_NAMES = {
    "log_density": "lp",
    "acceptance": "acceptance_rate",
    "divergence": "diverging",
    "energy": "energy",
}
_AXIS_NAME = re.compile(r"chain|draw|.*_dim_\d+")  # what ArviZ calls the axes


def to_arviz(draws: Tree, stats: dict[str, Array]) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ. Run `pip install arviz`.") from error
    makes_data_tree = not arviz.__version__.startswith("0.")

    groups: Any = {"posterior": _posterior(draws, makes_data_tree)}
    sample_stats = _sample_stats(stats)
    if sample_stats:
        groups["sample_stats"] = sample_stats
    if makes_data_tree:
        return arviz.from_dict(groups)
    return arviz.from_dict(**groups)


def _posterior(draws: Tree, makes_data_tree: bool) -> dict[str, np.ndarray]:
    entries = named_entries(draws)
    posterior: dict[str, np.ndarray] = {}
    for name, x in entries.items():
        label = name
        if makes_data_tree:
            label = label.replace("/", ".")  # which would be read as a path
        if _AXIS_NAME.fullmatch(label):
            label += "_"
        other_names = {*entries, *posterior} - {name}
        posterior[unique_name(label, other_names)] = np.asarray(x)
    return posterior


def _sample_stats(stats: dict[str, Array]) -> dict[str, np.ndarray]:
    """Those that the kernel reported."""
    found = {}
    for name, figures in stats.items():
        values = np.asarray(figures)
        if np.isnan(values).all():
            continue
        if name == "divergence":
            values = values == 1
        found[_STAT_NAMES[name]] = values
    return found
