"""Bounded entries of a position, and the change of variable that frees them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import as_floats, concrete, require
from jaxmc._core.pytree import Pytree, saved_as
from jaxmc._core.types import Tree, on_purpose, usual_promotion
from jaxmc.mcmc._positions import entry_name, named_entries


@saved_as("low", "high")
class Interval(Pytree):
    """The limits of one entry. If it is `freed`, kernels see a log or a logit in its place.

    `sides` says whether each limit is finite; None where that varies or is traced.
    """

    low: Array
    high: Array
    freed: bool
    sides: tuple[bool | None, ...]
    _static = ("freed", "sides")

    def __init__(self, low: Any, high: Any, freed: bool) -> None:
        self.low, self.high, self.freed = low, high, freed
        self.sides = (_is_finite(low), _is_finite(high))

    def holds(self, x: Any) -> Any:
        if self.freed:
            return (x > self.low) & (x < self.high)
        return (x >= self.low) & (x <= self.high)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The user's value for a kernel's `z`, and the log Jacobian (-inf outside the limits)."""
        if not self.freed:
            return z, jnp.where(self.holds(z), 0, -jnp.inf).sum()
        low, high, choose = self._cases()
        step = jnp.exp(choose(0, z, z, 0))
        # Measured from the nearer limit, so that both ends keep their precision.
        gap = (high - low) * jax.nn.sigmoid(jnp.where(z < 0, z, -z))
        x = choose(jnp.where(z < 0, low + gap, high - gap), low + step, high - step, z)
        slope = jnp.log(high - low) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return x, jnp.sum(choose(slope, z, z, 0))

    def free(self, x: Array) -> Array:
        if not self.freed:
            return x
        low, high, choose = self._cases()
        above, below = jnp.log(x - low), jnp.log(high - x)
        return choose(above - below, above, below, x)

    def _cases(self) -> tuple[Array, Array, Any]:
        """Finite stand-ins for the limits, and a choice by (both, low only, high only, neither)."""
        has_low, has_high = (
            jnp.isfinite(limit) if known is None else known
            for limit, known in zip((self.low, self.high), self.sides, strict=True)
        )

        def choose(both: Any, low: Any, high: Any, neither: Any) -> Array:
            return _where(has_low, _where(has_high, both, low), _where(has_high, high, neither))

        low = _where(has_low, self.low, -np.finfo(self.low.dtype).max / 4)
        return low, _where(has_high, self.high, np.finfo(self.low.dtype).max / 4), choose


def _where(flag: Any, yes: Any, no: Any) -> Any:
    return (yes if flag else no) if isinstance(flag, bool) else jnp.where(flag, yes, no)


def _is_finite(limit: Any) -> bool | None:
    known = concrete(limit)
    flags = set() if known is None else set(np.unique(np.isfinite(known)).tolist())
    return flags.pop() if len(flags) == 1 else None


Bounds = dict[str, Interval]
"""The intervals of the bounded entries, by name."""


def constrain(bounds: Bounds, position: Tree) -> tuple[Tree, Any]:
    """One position in the user's coordinates, and the log Jacobian."""
    pairs = [
        bounds[name].constrain(z) if name in bounds else (z, 0)
        for name, z in named_entries(position).items()
    ]
    values = jax.tree.unflatten(jax.tree.structure(position), [x for x, _ in pairs])
    return values, sum(slope for _, slope in pairs)


def free(bounds: Bounds, values: Tree) -> Tree:
    """One position in the kernel's coordinates."""
    entries = named_entries(values).items()
    freed = [bounds[name].free(x) if name in bounds else x for name, x in entries]
    return jax.tree.unflatten(jax.tree.structure(values), freed)


def as_bounds(bounds: Any, position: Tree, freed: Tree) -> Bounds:
    """The user's `bounds`, checked. `freed` says which entries the kernel wants transformed."""
    entries, freed = named_entries(position), named_entries(freed)
    result = {}
    for prefix, pair in _pairs(bounds, ()):
        paths = [path for path, _ in jax.tree.leaves_with_path(position)]
        starts = zip(entries, (entry_name(path[: len(prefix)]) for path in paths), strict=True)
        names = [name for name, start in starts if start == entry_name(prefix)]
        if not names:
            raise ValueError(
                f"`bounds` names {entry_name(prefix)!r}, which is not an entry of the position. "
                f"The entries are {', '.join(entries)}."
            )
        for name in names:
            result[name] = _as_interval(name, pair, entries[name], freed[name])
    return result


def _pairs(bounds: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(bounds, Mapping):
        for name, inner in bounds.items():
            yield from _pairs(inner, (*path, jax.tree_util.DictKey(name)))
    elif isinstance(bounds, tuple | list) and len(bounds) == 2 and not _lists_pairs(bounds):
        yield path, bounds
    elif bounds is not None:
        raise TypeError(
            "`bounds` must map entries to (low, high), as in `{'scale': (0, jnp.inf)}`, or be one "
            f"such pair for the whole position; got {bounds!r}. For limits that differ by "
            "coordinate, write `(jnp.array(lows), jnp.array(highs))`."
        )


def _lists_pairs(bounds: Any) -> bool:
    """Whether this may be SciPy's `[(low, high), (low, high)]`, which would be misread."""
    kinds = tuple | list if isinstance(bounds, list) else tuple
    return all(isinstance(x, kinds) and len(x) == 2 for x in bounds)


@on_purpose()
@usual_promotion()
def _as_interval(name: str, pair: Any, entry: Any, freed: bool) -> Interval:
    dtype = entry.dtype if jnp.issubdtype(entry.dtype, jnp.floating) else None
    low, high = (
        as_floats("bounds", default if limit is None else limit, dtype)
        for limit, default in zip(pair, (-np.inf, np.inf), strict=True)
    )
    for limit in (low, high):
        sizes = zip(limit.shape[::-1], entry.shape[::-1], strict=False)
        if limit.ndim > entry.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"`bounds` for {name} must broadcast to its shape {entry.shape}; got {limit.shape}."
            )
    require(low < high, f"bounds[{name!r}]", pair, "(low, high) with low < high")
    return Interval(low, high, freed and dtype is not None)
