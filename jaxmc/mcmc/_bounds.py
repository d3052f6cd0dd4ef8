"""Bounded entries of a position, and the change of variable that frees them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import as_floats, check_option, concrete, require
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import entry_name, is_float, named_entries
from jaxmc.mcmc._structures import STRUCTURES, Structure, crowding


class Interval(Pytree):
    """The limits of one entry. If it is `freed`, kernels see a log or a logit in its place.

    `sides` says whether each limit is finite; None where that varies or is traced. An interval
    around 0 is `anchored`: its log or logit is shifted to vanish at 0, where floats are finest.
    """

    low: Array
    high: Array
    freed: bool
    sides: tuple[bool | None, ...]
    anchored: bool
    _static = ("freed", "sides", "anchored")

    def __init__(self, low: Any, high: Any, freed: bool) -> None:
        self.low, self.high, self.freed = low, high, freed
        self.sides = (_is_finite(low), _is_finite(high))
        around = concrete((low < 0) & (high > 0))
        self.anchored = freed and (around is None or bool(around.any()))

    @property
    def expected(self) -> str:
        return f"between {self.low} and {self.high}"

    def holds(self, x: Any) -> Any:
        if self.freed:
            return (x > self.low) & (x < self.high)
        return (x >= self.low) & (x <= self.high)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The user's value for a kernel's `z`, and the log Jacobian (-inf outside the limits)."""
        if not self.freed:
            return z, jnp.where(self.holds(z), 0, -jnp.inf).sum()
        low, high, choose = self._cases()
        around, shift, below, above = self._anchor()
        w = z + shift
        step = jnp.exp(choose(0, w, w, 0))
        # Measured from the nearer limit, so that both ends keep their precision.
        gap = (high - low) * jax.nn.sigmoid(jnp.where(w < 0, w, -w))
        x = choose(jnp.where(w < 0, low + gap, high - gap), low + step, high - step, z)
        slope = jnp.log(high - low) + jax.nn.log_sigmoid(w) + jax.nn.log_sigmoid(-w)
        if self.anchored:
            near = around & (abs(z) < 0.5)
            rise = jnp.expm1(jnp.where(near, z, 0))
            scale = choose(1 / (1 / below + (1 + rise) / above), below, -above, 0)
            x = jnp.where(near, rise * scale, x)
        return x, jnp.sum(choose(slope, w, w, 0))

    def free(self, x: Array) -> Array:
        if not self.freed:
            return x
        low, high, choose = self._cases()
        around, _, below, above = self._anchor()
        up, down = jnp.log(x - low), jnp.log(high - x)
        if self.anchored:
            up = jnp.where(around, jnp.log1p(x / below), up)
            down = jnp.where(around, jnp.log1p(-x / above), down)
        return choose(up - down, up, down, x)

    def crowding(self, x: Array) -> Array | None:
        """Each element's `crowding` of the limits."""
        return crowding(x, self.low) + crowding(x, self.high) if self.freed else None

    def _anchor(self) -> tuple[Any, Any, Any, Any]:
        """Which elements are anchored, their shift, and their limits' distances from 0."""
        if not self.anchored:
            return False, 0, 1, 1
        low, high, choose = self._cases()
        around = (low < 0) & (high > 0) & choose(True, True, True, False)
        below, above = jnp.where(around, -low, 1), jnp.where(around, high, 1)
        up, down = jnp.log(below), jnp.log(above)
        return around, choose(up - down, up, down, 0), below, above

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


Bounds = dict[str, Interval | Structure]
"""The sets to which the bounded entries keep, by name."""


def is_anchored(bounds: Bounds) -> bool:
    return any(isinstance(x, Interval) and x.anchored for x in bounds.values())


def unanchored(bounds: Bounds) -> Bounds:
    """In the coordinates of a run that an earlier release began."""
    return {
        k: replace(x, anchored=False) if isinstance(x, Interval) else x for k, x in bounds.items()
    }


def crowded(bounds: Bounds, values: Tree) -> dict[str, Array]:
    """The `crowding` of each entry of one position that can round onto a bound."""
    entries = named_entries(values)
    found = {name: bound.crowding(entries[name]) for name, bound in bounds.items()}
    return {name: x for name, x in found.items() if x is not None}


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
            convert = _as_structure if isinstance(pair, str) else _as_interval
            result[name] = convert(name, pair, entries[name], freed[name])
    return result


def _pairs(bounds: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(bounds, Mapping):
        for name, inner in bounds.items():
            yield from _pairs(inner, (*path, jax.tree_util.DictKey(name)))
    elif isinstance(bounds, str) or (
        isinstance(bounds, tuple | list) and len(bounds) == 2 and not _lists_pairs(bounds)
    ):
        yield path, bounds
    elif bounds is not None:
        raise TypeError(
            "`bounds` must map entries to (low, high) or to the name of a set, as in `{'scale': "
            "(0, jnp.inf), 'shares': 'simplex'}`, or be one of these for the whole position; got "
            f"{bounds!r}. For limits that differ by coordinate, write `(jnp.array(lows), "
            "jnp.array(highs))`."
        )


def _lists_pairs(bounds: Any) -> bool:
    """Whether this may be SciPy's `[(low, high), (low, high)]`, which would be misread."""
    kinds = tuple | list if isinstance(bounds, list) else tuple
    return all(isinstance(x, kinds) and len(x) == 2 for x in bounds)


def _as_structure(name: str, option: str, entry: Any, freed: bool) -> Structure:
    check_option(f"bounds[{name!r}]", option, tuple(STRUCTURES))
    kind = STRUCTURES[option]
    last = entry.shape[max(entry.ndim - kind.axes, 0) :]
    if len(last) < kind.axes or len(set(last)) > 1 or min(last, default=2) < 2:
        shape = "a vector of at least 2" if kind.axes == 1 else "a square matrix of at least 2 × 2"
        raise ValueError(
            f"`bounds` makes {name} {option!r}, so it must be {shape} numbers, or an array of "
            f"those on its last axes; got the shape {entry.shape}."
        )
    return kind(freed and is_float(entry))


@allow_transfers_and_infs()
@standard_promotion()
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
