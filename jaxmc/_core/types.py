"""Type aliases and the default dtypes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

Tree: TypeAlias = Any
"""An array or a pytree of arrays."""

Numbers: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
"""What a user may pass for an array: a number, a nested list, or a NumPy or JAX array."""

Function: TypeAlias = Callable[..., Tree]
"""A user's function of one draw, and then of `args`."""

Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | float | Sequence[int | float]


def default_float() -> np.dtype:
    """float32, or float64 under `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    """int32, or int64 under `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def is_symbolic(length: Any) -> bool:
    """Whether `jax.export` leaves a length open."""
    return type(length) is not int and jax.export.is_symbolic_dim(length)


def known_size(shape: Shape) -> int:
    """The size by which to choose a method. An open one counts as 0, whose method serves any."""
    size = math.prod(shape)
    return 0 if is_symbolic(size) else size
