"""Tuning a positive setting, such as a step size, until a noisy error averages zero.

Each update adds a multiple of the error to the setting's logarithm (Robbins and Monro, "A
stochastic approximation method", 1951). The gain falls only when the error changes sign (Kesten,
"Accelerated stochastic approximation", 1958), so a setting that starts many decades off arrives
quickly.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_FIRST_GAIN = 2  # a choice: the largest error then changes the setting by a factor of e²
_GAIN_DECAY = 0.75  # the middle of (0.5, 1], the powers for which the iteration converges
# Well inside the range of float32, so that the setting never sticks at 0 or at inf.
_SMALLEST = 1e-30
_LARGEST = 1e30


class RobbinsMonro(NamedTuple):
    """The setting's `value`, the last `error`, and how often the error has changed sign."""

    value: Array
    error: Array
    sign_changes: Array

    @classmethod
    def init(cls, value: ArrayLike, dtype: DTypeLike) -> Self:
        value = jnp.asarray(value, dtype)
        return cls(value=value, error=jnp.zeros_like(value), sign_changes=jnp.zeros_like(value))

    def update(self, error: Array, *, least: float = _SMALLEST, most: float = _LARGEST) -> Self:
        """A positive `error` raises the value. It should lie in about [-1, 1]."""
        dtype = self.value.dtype
        has_changed_sign = error * self.error < 0
        sign_changes = self.sign_changes + has_changed_sign.astype(dtype)
        log_change = _FIRST_GAIN * error * (1 + sign_changes) ** -_GAIN_DECAY
        value = jnp.clip(self.value * jnp.exp(log_change), least, most)
        return self._replace(
            value=value.astype(dtype), error=error.astype(dtype), sign_changes=sign_changes
        )
