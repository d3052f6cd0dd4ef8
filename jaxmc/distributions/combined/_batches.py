"""Matching the batch of a mixture's component to that of the mixture."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import Shape, Tree
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._foreign import Foreign
from jaxmc.distributions._mapped import Mapped
from jaxmc.distributions._overridden import Overridden
from jaxmc.distributions._parameters import declared_ranks, with_fields
from jaxmc.distributions.combined._parts import Composite


def stack_components(law: Distribution, batch: Shape) -> Distribution:
    """`law` with the last axis of `batch` first on every parameter, to map over or to index."""
    last_axis = len(batch) - 1

    def stack(value: Any, event_rank: int = 0) -> Any:
        if isinstance(value, Distribution):
            return stack_components(value, batch)
        event_shape = jnp.shape(value)[jnp.ndim(value) - event_rank :]
        return jnp.moveaxis(jnp.broadcast_to(value, batch + event_shape), last_axis, 0)

    if isinstance(law, Mapped) and law.law._added_axes == batch:
        return jax.tree.map(lambda x: jnp.moveaxis(x, last_axis, 0), law)
    ranks = declared_ranks(law)
    if ranks:
        fields = {name: stack(getattr(law, name), rank) for name, rank in ranks.items()}
        return with_fields(law, **fields)
    if _leaves_are_parameters(law):
        return jax.tree.map(stack, law)
    raise TypeError(
        f"A batch of {type(law).__name__} cannot be split. Pass a list of laws, or build the "
        "components with `jax.vmap`."
    )


def _leaves_are_parameters(law: Distribution) -> bool:
    """Whether each leaf can be taken for a number, or for one number for each law of the batch."""
    # A leaf of these may have the batch's shape by chance, as a mixture's weights may.
    if isinstance(law, Composite | Foreign | Mapped) and not isinstance(law, Overridden):
        return False
    shapes = {jnp.shape(leaf) for leaf in jax.tree.leaves(law)}
    return not law.event_shape and shapes <= {(), law.batch_shape}


def fill_batch(draw: Callable[[Shape], Tree], own: Shape, batch: Shape, leading: Shape) -> Tree:
    """Independent draws for each element of `batch`, from a law whose batch is only `own`.

    `draw(copies)` returns draws of shape `leading + copies + own + event`.
    """
    if own == batch:
        return draw(())
    padded, copies = _factor_batch(own, batch)
    start = len(leading)
    rank = len(batch)

    def merge(x: Array) -> Array:
        event = x.shape[start + rank + len(own) :]
        x = x.reshape(leading + copies + padded + event)
        # Each axis of copies goes beside the axis that it fills, and one of the two has length 1.
        x = jnp.moveaxis(x, range(start, start + rank), range(start, start + 2 * rank, 2))
        return x.reshape(leading + batch + event)

    return jax.tree.map(merge, draw(copies))


def rows_for_copies(x: Array, own: Shape, batch: Shape) -> Array:
    """Undo `fill_batch` on `leading + batch + (n,)`, giving `leading + copies + (own × n,)`."""
    rank = len(batch)
    start = x.ndim - 1 - rank
    leading = x.shape[:start]
    if own == batch:
        return x.reshape((*leading, math.prod(x.shape[start:])))

    padded, copies = _factor_batch(own, batch)
    interleaved = [length for pair in zip(copies, padded, strict=True) for length in pair]
    x = x.reshape((*leading, *interleaved, x.shape[-1]))
    x = jnp.moveaxis(x, range(start, start + 2 * rank, 2), range(start, start + rank))
    return x.reshape((*leading, *copies, math.prod(own) * x.shape[-1]))


def _factor_batch(own: Shape, batch: Shape) -> tuple[Shape, Shape]:
    """`own` with the rank of `batch`, and the copies of it that fill `batch` along each axis."""
    padded = (1,) * (len(batch) - len(own)) + own
    copies = tuple(full if part == 1 else 1 for full, part in zip(batch, padded, strict=True))
    return padded, copies
