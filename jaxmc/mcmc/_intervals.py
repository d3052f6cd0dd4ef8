"""An entry between limits, and the change of variable that removes them.

With one limit, kernels see the log of the distance from it. With two, they see a logit. The log
Jacobian is added to the log density, so that the user's values keep their law.

If the limits lie far on either side of 0, a logit near its middle would resolve the values only as
finely as floats near the limits do. So such an interval is *anchored*: its coordinate is shifted
to vanish at 0, and a second formula is used there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import concrete
from jaxmc._core.pytree import Pytree
from jaxmc.mcmc._structures import spike_score

_NEAR_ANCHOR = 0.5  # a choice: beyond it, the usual formula loses only a bit or two


class _Anchor(NamedTuple):
    """Which elements are anchored, their coordinate's shift, and their limits' distances from 0."""

    applies: Any
    shift: Any
    below: Any
    above: Any


class Interval(Pytree):
    """The limits of one entry.

    Attributes:
        low, high: broadcast against the entry, and may be infinite.
        is_transformed: whether kernels see an unconstrained coordinate in the entry's place.
        sides: whether each of the two limits is finite, or None if that varies or is traced.
        anchored: whether some element may have 0 between its limits.
    """

    low: Array
    high: Array
    is_transformed: bool
    sides: tuple[bool | None, bool | None]
    anchored: bool
    _static = ("is_transformed", "sides", "anchored")

    def __init__(self, low: Any, high: Any, *, is_transformed: bool) -> None:
        self.low = low
        self.high = high
        self.is_transformed = is_transformed
        self.sides = (_known_finite(low), _known_finite(high))
        holds_zero = concrete((low < 0) & (high > 0))
        self.anchored = is_transformed and (holds_zero is None or bool(holds_zero.any()))

    @property
    def expected(self) -> str:
        return f"between {self.low} and {self.high}"

    def holds(self, x: Any) -> Any:
        if self.is_transformed:
            return (x > self.low) & (x < self.high)
        return (x >= self.low) & (x <= self.high)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The user's value for a kernel's `z`, and the log Jacobian (-inf outside the limits)."""
        if not self.is_transformed:
            return z, jnp.where(self.holds(z), 0, -jnp.inf).sum()
        low, high = self._finite_limits()
        anchor = self._anchor()
        w = z + anchor.shift

        # Elements that do not use it get exp(0), since an overflow would spoil their gradient.
        distance = jnp.exp(self._by_case(both=0, low_only=w, high_only=w, neither=0))
        # Measured from the nearer limit, so that both ends keep their precision.
        gap = (high - low) * jax.nn.sigmoid(jnp.where(w < 0, w, -w))
        between = jnp.where(w < 0, low + gap, high - gap)
        x = self._by_case(
            both=between, low_only=low + distance, high_only=high - distance, neither=z
        )
        log_slope = jnp.log(high - low) + jax.nn.log_sigmoid(w) + jax.nn.log_sigmoid(-w)
        if self.anchored:
            x = self._refine_near_zero(x, z, anchor)
        return x, jnp.sum(self._by_case(both=log_slope, low_only=w, high_only=w, neither=0))

    def unconstrain(self, x: Array) -> Array:
        """The kernel's coordinate for the user's `x`."""
        if not self.is_transformed:
            return x
        low, high = self._finite_limits()
        log_from_low = jnp.log(x - low)
        log_from_high = jnp.log(high - x)
        if self.anchored:
            # The same logs less their values at 0, without the cancellation.
            anchor = self._anchor()
            log_from_low = jnp.where(anchor.applies, jnp.log1p(x / anchor.below), log_from_low)
            log_from_high = jnp.where(anchor.applies, jnp.log1p(-x / anchor.above), log_from_high)
        return self._coordinate(log_from_low, log_from_high, neither=x)

    def spike_score(self, x: Array) -> Array | None:
        """Each element's `spike_score` at the limits."""
        if not self.is_transformed:
            return None
        return spike_score(x, self.low) + spike_score(x, self.high)

    def _refine_near_zero(self, x: Array, z: Array, anchor: _Anchor) -> Array:
        """The same values as a multiple of expm1(z), which keeps the relative precision of `z`."""
        is_near = anchor.applies & (abs(z) < _NEAR_ANCHOR)
        rise = jnp.expm1(jnp.where(is_near, z, 0))
        scale = self._by_case(
            both=1 / (1 / anchor.below + (1 + rise) / anchor.above),
            low_only=anchor.below,
            high_only=-anchor.above,
            neither=0,
        )
        return jnp.where(is_near, rise * scale, x)

    def _anchor(self) -> _Anchor:
        if not self.anchored:
            return _Anchor(applies=False, shift=0, below=1, above=1)
        low, high = self._finite_limits()
        has_limit = self._by_case(both=True, low_only=True, high_only=True, neither=False)
        applies = (low < 0) & (high > 0) & has_limit
        below = jnp.where(applies, -low, 1)
        above = jnp.where(applies, high, 1)
        shift = self._coordinate(jnp.log(below), jnp.log(above), neither=0)
        return _Anchor(applies=applies, shift=shift, below=below, above=above)

    def _coordinate(self, log_from_low: Array, log_from_high: Array, *, neither: Any) -> Array:
        """The logit or the log, from the logs of a value's distances from the limits."""
        return self._by_case(
            both=log_from_low - log_from_high,
            low_only=log_from_low,
            high_only=log_from_high,
            neither=neither,
        )

    def _by_case(self, *, both: Any, low_only: Any, high_only: Any, neither: Any) -> Any:
        """For each element, the value that suits which of its limits are finite."""
        has_low, has_high = self._has_limits()
        with_low = _where(has_high, both, low_only)
        without_low = _where(has_high, high_only, neither)
        return _where(has_low, with_low, without_low)

    def _finite_limits(self) -> tuple[Array, Array]:
        """With stand-ins for infinite ones, so that the cases which are not chosen give no NaN."""
        has_low, has_high = self._has_limits()
        far = np.finfo(self.low.dtype).max / 4  # so that the width does not overflow
        return _where(has_low, self.low, -far), _where(has_high, self.high, far)

    def _has_limits(self) -> tuple[Any, Any]:
        has_low, has_high = self.sides
        return (
            jnp.isfinite(self.low) if has_low is None else has_low,
            jnp.isfinite(self.high) if has_high is None else has_high,
        )


def _where(flag: Any, yes: Any, no: Any) -> Any:
    """`jnp.where`, which leaves the other case out of the program if `flag` is a Python bool."""
    if not isinstance(flag, bool):
        return jnp.where(flag, yes, no)
    return yes if flag else no


def _known_finite(limit: Any) -> bool | None:
    """Whether all elements are finite or none is. It is None if that is mixed, or not known."""
    values = concrete(limit)
    if values is None:
        return None
    is_finite = np.isfinite(values)
    if is_finite.all():
        return True
    if not is_finite.any():
        return False
    return None
