"""Laying draws out along leading axes and batches."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape, Tree, default_int


def saturated(x: Any) -> Array:
    """Whole numbers as default integers, with the extreme ones for all that do not fit."""
    x, limits = jnp.asarray(x), np.iinfo(default_int())
    if x.dtype.kind != "f":
        return x.astype(limits.dtype)
    fits = abs(x) < -float(limits.min)
    extreme = jnp.where(x > 0, limits.max, limits.min)
    return jnp.where(fits, jnp.where(fits, x, 0).astype(limits.dtype), extreme)


def over_leading(function: Callable[..., Tree], leading: Shape, *trees: Tree) -> Tree:
    """`function` of one draw, mapped over the `leading` axes of every leaf."""
    if not leading:
        return function(*trees)
    size = math.prod(leading)
    flat = jax.tree.map(lambda x: x.reshape((size, *x.shape[len(leading) :])), trees)
    return jax.tree.map(lambda y: y.reshape(leading + y.shape[1:]), jax.vmap(function)(*flat))


def over_addresses(function: Callable[..., Tree], bits: Bits, *trees: Tree) -> Tree:
    """`function` of one address, and of the entries of `trees` for that address."""
    varying = {
        name: jnp.broadcast_to(field, bits.shape)
        for name, field in bits._asdict().items()
        if jnp.ndim(field)
    }
    return over_leading(
        lambda fields, *rest: function(bits._replace(**fields), *rest), bits.shape, varying, *trees
    )


def broadcast_leading(x: Tree, template: Tree) -> tuple[Shape, Tree]:
    """The axes that `x` has beyond those of `template`, and `x` with all of them on each leaf."""

    def extra(leaf: Array, one: Any) -> Shape:
        rank = leaf.ndim - one.ndim
        if rank < 0 or leaf.shape[rank:] != one.shape:
            raise ValueError(f"`x` must have a shape that ends in {one.shape}; got {leaf.shape}.")
        return leaf.shape[:rank]

    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(template), strict=True)
    leading = jnp.broadcast_shapes(*(extra(*pair) for pair in pairs))
    return leading, jax.tree.map(
        lambda y, one: jnp.broadcast_to(y, leading + one.shape), x, template
    )


def spread(draw: Callable[[Shape], Tree], own: Shape, batch: Shape, leading: Shape) -> Tree:
    """Independent draws for each element of `batch`, from a law whose batch is only `own`.

    `draw(copies)` returns draws of shape `leading + copies + own + event`.
    """
    if own == batch:
        return draw(())
    padded, copies = _split(own, batch)
    start, rank = len(leading), len(batch)
    interleaved = [start + 2 * axis for axis in range(rank)]

    def merge(x: Array) -> Array:
        event = x.shape[start + rank + len(own) :]
        x = x.reshape(leading + copies + padded + event)
        x = jnp.moveaxis(x, range(start, start + rank), interleaved)
        return x.reshape(leading + batch + event)

    return jax.tree.map(merge, draw(copies))


def gathered(x: Array, own: Shape, batch: Shape) -> Array:
    """Undo `spread` on `leading + batch + (n,)`, giving `leading + copies + (own × n,)`."""
    start, rank = x.ndim - 1 - len(batch), len(batch)
    leading = x.shape[:start]
    if own == batch:
        return x.reshape((*leading, math.prod(x.shape[start:])))
    padded, copies = _split(own, batch)
    pairs = itertools.chain(*zip(copies, padded, strict=True))
    x = x.reshape((*leading, *pairs, x.shape[-1]))
    x = jnp.moveaxis(x, range(start, start + 2 * rank, 2), range(start, start + rank))
    return x.reshape((*leading, *copies, math.prod(own) * x.shape[-1]))


def _split(own: Shape, batch: Shape) -> tuple[Shape, Shape]:
    padded = (1,) * (len(batch) - len(own)) + own
    return padded, tuple(n if m == 1 else 1 for n, m in zip(batch, padded, strict=True))


def unbounded(support: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
    """Infinite ends, which still show that they move if those of `support` do."""

    def widened(infinity: float, end: Any) -> Any:
        if not isinstance(end, Array):
            return infinity
        finite = jnp.where(abs(end) < np.inf, end, 0.0)
        return infinity + (finite - lax.stop_gradient(finite))

    low, high = support
    return jax.tree.map(lambda x: widened(-np.inf, x), low), jax.tree.map(
        lambda x: widened(np.inf, x), high
    )
