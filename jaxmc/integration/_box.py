"""The box of `integrate`, as a law that covers it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import NOT_NAN, Constraint, concrete, require
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers, Tree
from jaxmc.distributions import Unguarded


class Box(Unguarded):
    """Uniform between finite limits, and with tails of order 1 / x² towards an infinite one."""

    low: Array
    high: Array
    bounded: bool  # whether the limits are known to be finite
    _static = ("bounded",)
    _constraints: ClassVar[dict[str, Constraint]] = {"low": NOT_NAN, "high": NOT_NAN}

    @allow_transfers_and_infs()
    def __init__(self, low: Numbers, high: Numbers) -> None:
        limits = self._set_parameters(low=low, high=high)
        ordered = _is_ordered(**limits)
        require(ordered, "high", limits["high"], "at least `low`, and not the same infinity")
        known = [concrete(x) for x in limits.values()]
        self.bounded = all(x is not None and np.isfinite(x).all() for x in known)

    @property
    def valid(self) -> Array:
        return _is_ordered(self.low, self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _ends(self) -> tuple[Any, Any, Array, Array]:
        """Whether each limit is finite, and the limits with 0 for infinity."""
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return below, above, jnp.where(below, self.low, 0), jnp.where(above, self.high, 0)

    def quantile(self, lower: Array, upper: Array) -> Array:
        below, above, low, high = self._ends()
        x = jnp.where(lower < 0.5, low + (high - low) * lower, high - (high - low) * upper)
        if not self.bounded:
            line = (lower - upper) / (4 * lower * upper)
            x = jnp.where(
                below,
                jnp.where(above, x, low + lower / upper),
                jnp.where(above, high - upper / lower, line),
            )
        # An integrand may be singular at a limit, so rounding must not reach one.
        fixed, low, high = lax.stop_gradient((x, self.low, self.high))
        inside = jnp.clip(fixed, jnp.nextafter(low, high), jnp.nextafter(high, low))
        return x + (inside - fixed)

    def volume(self, x: Array) -> Array:
        """The reciprocal of the density at one point."""
        below, above, low, high = self._ends()
        lengths = high - low
        if not self.bounded:
            root = jnp.hypot(1, 2 * x)
            lengths = jnp.where(
                below,
                jnp.where(above, lengths, (1 + (x - low)) ** 2),
                jnp.where(above, (1 + (high - x)) ** 2, root * (1 + root)),
            )
        return jnp.prod(jnp.broadcast_to(lengths, x.shape))

    def weigh(self, values: Tree, x: Array) -> Tree:
        """An integrand's `values` at one point, times its volume."""
        volume = self.volume(x)
        if self.bounded:
            return jax.tree.map(lambda y: y * volume, values)
        # Far out, the volume can overflow where the integrand has already vanished.
        return jax.tree.map(
            lambda y: y * jnp.where(jnp.isinf(volume) & (y == 0), 0, volume), values
        )

    def log_indicator(self, x: Array) -> Array:
        return jnp.where(jnp.all((x >= self.low) & (x <= self.high)), 0, -jnp.inf).astype(x.dtype)

    def log_density(self, x: Array) -> Array:
        return self.log_indicator(x) - jnp.log(self.volume(x))


def _is_ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < np.inf) & (high > -np.inf)
