"""The user's `bounds`: reading them, and applying each entry's change of variable to a position."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.checks import as_floats, check_option, require
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Tree
from jaxmc.mcmc._intervals import Interval
from jaxmc.mcmc._positions import KeyPath, entry_name, is_float, named_entries
from jaxmc.mcmc._structures import STRUCTURES, Structure

Bounds = dict[str, Interval | Structure]
"""The sets to which the bounded entries keep, by name."""


def constrain(bounds: Bounds, position: Tree) -> tuple[Tree, Any]:
    """One position in the user's coordinates, and the log Jacobian."""
    values = []
    log_jacobian: Any = 0
    for name, entry in named_entries(position).items():
        if name in bounds:
            entry, term = bounds[name].constrain(entry)
            log_jacobian += term
        values.append(entry)
    return jax.tree.unflatten(jax.tree.structure(position), values), log_jacobian


def unconstrain(bounds: Bounds, values: Tree) -> Tree:
    """One position in the kernel's coordinates."""
    position = []
    for name, entry in named_entries(values).items():
        if name in bounds:
            entry = bounds[name].unconstrain(entry)
        position.append(entry)
    return jax.tree.unflatten(jax.tree.structure(values), position)


def spike_scores(bounds: Bounds, values: Tree) -> dict[str, Array]:
    """The `spike_score` of each entry of one position that can round onto a bound."""
    entries = named_entries(values)
    scores = {name: bound.spike_score(entries[name]) for name, bound in bounds.items()}
    return {name: score for name, score in scores.items() if score is not None}


def as_bounds(bounds: Any, position: Tree, transformed: Tree) -> Bounds:
    """The user's `bounds`, checked. `transformed` marks the entries that are unconstrained."""
    entries = named_entries(position)
    is_transformed = named_entries(transformed)
    result: Bounds = {}
    for path, bound in _flatten_bounds(bounds, ()):
        for name in _entries_under(path, position):
            if isinstance(bound, str):
                result[name] = _as_structure(name, bound, entries[name], is_transformed[name])
            else:
                result[name] = _as_interval(name, bound, entries[name], is_transformed[name])
    return result


def _flatten_bounds(bounds: Any, path: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """Each pair of limits or name of a set, with its path through the nested dicts."""
    if isinstance(bounds, Mapping):
        for name, inner in bounds.items():
            yield from _flatten_bounds(inner, (*path, jax.tree_util.DictKey(name)))
    elif isinstance(bounds, str) or _is_pair_of_limits(bounds):
        yield path, bounds
    elif bounds is not None:
        raise TypeError(
            "`bounds` must map entries to (low, high) or to the name of a set, as in `{'scale': "
            "(0, jnp.inf), 'shares': 'simplex'}`, or be one of these for the whole position; got "
            f"{bounds!r}. For limits that differ by coordinate, write `(jnp.array(lows), "
            "jnp.array(highs))`."
        )


def _is_pair_of_limits(bounds: Any) -> bool:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    # SciPy's `[(low, high), (low, high)]` would be misread. A tuple of two lists is not that form.
    pair_types = (tuple, list) if isinstance(bounds, list) else (tuple,)
    return not all(isinstance(x, pair_types) and len(x) == 2 for x in bounds)


def _entries_under(path: KeyPath, position: Tree) -> list[str]:
    """The names of the entries that a bound at `path` covers."""
    all_names = list(named_entries(position))
    names = []
    for name, (own_path, _) in zip(all_names, jax.tree.leaves_with_path(position), strict=True):
        if entry_name(own_path[: len(path)]) == entry_name(path):
            names.append(name)
    if not names:
        raise ValueError(
            f"`bounds` names {entry_name(path)!r}, which is not an entry of the position. "
            f"The entries are {', '.join(all_names)}."
        )
    return names


def _as_structure(name: str, option: str, entry: Any, is_transformed: bool) -> Structure:
    check_option(f"bounds[{name!r}]", option, tuple(STRUCTURES))
    kind = STRUCTURES[option]
    lengths = entry.shape[max(entry.ndim - kind.axes, 0) :]
    is_square = len(lengths) == kind.axes and len(set(lengths)) <= 1
    if not is_square or any(length < 2 for length in lengths):
        shape = "a vector of at least 2" if kind.axes == 1 else "a square matrix of at least 2 × 2"
        raise ValueError(
            f"`bounds` makes {name} {option!r}, so it must be {shape} numbers, or an array of "
            f"those on its last axes; got the shape {entry.shape}."
        )
    return kind(is_transformed=is_transformed and is_float(entry))


@allow_transfers_and_infs()
@standard_promotion()
def _as_interval(name: str, pair: Any, entry: Any, is_transformed: bool) -> Interval:
    low = _as_limit(name, pair[0], entry, default=-np.inf)
    high = _as_limit(name, pair[1], entry, default=np.inf)
    require(low < high, f"bounds[{name!r}]", pair, "(low, high) with low < high")
    return Interval(low, high, is_transformed=is_transformed and is_float(entry))


def _as_limit(name: str, limit: Any, entry: Any, *, default: float) -> Any:
    if limit is None:
        limit = default
    dtype = entry.dtype if is_float(entry) else None
    limit = as_floats("bounds", limit, dtype)
    sizes = zip(limit.shape[::-1], entry.shape[::-1], strict=False)
    if limit.ndim > entry.ndim or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"`bounds` for {name} must broadcast to its shape {entry.shape}; got {limit.shape}."
        )
    return limit
