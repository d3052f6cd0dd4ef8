"""Type aliases, the default dtypes, and the settings of JAX that the library's own code needs."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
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

_DIRECTIONS = ("host_to_device", "device_to_device", "device_to_host")
_GUARDS = ("jax_debug_infs", *(f"jax_transfer_guard_{direction}" for direction in _DIRECTIONS))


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


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """The library broadcasts and mixes types on purpose, whatever the user's program allows."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def on_purpose() -> Iterator[None]:
    """The library sends small constants to the device, and holds infinities, on purpose."""
    if not any(getattr(jax.config, name) for name in _GUARDS):  # entering them is slow
        yield
        return
    with jax.transfer_guard("allow"), jax.debug_infs(False):
        yield
