"""What the named laws on the integers share.

float32 cannot hold every count, so a count travels as a `SplitInteger`, which is exact. A quantile
is a search of the tails among the integers, which starts from a guess if the law has one.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import (
    as_array,
    as_floats,
    broadcast_shapes,
    concrete,
    nan_if_invalid,
    require,
)
from jaxmc._core.types import Numbers, default_float, default_int
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.exact import SplitInteger
from jaxmc._numerics.logs import smaller_tail
from jaxmc._numerics.roots import least_integer
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import Tails, extend_log_tails, guarded_log_tails
from jaxmc.distributions._parameters import on_device
from jaxmc.distributions._protocol import branching, unguarded
from jaxmc.distributions._quantiles import log_tail_rounding


class Discrete(Distribution):
    """A law on a range of integers. Draws and quantiles have the default integer type.

    A subclass writes `_log_mass` and `_log_tails_at` for the whole numbers of its support. Its real
    parameters have the default float type, which is as wide as the counts.
    """

    discrete = True
    _is_integer = True

    def _log_mass(self, k: SplitInteger) -> Array:
        """log P(X = k)."""
        raise NotImplementedError

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        """log P(X ≤ k) and log P(X > k), for k below the top of the support."""
        raise NotImplementedError

    def _guess_quantile(self, log_tail: Array, is_lower: Array) -> Array | None:
        """An integer near the quantile, or None to bisect the whole support."""
        return None

    @property
    def _dtype(self) -> Any:
        return default_float()

    def _set_parameters(self, **values: Numbers) -> dict[str, Any]:
        arrays = {name: as_floats(name, value, self._dtype) for name, value in values.items()}
        return super()._set_parameters(**arrays)

    def _set_integers(self, **values: Numbers) -> dict[str, Any]:
        """`_set_parameters` for whole numbers. Call it after the real parameters are set."""
        arrays = {name: as_integers(name, value) for name, value in values.items()}
        for name, array in arrays.items():
            self._constraints[name].check(name, array)
            setattr(self, name, on_device(array))
        broadcast_shapes(**{name: getattr(self, name).shape for name in self._constraints})
        return arrays

    def _as_value(self, x: Numbers) -> Array:
        return as_counts(x)

    def _margins(self, x: Array, k: SplitInteger) -> tuple[Array, Array]:
        """How far k, the floor of `x`, is above the least value, and below the greatest."""
        low, high = (SplitInteger.floor(jnp.asarray(end), self._dtype) for end in self.support)
        above_low = k.minus(low).value
        below_high = jnp.where(jnp.isposinf(x), -1, high.minus(k).value)  # not inf - inf
        return above_low, below_high

    @branching
    def log_density(self, x: Array) -> Array:
        k = SplitInteger.floor(jnp.asarray(x), self._dtype)
        # The guard compares floats, and may round an end of the support.
        above_low, below_high = self._margins(x, k)
        inside = (above_low >= 0) & (below_high >= 0) & (x == jnp.floor(x))
        return jnp.where(inside, self._log_mass(k), -jnp.inf)

    @unguarded
    @elementwise
    def log_tails(self, x: Array) -> Tails:
        k = SplitInteger.floor(jnp.asarray(x), self._dtype)
        above_low, below_high = self._margins(x, k)
        log_tails = extend_log_tails(self._log_tails_at(k), above_low < 0, below_high <= 0)
        return nan_if_invalid(log_tails, x == x)

    def _plain_tails(self, x: Array) -> Tails:
        log_lower, log_upper = guarded_log_tails(self, x)
        return _probability(log_lower, log_upper), _probability(log_upper, log_lower)

    # At a probability of 0 or 1, the search finds the last value that can occur.

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        fixed = lax.stop_gradient(self)
        return self._search(lambda k: guarded_log_tails(fixed, k), log_lower, log_upper)

    def _search(
        self, log_tails: Callable[[Array], Tails], log_lower: Array, log_upper: Array
    ) -> Array:
        """The least integer at which `log_tails` has reached the smaller of the two given."""
        target, is_lower = smaller_tail(*lax.stop_gradient((log_lower, log_upper)))
        # A tail that equals the target but for rounding counts as reaching it.
        slack = log_tail_rounding(target.astype(self._dtype))

        def has_reached(k: Array) -> Array:
            lower, upper = log_tails(k)
            # A value that cannot occur is never a quantile, even of a probability of 0.
            lower_falls_short = (lower < target - slack) | (lower == -jnp.inf)
            upper_falls_short = upper > target + slack
            return ~jnp.where(is_lower, lower_falls_short, upper_falls_short)

        low, high = self.support
        if high is math.inf:
            high = np.iinfo(default_int()).max
        low = jnp.asarray(low, default_int())
        high = jnp.asarray(high, default_int())
        return least_integer(has_reached, low, high, self._guess_quantile(target, is_lower))


def _probability(log_tail: Array, log_other: Array) -> Array:
    """A tail from the smaller of the two, so that near 1 it is rounded only once."""
    return jnp.where(log_tail < log_other, jnp.exp(log_tail), 1 - jnp.exp(log_other))


@elementwise
def entropy_term(log_p: Array) -> Array:
    """-p log p."""
    return jnp.where(log_p == -np.inf, 0, -jnp.exp(log_p) * log_p)


def as_counts(x: Numbers) -> Array:
    """Integers where they can hold `x`, since float32 cannot hold every count."""
    array = as_array("x", x)
    if isinstance(array, np.ndarray):
        is_exact = _fits_default_int(array).all()
    else:  # its values may not be known
        is_exact = np.can_cast(array.dtype, default_int())
    if is_exact:
        return array.astype(default_int())
    return as_floats("x", array, default_float())


def as_integers(name: str, value: Numbers) -> Any:
    """Default integers. A traced value that does not fit becomes the least, which none accepts."""
    array = as_array(name, value)
    dtype = default_int()
    known = concrete(array)
    if known is None:
        return jnp.where(_fits_default_int(array), array.astype(dtype), np.iinfo(dtype).min)

    expected = f"a whole number that fits in {dtype}"
    if dtype == np.int32:
        expected += " (`jax_enable_x64` allows more)"
    require(_fits_default_int(known), name, known, expected)
    return known.astype(dtype)


def _fits_default_int(x: Any) -> Any:
    """Whether each number is whole and within the default integer type."""
    limits = np.iinfo(default_int())
    if x.dtype.kind not in "biu":
        return (x == x.round()) & (abs(x) < -float(limits.min))
    # The bounds must themselves fit in the type of x.
    own = np.iinfo(np.uint8 if x.dtype == bool else x.dtype)
    return (x >= max(limits.min, own.min)) & (x <= min(limits.max, own.max))
