"""Refusing a request that cannot fit in memory, before anything is allocated."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc._backend.hardware import platform

_SURE_TO_FIT = 2**24  # bytes, for which it is not worth asking the system
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def size_in_bytes(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def check_memory(what: str, size: int, remedy: str, mesh: Mesh | None = None) -> None:
    """Refuse arrays of `size` bytes unless two copies fit, as a transpose or a step needs."""
    if size <= _SURE_TO_FIT:
        return
    capacity = _device_capacity(mesh)
    if capacity is None and platform() == "cpu":
        capacity = _host_capacity(mesh)
    if capacity is not None and 2 * size > capacity:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB and need twice that, but there is "
            f"{capacity / 1e9:,.1f} GB of memory. {remedy}"
        )


def _device_capacity(mesh: Mesh | None) -> int | None:
    """The bytes of memory on the devices, if they tell."""
    # A device may keep no statistics, be on another host, or exist only for the compiler.
    with contextlib.suppress(AttributeError, IndexError, KeyError, RuntimeError, TypeError):
        if mesh is None:
            return jax.local_devices(backend=platform())[0].memory_stats()["bytes_limit"]
        return mesh.local_devices[0].memory_stats()["bytes_limit"] * mesh.size
    return None


def _host_capacity(mesh: Mesh | None) -> int | None:
    """The bytes of memory on the hosts, if the system tells. All are taken to be like this one."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    if not limits:
        return None
    if mesh is None:
        return min(limits)
    hosts = {device.process_index for device in mesh.devices.flat}
    return min(limits) * len(hosts)
