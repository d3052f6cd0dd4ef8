"""The size of a run: its defaults, and whether what it stores can fit in memory."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxmc._core.checks import as_count
from jaxmc._core.elements import Elements
from jaxmc._core.platform import on_cpu
from jaxmc._core.types import Tree

_FEWEST_CHAINS = 16  # enough to pool a metric, and to fill a CPU's vector registers
_MOST_CHAINS = 512
_ACCELERATOR_VALUES = 2**17  # in all positions together
_COPIES = 2  # the draws are gathered with the chains last, and then transposed


class Sizes(NamedTuple):
    """The numbers of a call to `sample` that set shapes."""

    chains: int
    draws: int
    thin: int
    store: bool

    @property
    def steps(self) -> int:
        """The number of steps after warm-up."""
        return self.draws * self.thin


def chain_count(chains: Any, position: Tree, running: int | None) -> int:
    """`running` counts the chains of a run that goes on.

    A CPU pays for every chain, while an accelerator runs hundreds for the price of one.
    """
    if chains is None:
        room = _ACCELERATOR_VALUES >> (Elements.of(position).size - 1).bit_length()
        return running or max(_FEWEST_CHAINS, 0 if on_cpu() else min(_MOST_CHAINS, room))
    count = as_count("chains", chains)
    if running and count != running:
        raise ValueError(f"`chains` must be {running}, as in the run that goes on; got {chains}.")
    return count


def check_memory(sizes: Sizes, record: Tree, mesh: Mesh | None) -> None:
    """Refuse a run whose draws, each shaped like `record`, cannot be held."""
    each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(record))
    size, room = sizes.store * sizes.chains * sizes.draws * each, _capacity(mesh)
    if room is not None and _COPIES * size > room:
        raise ValueError(
            f"{sizes.chains:,} chains × {sizes.draws:,} `draws` would store {size / 1e9:,.1f} GB "
            f"and need twice that, but there is {room / 1e9:,.1f} GB of memory. Store fewer "
            "`draws` with a larger `thin`, store less of each with `keep`, or pass `store=False` "
            "for a running mean."
        )


def _capacity(mesh: Mesh | None) -> int | None:
    """The bytes of memory behind the devices, if the system tells."""
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    devices = [device] if mesh is None else list(mesh.devices.flat)
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * len(devices)
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * len({d.process_index for d in devices}) if limits else None
