"""Steering what XLA's CPU backend fuses and vectorises. No function here changes a value.

That backend copies cheap operations, the cipher included, into each of their readers, and makes a
SIMD loop over the last axis only of a simple kernel. On an accelerator these remedies do nothing.
Measure one with a cheap integrand too, since an `exp` hides the difference.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.types import Shape, known_size

R = TypeVar("R")

_THREAD_MULTIPLE = 64  # a length that any usual number of threads divides
_PADDED_FROM = 2**10  # below this, a kernel runs on one thread
_PADDED_UP_TO = 2**30  # so that the padded length is still an int32
_SHORTEST_CUT = 32  # elements, so that a row that was cut still fills the SIMD registers


def materialize(compute: Callable[[], R]) -> R:
    """`compute()`, which XLA must write out and cannot fuse with its readers.

    The backend drops a plain barrier before it fuses, but it keeps a branch. Without this, paths
    of Heston's model take over 20 times as long.
    """
    if not hardware().uses_simd_loops:
        return compute()
    compute = jax.jit(compute)  # so that it is traced once
    always = lax.optimization_barrier(jnp.array(True))
    shapes = jax.eval_shape(compute)
    return loops.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def materialize_pair(compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
    """`materialize`, for two float arrays that share their work.

    A CPU kernel has only one output, so they are written as one complex array. With a kernel for
    each, paths of Heston's model take 1.6 times as long.
    """
    if not hardware().uses_simd_loops:
        return compute()
    both = materialize(lambda: lax.complex(*compute()))
    return both.real, both.imag


def transposed(x: Array, axis: int) -> Array:
    """`x` with its leading axis moved to `axis` ≥ 1 in memory, as a branch should write it out.

    XLA would undo a bare transposition by its choice of layout. Cutting the rows prevents that.
    """
    length = x.shape[0]
    x = jnp.moveaxis(x, 0, axis)
    divisors = (k for k in range(2, length // _SHORTEST_CUT) if length % k == 0)
    cuts = next(divisors, 1)
    return x.reshape(-1, length // cuts, *x.shape[axis + 1 :])


def untransposed(x: Array, axis: int, shape: Shape) -> Array:
    """The array of this `shape` that was `transposed`."""
    moved_shape = (*shape[1 : axis + 1], shape[0], *shape[axis + 1 :])
    return jnp.moveaxis(x.reshape(moved_shape), axis, 0)


def padded_shape(shape: Shape) -> Shape:
    """`shape`, with a long leading axis rounded up so that a CPU's threads share it equally.

    A kernel whose last share is short tests each index. Without this, 3,000,001 normal draws take
    8 to 10 times as long.
    """
    if not shape or not hardware().uses_simd_loops:
        return shape
    if not _PADDED_FROM < known_size(shape[:1]) < _PADDED_UP_TO:
        return shape
    padding = -shape[0] % _THREAD_MULTIPLE
    return shape[0] + padding, *shape[1:]
