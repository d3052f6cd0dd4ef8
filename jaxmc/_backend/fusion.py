"""Steering what XLA's CPU backend fuses and vectorises. No function here changes a value."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.types import Shape, known_size

Carry = TypeVar("Carry")


def materialize(compute: Callable[[], Carry]) -> Carry:
    """`compute()`, which XLA's CPU backend must write out and cannot fuse with its readers.

    Fused, it would run again for each reader, and beside a table lookup it would not be
    vectorised. That backend drops a plain barrier before it fuses, but keeps a branch.
    """
    if not hardware().uses_simd_loops:
        return compute()
    compute = jax.jit(compute)  # so that it is traced once
    always, shapes = lax.optimization_barrier(jnp.array(True)), jax.eval_shape(compute)
    return loops.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def materialize_pair(compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
    """`materialize`, for two float arrays that share their work. A CPU kernel has one output."""
    if not hardware().uses_simd_loops:
        return compute()
    both = materialize(lambda: lax.complex(*compute()))
    return both.real, both.imag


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


def padded_shape(shape: Shape) -> Shape:
    """`shape`, with a long leading axis rounded up so that a CPU's threads share it equally.

    A kernel whose last share is short tests each index, and is then ten times slower.
    """
    if not (shape and hardware().uses_simd_loops and 2**10 < known_size(shape[:1]) < 2**30):
        return shape
    return shape[0] + -shape[0] % 64, *shape[1:]
