"""Writing a batch of draws out in the layout that its readers need. No value changes."""

from collections.abc import Callable

import jax
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._core.types import Tree


def materialize_in_rows(compute: Callable[[], Tree], *, rows: int, axis: int) -> Tree:
    """`fusion.materialize`, for draws along `axis` that were made as so many equal `rows`.

    They are written out on those two axes. If they were flattened first, XLA's CPU backend would
    not vectorise the kernel that makes them.
    """
    if rows == 1:
        return fusion.materialize(compute)

    def split(x: Array) -> Array:
        at = axis % x.ndim
        return x.reshape(*x.shape[:at], rows, x.shape[at] // rows, *x.shape[at + 1 :])

    def join(x: Array) -> Array:
        at = axis % (x.ndim - 1)
        return lax.collapse(x, at, at + 2)

    in_rows = fusion.materialize(lambda: jax.tree.map(split, compute()))
    return jax.tree.map(join, in_rows)


def materialize_by_step(draw: Callable[[], Tree]) -> Tree:
    """`draw()`, written out as a batched `scan` reads it: the first rows of all draws come first.

    Without this, a path that is driven by an array of noise takes 1.8 to 2.8 times as long.
    """

    def has_rows(x: Array | jax.ShapeDtypeStruct) -> bool:
        return x.ndim > 1 and x.size > 0

    def transpose(x: Array) -> Array:
        return fusion.transposed(x, 1) if has_rows(x) else x

    def restore(x: Array, original: jax.ShapeDtypeStruct) -> Array:
        return fusion.untransposed(x, 1, original.shape) if has_rows(original) else x

    draw = jax.jit(draw)  # so that it is traced once
    transposed = fusion.materialize(lambda: jax.tree.map(transpose, draw()))
    return jax.tree.map(restore, transposed, jax.eval_shape(draw))
