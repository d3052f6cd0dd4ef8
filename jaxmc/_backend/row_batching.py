"""Batching a function of a matrix's rows without giving its argument a new leading axis."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def batch_as_rows(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, which treats each row on its own. Under `vmap`, the batch becomes more rows.

    The rows' own axis stays first, because XLA's FFT fails on a CPU if its input is sharded along
    a later one.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, x: Array) -> tuple[Array, bool]:
        rows = x.shape[1]
        result = wrapped(lax.collapse(x.swapaxes(0, 1), 0, 2))
        return result.reshape(rows, size, -1).swapaxes(0, 1), True

    return wrapped
