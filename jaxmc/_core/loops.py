"""`lax` loops that also run inside a user's `shard_map`.

There, a carry that starts as a constant and comes to vary across devices is a type error.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.platform import on_cpu
from jaxmc._core.types import Shape, known_size

Carry = TypeVar("Carry")


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """`tree`, typed as varying over at least these axes of the mesh."""

    def cast(x: Any) -> Any:
        missing = axes - jax.typeof(x).manual_axis_type.varying
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    types = [jax.typeof(x).manual_axis_type for x in jax.tree.leaves(tree)]
    return frozenset().union(*(kind.varying for kind in types))


def _widened(
    update: Callable[[Carry], Any], initial: Carry
) -> tuple[Carry, Callable[[Carry], Carry]]:
    """`initial`, varying over each axis that `update` varies over, and the cast that did it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return initial, lambda carry: carry
    axes = varying_axes((initial, jax.eval_shape(update, initial)))
    return varying(initial, axes), lambda carry: varying(carry, axes)


def while_loop(
    unfinished: Callable[[Carry], Any], update: Callable[[Carry], Carry], initial: Carry
) -> Carry:
    """`lax.while_loop`. Give `unfinished` a cap, and write it so that NaN ends the loop."""
    initial, widen = _widened(lambda carry: (update(carry), unfinished(carry)), initial)
    return lax.while_loop(unfinished, lambda carry: widen(update(carry)), initial)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    initial: Carry,
    inputs: Any = None,
    length: int | None = None,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    initial, widen = _widened(
        lambda carry: step(carry, jax.tree.map(lambda x: x[0], inputs))[0], initial
    )

    def widened_step(carry: Carry, x: Any) -> tuple[Carry, Any]:
        carry, output = step(carry, x)
        return widen(carry), output

    return lax.scan(widened_step, initial, inputs, length)


def fori_loop(
    start: Any, stop: Any, update: Callable[[Any, Carry], Carry], initial: Carry
) -> Carry:
    """`lax.fori_loop`."""
    initial, widen = _widened(lambda carry: (update(start, carry), start, stop), initial)
    return lax.fori_loop(start, stop, lambda i, carry: widen(update(i, carry)), initial)


def switch(index: Any, branches: Sequence[Callable[[], Carry]]) -> Carry:
    """`lax.switch`, whose branches may differ in what varies across devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.switch(index, branches)
    axes = varying_axes((index, [jax.eval_shape(branch) for branch in branches]))
    return lax.switch(index, [lambda branch=branch: varying(branch(), axes) for branch in branches])


def cond(flag: Any, yes: Callable[[], Carry], no: Callable[[], Carry]) -> Carry:
    """`lax.cond`."""
    return switch(flag.astype("int32"), (no, yes))


def stored(compute: Callable[[], Carry]) -> Carry:
    """`compute()`, which XLA's CPU backend must write out and cannot fuse with its readers.

    Fused, it would run again for each reader, and beside a table lookup it would not be
    vectorised. That backend drops a plain barrier before it fuses, but keeps a branch.
    """
    if not on_cpu():
        return compute()
    compute = jax.jit(compute)  # so that it is traced once
    always, shapes = lax.optimization_barrier(jnp.array(True)), jax.eval_shape(compute)
    return cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def stored_pair(compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
    """`stored`, for two float arrays that share their work. A CPU kernel has only one output."""
    if not on_cpu():
        return compute()
    both = stored(lambda: lax.complex(*compute()))
    return both.real, both.imag


def stacked(parts: Sequence[Array], axis: int) -> Array:
    """`jnp.stack` of a few arrays. XLA's CPU backend writes that out, where this fuses."""
    if not on_cpu():
        return jnp.stack(parts, axis)
    parts = [jnp.expand_dims(x, axis) for x in parts]
    shape = [1] * parts[0].ndim
    shape[axis] = len(parts)
    place, result = lax.broadcasted_iota(np.int32, shape, axis % len(shape)), parts[0]
    for i, part in enumerate(parts[1:], 1):
        result = jnp.where(place == i, part, result)
    return result


def transposed(x: Array, axis: int) -> Array:
    """`x` with its leading axis moved to `axis` ≥ 1 in memory, as a branch should write it out.

    XLA would undo a bare transposition by its choice of layout. Cutting the rows prevents that.
    """
    length, x = x.shape[0], jnp.moveaxis(x, 0, axis)
    cuts = next((k for k in range(2, length // 32) if length % k == 0), 1)
    return x.reshape(-1, length // cuts, *x.shape[axis + 1 :])


def untransposed(x: Array, axis: int, shape: Shape) -> Array:
    """The array of this `shape` that was `transposed`."""
    return jnp.moveaxis(x.reshape(*shape[1 : axis + 1], shape[0], *shape[axis + 1 :]), axis, 0)


def padded(shape: Shape) -> Shape:
    """`shape`, with a long leading axis rounded up so that a CPU's threads share it equally.

    A kernel whose last share is short tests each index, and is then ten times slower.
    """
    if not (shape and on_cpu() and 2**10 < known_size(shape[:1]) < 2**30):
        return shape
    return shape[0] + -shape[0] % 64, *shape[1:]
