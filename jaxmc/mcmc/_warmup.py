"""The schedule of warm-up, and sums over all the chains that learn in it together."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core import loops
from jaxmc._core.types import Tree
from jaxmc._run.job import Devices

# Short windows carry the chains in, long ones measure the law, and the rest settles step sizes.
_WINDOW_ENDS = (0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3, 0.45, 0.75)


class Warmup(NamedTuple):
    """One `step` of a run whose first `length` steps are warm-up.

    `real` marks this device's lanes that are chains, and not padding.
    """

    step: Array
    length: Array
    real: Array
    chains: int
    devices: Devices

    @property
    def progress(self) -> Array:
        """The share of warm-up that is done: 1 or more once it is over."""
        return self.step / self.length

    @property
    def ends_window(self) -> Array:
        return self.reaches(_WINDOW_ENDS)

    def reaches(self, shares: tuple[float, ...]) -> Array:
        """Whether this step completes one of these shares of warm-up."""
        return jnp.any(self.step == (np.array(shares, np.float32) * self.length).astype(np.int32))

    def sum(self, x: Array) -> Array:
        """The sum over all chains, on every device."""
        return self.devices.sum(jnp.where(self.real, x, 0).sum(-1))

    def mean(self, x: Array) -> Array:
        return self.sum(x) / self.chains


def learn(
    warmup: Warmup | None, tuning: Tree, update: Callable[[Warmup], Tree], *, unless: Any = False
) -> Tree:
    """`update(warmup)` during warm-up, and `tuning` as it stands afterwards."""
    if warmup is None:
        return tuning

    def updated() -> Tree:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), update(warmup), tuning)

    return loops.cond(
        (warmup.step < warmup.length) & jnp.logical_not(unless), updated, lambda: tuning
    )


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
