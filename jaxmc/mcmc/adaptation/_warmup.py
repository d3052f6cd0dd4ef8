"""The schedule of warm-up, and sums over all the chains that learn in it together."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.types import Tree
from jaxmc._run.devices import Devices


class Warmup(NamedTuple):
    """One `step` of a run whose first `length` steps are warm-up, if it has any.

    `real` marks this device's chains that are not padding.
    """

    step: Any = 0
    length: Array | None = None
    real: Any = True
    chains: int = 1
    devices: Devices = Devices()

    @property
    def progress(self) -> Any:
        """The share of warm-up that is done: 1 or more once it is over."""
        return 1.0 if self.length is None else self.step / self.length

    def reaches(self, shares: tuple[float, ...]) -> Any:
        """Whether this step completes one of these shares of warm-up."""
        if self.length is None:
            return False
        return jnp.any(self.step == (np.array(shares, np.float32) * self.length).astype(np.int32))

    def sum(self, x: Array) -> Array:
        """The sum over all chains, on every device."""
        return self.devices.sum(jnp.where(self.real, x, 0).sum(-1))

    def mean(self, x: Array) -> Array:
        return self.sum(x) / self.chains

    def greatest(self, x: Array) -> Array:
        """The greatest finite value of all chains."""
        return self.devices.gather(jnp.where(self.real & jnp.isfinite(x), x, -jnp.inf).max()).max()

    def deviations(self, counts: Array, x: Array, count: Array, mean: Array) -> tuple[Array, ...]:
        """Welford's update with each chain that `counts`: the new count and mean, and the
        deviations of `x` from the old mean and from the new.
        """
        before = jnp.where(counts, x - mean[..., None], 0)
        total = count + self.sum(counts)
        shift = self.sum(before) / jnp.maximum(total, 1)
        after = jnp.where(counts, before - shift[..., None], 0)
        # At first there is no old mean, and a far origin in its place would magnify rounding.
        return total, mean + shift, jnp.where(count > 0, before, after), after

    def learn(self, tuning: Tree, update: Callable[[], Tree], *, unless: Any = False) -> Tree:
        """`update()` during warm-up, and `tuning` as it stands afterwards."""
        if self.length is None:
            return tuning

        def updated() -> Tree:
            return jax.tree.map(lambda new, old: jnp.astype(new, old.dtype), update(), tuning)

        due = (self.step < self.length) & jnp.logical_not(unless)
        return loops.cond(due, updated, lambda: tuning)


class Dial(NamedTuple):
    """A positive setting, turned until an error averages zero.

    This is Robbins-Monro on its logarithm, with a gain that falls only when the error changes
    sign (Kesten, 1958), so a setting that starts many decades off arrives quickly.
    """

    value: Array
    error: Array
    crossings: Array

    @classmethod
    def at(cls, value: Any, dtype: Any) -> Self:
        value = jnp.asarray(value, dtype)
        return cls(value, jnp.zeros_like(value), jnp.zeros_like(value))

    def turned(self, error: Array, least: Any = 1e-30, most: Any = 1e30) -> Self:
        """Up for a positive `error`, which should lie in about [-1, 1]."""
        crossings = self.crossings + (error * self.error < 0)
        value = self.value * jnp.exp(2 * error * (1 + crossings) ** -0.75)
        dtype = self.value.dtype
        return type(self)(
            jnp.clip(value, least, most).astype(dtype), error.astype(dtype), crossings
        )
