"""Batching a function of a matrix's rows without giving its argument a new leading axis."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def batch_as_rows(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, which takes an FFT of each row. Under `vmap`, the batch may become more rows.

    In JAX 0.10.2, XLA gathers the whole input of an FFT, and on a CPU it then fails if that input
    was sharded along any axis but the first. So the rows' own axis stays first.
    """
    if jax.__version_info__ >= (0, 12, 1):
        # This XLA leaves the rows where they are, and merging the axes would make it gather them.
        return function
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, x: Array) -> tuple[Array, bool]:
        rows = x.shape[1]
        result = wrapped(lax.collapse(x.swapaxes(0, 1), 0, 2))
        return result.reshape(rows, size, -1).swapaxes(0, 1), True

    return wrapped
