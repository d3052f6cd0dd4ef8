"""Laying draws out along leading axes and batches, and the ends of a support in other forms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Shape, Tree, default_int


def over_leading(function: Callable[..., Tree], leading: Shape, *trees: Tree) -> Tree:
    """`function` of one draw, mapped over the `leading` axes of every leaf."""
    if not leading:
        return function(*trees)
    size = math.prod(leading)
    flat = jax.tree.map(lambda x: x.reshape((size, *x.shape[len(leading) :])), trees)
    results = jax.vmap(function)(*flat)
    return jax.tree.map(lambda y: y.reshape(leading + y.shape[1:]), results)


def over_addresses(function: Callable[..., Tree], bits: Bits, *trees: Tree) -> Tree:
    """`function` of one address, and of the entries of `trees` for that address."""
    # A field that all addresses share is not mapped, so that the work on it is done once.
    varying = {}
    for name, field in bits._asdict().items():
        if jnp.ndim(field):
            varying[name] = jnp.broadcast_to(field, bits.shape)

    def at_address(fields: dict[str, Array], *entries: Tree) -> Tree:
        return function(bits._replace(**fields), *entries)

    return over_leading(at_address, bits.shape, varying, *trees)


def broadcast_leading(x: Tree, template: Tree) -> tuple[Shape, Tree]:
    """The axes that `x` has beyond those of `template`, and `x` with all of them on each leaf."""
    leading_shapes = []
    for leaf, one in zip(jax.tree.leaves(x), jax.tree.leaves(template), strict=True):
        rank = leaf.ndim - one.ndim
        if rank < 0 or leaf.shape[rank:] != one.shape:
            raise ValueError(f"`x` must have a shape that ends in {one.shape}; got {leaf.shape}.")
        leading_shapes.append(leaf.shape[:rank])
    leading = jnp.broadcast_shapes(*leading_shapes)
    x = jax.tree.map(lambda leaf, one: jnp.broadcast_to(leaf, leading + one.shape), x, template)
    return leading, x


def as_saturated_int(x: Any) -> Array:
    """Whole numbers as default integers, with the extreme ones for all that do not fit."""
    x = jnp.asarray(x)
    limits = np.iinfo(default_int())
    if x.dtype.kind != "f":
        return x.astype(limits.dtype)
    fits = abs(x) < -float(limits.min)
    extreme = jnp.where(x > 0, limits.max, limits.min)
    return jnp.where(fits, jnp.where(fits, x, 0).astype(limits.dtype), extreme)


def unbounded(support: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
    """Infinite ends, whose derivatives still show that they move if those of `support` do."""

    def widen(infinity: float, end: Any) -> Any:
        if not isinstance(end, Array):
            return infinity
        finite = jnp.where(abs(end) < np.inf, end, 0.0)
        return infinity + (finite - lax.stop_gradient(finite))

    low, high = support
    low = jax.tree.map(lambda end: widen(-np.inf, end), low)
    high = jax.tree.map(lambda end: widen(np.inf, end), high)
    return low, high
