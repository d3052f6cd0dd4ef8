"""The base of the jobs that visit every chunk of a stream."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.pytree import select
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Job, Schedule
from jaxmc.integration.stream._stream import Stream

Total = TypeVar("Total")


class ChunkJob(Job):
    """A job whose steps are numbered by the chunks of a stream.

    One call of `step` takes a stride of several chunks, which are dealt to the devices in turn.
    Each device adds up its own with `accumulate`, and the job then merges their totals. Its shared
    carry has a field `done`, which stops a run that has a tolerance.
    """

    stream: Stream

    @property
    def schedule(self) -> Schedule:
        return Schedule(steps=self.stream.chunks.length)

    def next_stop(self, index: Array) -> Array | int:
        """The number of the chunk before which a stride from `index` must end."""
        return self.stream.chunks.length

    def stride(self, index: Array, devices: Devices) -> Array | int:
        chunks = self.stream.chunks
        fixed = chunks.fixed_per_step(devices.size)
        if fixed is not None:
            return fixed * devices.size
        return jnp.minimum(self.next_stop(index) - index, chunks.per_step * devices.size)

    def is_finished(self, carry: Carry) -> Array | bool:
        if not self.stream.chunks.stops_early:
            return False  # a constant, so that XLA knows the length of the loop
        return carry.shared.done

    def accumulate(
        self, add: Callable[[Array, Total], Total], total: Total, index: Array, devices: Devices
    ) -> Total:
        """`total` after `add(chunk, total)` of this device's chunks in the stride from `index`."""
        chunks = self.stream.chunks
        first = index + devices.rank
        fixed = chunks.fixed_per_step(devices.size)

        def take(turn: Array, total: Total) -> Total:
            chunk = first + turn * devices.size
            if fixed is None:
                return add(chunk, total)
            # A fixed stride may reach past the end. Such a turn repeats the last chunk in vain.
            last = chunks.length - 1
            return select(chunk <= last, add(jnp.minimum(chunk, last), total), total)

        if fixed is not None:
            return loops.fori_loop(np.int32(0), np.int32(fixed), take, total)
        turns = (self.stride(index, devices) - devices.rank + devices.size - 1) // devices.size
        return loops.fori_loop(np.int32(0), turns, take, total)
