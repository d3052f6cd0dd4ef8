"""The box of `integrate`, as a law that covers it.

An integral is the mean of f(x) / p(x) over draws from any density p that covers the box. Each
coordinate is made from a uniform u, by a formula that depends on which of its limits are finite:

| Finite limits | x | 1 / p(x) |
|---|---|---|
| both | low + (high - low) u | high - low |
| the lower | low + u / (1 - u) | (1 + x - low)² |
| the upper | high - (1 - u) / u | (1 + high - x)² |
| neither | (2u - 1) / (4u (1 - u)) | r (1 + r), where r = √(1 + 4x²) |
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import NOT_NAN, Constraint, concrete, require
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers, Tree
from jaxmc.distributions import Distribution, unguarded


class Box(Distribution):
    """Uniform between finite limits, and with tails of order 1 / x² towards an infinite one."""

    low: Array
    high: Array
    bounded: bool  # whether the limits are known to be finite
    _static = ("bounded",)
    _constraints: ClassVar[dict[str, Constraint]] = {"low": NOT_NAN, "high": NOT_NAN}

    @allow_transfers_and_infs()
    def __init__(self, low: Numbers, high: Numbers) -> None:
        limits = self._set_parameters(low=low, high=high)
        is_ordered = _is_ordered(**limits)
        require(is_ordered, "high", limits["high"], "at least `low`, and not the same infinity")
        known = [concrete(x) for x in limits.values()]
        self.bounded = all(x is not None and np.isfinite(x).all() for x in known)

    @property
    def valid(self) -> Array:
        return _is_ordered(self.low, self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        low, high = self._finite_limits()
        # Each point is measured from the nearer limit, so that both ends are resolved.
        x = jnp.where(lower < 0.5, low + (high - low) * lower, high - (high - low) * upper)
        if not self.bounded:
            x = self._by_finite_limits(
                both=x,
                only_low=low + lower / upper,
                only_high=high - upper / lower,
                neither=(lower - upper) / (4 * lower * upper),
            )
        # An integrand may be singular at a limit, so rounding must not reach one. The point keeps
        # its derivative as it is moved inside.
        fixed, low, high = lax.stop_gradient((x, self.low, self.high))
        inside = jnp.clip(fixed, jnp.nextafter(low, high), jnp.nextafter(high, low))
        return x + (inside - fixed)

    def volume(self, x: Array) -> Array:
        """The reciprocal of the density at one point."""
        low, high = self._finite_limits()
        lengths = high - low
        if not self.bounded:
            root = jnp.hypot(1, 2 * x)
            lengths = self._by_finite_limits(
                both=lengths,
                only_low=(1 + (x - low)) ** 2,
                only_high=(1 + (high - x)) ** 2,
                neither=root * (1 + root),
            )
        return jnp.prod(jnp.broadcast_to(lengths, x.shape))

    def times_volume(self, values: Tree, x: Array) -> Tree:
        """An integrand's `values` at one point, over the density there."""
        volume = self.volume(x)

        def scale(y: Array) -> Array:
            if self.bounded:
                return y * volume
            # Far out, the volume can overflow where the integrand has already vanished.
            return y * jnp.where(jnp.isinf(volume) & (y == 0), 0, volume)

        return jax.tree.map(scale, values)

    def log_indicator(self, x: Array) -> Array:
        is_inside = jnp.all((x >= self.low) & (x <= self.high))
        return jnp.where(is_inside, 0, -jnp.inf).astype(x.dtype)

    @unguarded
    def log_density(self, x: Array) -> Array:
        return self.log_indicator(x) - jnp.log(self.volume(x))

    def _finite_limits(self) -> tuple[Array, Array]:
        """The limits with 0 for infinity, so that a formula that is not chosen gives no NaN."""
        low = jnp.where(jnp.isfinite(self.low), self.low, 0)
        high = jnp.where(jnp.isfinite(self.high), self.high, 0)
        return low, high

    def _by_finite_limits(
        self, *, both: Array, only_low: Array, only_high: Array, neither: Array
    ) -> Array:
        has_high = jnp.isfinite(self.high)
        with_low = jnp.where(has_high, both, only_low)
        without_low = jnp.where(has_high, only_high, neither)
        return jnp.where(jnp.isfinite(self.low), with_low, without_low)


def _is_ordered(low: Any, high: Any) -> Any:
    """It takes NumPy and JAX arrays alike."""
    return (low <= high) & (low < np.inf) & (high > -np.inf)
