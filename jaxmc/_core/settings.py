"""The strict settings of JAX that the library's own code must lift."""

import contextlib
from collections.abc import Iterator

import jax

_DIRECTIONS = ("host_to_device", "device_to_device", "device_to_host")
_GUARDS = ("jax_debug_infs", *(f"jax_transfer_guard_{direction}" for direction in _DIRECTIONS))


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """The library broadcasts and mixes types on purpose, whatever the user's program allows."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def allow_transfers_and_infs() -> Iterator[None]:
    """The library sends small constants to the device, and holds infinities, on purpose."""
    if not any(getattr(jax.config, name) for name in _GUARDS):  # entering them is slow
        yield
        return
    with jax.transfer_guard("allow"), jax.debug_infs(False):
        yield
