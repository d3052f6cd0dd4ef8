"""Reading the argument `initial`: a position, a way to draw one, or a start for each chain."""

import functools
import inspect
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.checks import concrete, is_distribution, is_scipy_law
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.functions import closure_converted
from jaxmc.distributions import as_distribution
from jaxmc.mcmc._bounds import Bounds
from jaxmc.mcmc._positions import as_position, is_key, key_type, named_entries, position_caller


class DrawnStarts(NamedTuple):
    """Starts that `draw` makes from keys. Being callable does not tell: a position may be too."""

    draw: Function


class OwnStarts(NamedTuple):
    """A start for each chain, on the leading axis."""

    positions: Tree

    @property
    def chains(self) -> int:
        return len(jax.tree.leaves(self.positions)[0])

    @property
    def position_type(self) -> Tree:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.positions)


def as_own_starts(initial: Any) -> OwnStarts:
    """The starts of `per_chain=True`."""
    is_function = callable(initial) and not _may_be_module(initial)
    if is_function or is_distribution(initial) or is_scipy_law(initial):
        raise TypeError(
            f"With `per_chain=True`, `initial` must hold the starts themselves; got {initial!r}. "
            "A distribution or a function gives each chain its own start without `per_chain`."
        )
    positions = as_position("initial", initial)
    shapes = {name: x.shape for name, x in named_entries(positions).items()}
    leading_axes = {shape[:1] for shape in shapes.values()}
    if len(leading_axes) > 1 or () in leading_axes:
        raise ValueError(
            "With `per_chain=True`, every entry of `initial` needs a leading axis with one place "
            f"for each chain; got the shapes {shapes}."
        )
    return OwnStarts(positions=positions)


def as_initial(initial: Any) -> tuple[Any, Tree]:
    """A position or `DrawnStarts`; and one position, or its types."""
    if is_distribution(initial) or is_scipy_law(initial):
        initial = as_distribution("initial", initial).sample
    if callable(initial):
        # A network is callable too. It is taken for a position only if it cannot take a key.
        try:
            draw = closure_converted(position_caller("initial", "key"), (key_type(),), initial)
            return DrawnStarts(draw=draw), jax.eval_shape(lambda key: draw(key), key_type())
        except Exception:  # each network fails on a key in its own way
            if not _may_be_module(initial):
                raise
        _check_module(initial)
    position = as_position("initial", initial)
    return position, position


def _may_be_module(function: Any) -> bool:
    """Whether a callable holds arrays, and does not say that it takes a key."""
    holds_arrays = any(hasattr(x, "dtype") for x in jax.tree.leaves(function))
    if not holds_arrays or isinstance(function, functools.partial):
        return False
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        return True
    first = parameters[0]
    return first.default is not first.empty or not re.search("key|rng|seed", first.name)


def _check_module(module: Any) -> None:
    """Every leaf would be sampled, so none may be a setting or a random key."""
    for name, x in named_entries(module).items():
        is_array = hasattr(x, "dtype") and not is_key(x)
        if not (is_array or callable(x)):
            raise TypeError(
                f"`initial` is a module whose {name} is a setting or a random key. That is not a "
                "parameter, so it cannot be sampled. Pass the parameters alone, from "
                "`eqx.partition(model, eqx.is_inexact_array)` or "
                "`nnx.split(model, nnx.Param, ...)`, and rebuild the model in `log_density`."
            )


@allow_transfers_and_infs()
@standard_promotion()
def check_position(position: Tree, bounds: Bounds) -> None:
    """Refuse a start that is known not to be finite, or to lie outside its bounds."""
    for name, entry in named_entries(position).items():
        value = concrete(entry)
        if value is not None and not np.isfinite(value).all():
            raise ValueError(
                f"`initial` must be finite; got {name} = {value}. Start from a position at which "
                "the density is positive."
            )
        if name not in bounds:
            continue
        is_inside = concrete(bounds[name].holds(entry))
        if is_inside is not None and not is_inside.all():
            raise ValueError(
                f"`initial` must lie inside `bounds`, and not on them; got {name} = {value}, which "
                f"must be {bounds[name].expected}."
            )
