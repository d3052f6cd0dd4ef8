"""The schedule of warm-up, and sums over all the chains that learn in it together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.types import Tree
from jaxmc._run.devices import Devices


class Warmup(NamedTuple):
    """Where a step lies in warm-up. `Warmup()` is that of a step which learns nothing.

    Attributes:
        step: the number of this step, from 0.
        length: the number of steps of warm-up. It is None if this program takes none of them, and
            then no adapter is traced at all.
        is_real: marks this device's chains that are not padding.
        chains: the number of real chains on all devices.
        devices: those that share the run.
    """

    step: Any = 0
    length: Array | None = None
    is_real: Any = True
    chains: int = 1
    devices: Devices = Devices()

    @property
    def is_compiled_out(self) -> bool:
        """Whether the program that is being traced takes no step of warm-up at all.

        Otherwise one program may serve both warm-up and the steps after it. For those, `learn`
        and `reaches` do nothing.
        """
        return self.length is None

    @property
    def progress(self) -> Any:
        """The share of warm-up that is done: 1 or more once it is over."""
        if self.length is None:
            return 1.0
        return self.step / self.length

    def reaches(self, shares: tuple[float, ...]) -> Any:
        """Whether this step completes one of these shares of warm-up."""
        if self.length is None:
            return False
        steps = (np.array(shares, np.float32) * self.length).astype(np.int32)
        return jnp.any(self.step == steps)

    def sum(self, x: Array) -> Array:
        """The sum over all chains, on every device."""
        return self.devices.sum(jnp.where(self.is_real, x, 0).sum(-1))

    def mean(self, x: Array) -> Array:
        """The mean over all chains, on every device."""
        return self.sum(x) / self.chains

    def max(self, x: Array) -> Array:
        """The greatest finite value of all chains, on every device."""
        on_this_device = jnp.where(self.is_real & jnp.isfinite(x), x, -jnp.inf).max()
        return self.devices.gather(on_this_device).max()

    def learn(self, tuning: Tree, update: Callable[[], Tree], *, unless: Any = False) -> Tree:
        """`update()` during warm-up, and `tuning` as it stands afterwards."""
        if self.length is None:
            return tuning

        def update_in_same_types() -> Tree:
            return jax.tree.map(lambda new, old: jnp.astype(new, old.dtype), update(), tuning)

        is_due = (self.step < self.length) & jnp.logical_not(unless)
        return loops.cond(is_due, update_in_same_types, lambda: tuning)
