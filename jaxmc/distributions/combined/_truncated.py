"""Any scalar law, confined to an interval.

The work is done by a `Window` on the base law. A mixture is the exception: it becomes a mixture of
truncated laws.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import NOT_NAN, as_array, broadcast_shapes, concrete, nan_if_invalid
from jaxmc._core.types import Numbers, Shape, default_int
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized, is_traced
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_by_inversion
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._quadrature import tail_rule
from jaxmc.distributions._quantiles import quantile_of_logs
from jaxmc.distributions.combined._mixture import Mixture, weighted_exp
from jaxmc.distributions.combined._parts import Composite, as_scalar_law, entropy_unless_mixed
from jaxmc.distributions.combined._window import Window, open_window

_NEGLIGIBLE_LOG_SHARE = -16  # a share of exp(-16) is below float32's rounding

_check_validity = compiled_unoptimized(is_valid)


class Truncated(Composite):
    """The law of X ~ `base` given that `low` ≤ X ≤ `high`.

    `base` is any scalar law, continuous or discrete. A draw is one inversion of its tails, kept
    in logs, so it costs the same however little probability lies between the limits. Draws are
    differentiable in the limits and in the parameters of a continuous `base`.

    Args:
        base: the law before it is cut.
        low: the lower limit, which may be -inf.
        high: the upper limit, which may be inf.

    >>> print(f"{mc.Truncated(mc.Normal(), 100, 101).icdf(0.5):.3f}")
    100.007
    """

    base: Distribution
    low: Array
    high: Array
    _event_ranks: ClassVar[dict[str, int]] = {"base": 0, "low": 0, "high": 0}

    def __init__(self, base: Any, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        self.base = as_scalar_law("base", base)
        low_array = self._as_limit("low", low)
        high_array = self._as_limit("high", high)
        broadcast_shapes(base=self.base.batch_shape, low=low_array.shape, high=high_array.shape)
        self.low = jnp.asarray(low_array)
        self.high = jnp.asarray(high_array)

        known_low = concrete(low_array)
        known_high = concrete(high_array)
        if known_low is not None and known_high is not None:
            self._check_limits(known_low, known_high)

    def _as_limit(self, name: str, value: Numbers) -> Any:
        array = as_array(name, value)
        if self.base._is_integer and array.dtype.kind == "i":  # a float would round a large count
            limits = np.iinfo(default_int())
            return array.clip(limits.min, limits.max).astype(limits.dtype)
        with np.errstate(over="ignore"):
            array = array.astype(self._dtype)
        NOT_NAN.check(name, array)
        return array

    def _check_limits(self, low: np.ndarray, high: np.ndarray) -> None:
        is_ordered = low <= high if self.base._has_atoms else low < high
        if not is_ordered.all():
            raise ValueError(f"`low` must be below `high`; got {low} and {high}.")
        if not is_traced(self) and not np.all(_check_validity(self)):
            raise ValueError(
                f"`low` and `high` must enclose some probability of {self.base!r}; got {low} "
                f"and {high}. If they do, it is too little for {self._dtype} to resolve: widen "
                "them, or set `jax_enable_x64`."
            )

    @property
    def _parts(self) -> tuple[Distribution]:
        return (self.base,)

    @property
    def _view(self) -> Window | Mixture:
        return self._mixture or open_window(self.base, self.low, self.high)

    @property
    def _mixture(self) -> Mixture | None:
        """A truncated mixture as a mixture of truncated laws.

        Its tails would round to a constant between modes, and pathwise derivatives through its
        quantile would miss the mass that crosses such a gap.
        """
        if not isinstance(self.base, Mixture):
            return None
        mixture, _ = _truncate_components(self)
        return mixture

    @property
    def _log_mass(self) -> Array:
        """The log of the base law's probability between the limits."""
        if not isinstance(self.base, Mixture):
            return open_window(self.base, self.low, self.high).log_mass
        _, log_mass = _truncate_components(self)
        return log_mass

    @property
    def valid(self) -> Array:
        return is_valid(self.base) & self._view.valid

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.base.batch_shape, self.low.shape, self.high.shape)

    @property
    def uniforms_shape(self) -> Shape | None:
        mixture = self._mixture
        return mixture.uniforms_shape if mixture else super().uniforms_shape

    @property
    def support(self) -> tuple[Array, Array]:
        least, greatest = self.base.support
        low = self.low
        high = self.high
        if self._is_integer:
            low = jnp.ceil(low)
            high = jnp.floor(high)
        return jnp.where(low <= least, least, low), jnp.where(high >= greatest, greatest, high)

    @unguarded
    def log_density(self, x: Array) -> Array:
        return self._view.log_density(x)

    @unguarded
    def log_tails(self, x: Array) -> Tails:
        return self._view.log_tails(x)

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower, upper)
        return self._quantile_of_logs(log_lower(u), log_lower(u.mirrored()))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        view = self._view
        if isinstance(view, Mixture):
            return quantile_of_logs(view, log_lower, log_upper)
        return view.quantile_of_logs(log_lower, log_upper)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        mixture = self._mixture
        return mixture.from_uniforms(lower, upper) if mixture else self.quantile(lower, upper)

    def _draw(self, bits: Bits) -> Array:
        mixture = self._mixture
        return mixture._draw(bits) if mixture else draw_by_inversion(self, bits)

    def moments(self) -> tuple[Array, Array]:
        view = self._view
        if isinstance(view, Mixture):
            return view.moments()
        return view.correct_moments(tail_rule(self).moments())

    def _entropy(self) -> Array:
        return entropy_unless_mixed(self)

    def _as_value(self, x: Numbers) -> Array:
        return self.base._as_value(x)

    def _is_atom(self, x: Array) -> Array:
        return self.base._is_atom(x) & (x >= self.low) & (x <= self.high)

    def _nearest_atom(self, x: Array) -> Array:
        return self.base._nearest_atom(x)

    def _score(self, x: Array) -> Array | None:
        mixture = self._mixture
        return mixture._score(x) if mixture else super()._score(x)


class _CutComponent(NamedTuple):
    law: Truncated
    log_mass: Array  # -inf where the floats cannot resolve the mass between the limits
    rough_log_mass: Array  # what they make of it, even so


@compiled
def _truncate_components(law: Truncated) -> tuple[Mixture, Array]:
    """The mixture of the truncated components, and the log of the mass between the limits."""
    base = law.base
    assert isinstance(base, Mixture)
    components: tuple[Distribution, ...] | Distribution
    if isinstance(base.components, tuple):
        cuts = [_cut(law, component, law.low, law.high) for component in base.components]
        components = tuple(cut.law for cut in cuts)
        log_masses = jnp.stack(jnp.broadcast_arrays(*(cut.log_mass for cut in cuts)), -1)
        rough = jnp.stack(jnp.broadcast_arrays(*(cut.rough_log_mass for cut in cuts)), -1)
    else:
        cut = _cut(law, base.components, law.low[..., None], law.high[..., None])
        components, log_masses, rough = cut

    log_scale, weights = weighted_exp(base._shares, log_masses)
    log_total = log_scale + jnp.log(weights.sum(-1))
    # A component whose mass is not resolved is dropped, which is right only if it is negligible.
    matters = rough + jnp.log(base._shares) > log_total[..., None] + _NEGLIGIBLE_LOG_SHARE
    is_lost = (log_masses == -np.inf) & matters
    weights = nan_if_invalid(weights, ~is_lost & (log_total > -np.inf)[..., None])
    return with_fields(base, weights=weights, components=components), log_total


def _cut(law: Truncated, component: Distribution, low: Array, high: Array) -> _CutComponent:
    """A component with no mass between the limits is left whole, so that it stays valid."""
    trial = lax.stop_gradient(with_fields(law, base=component, low=low, high=high))
    has_mass = is_valid(trial)
    least = np.iinfo(low.dtype).min if low.dtype.kind == "i" else -np.inf
    greatest = np.iinfo(high.dtype).max if high.dtype.kind == "i" else np.inf
    low = jnp.where(has_mass, low, least)
    high = jnp.where(has_mass, high, greatest)
    part = with_fields(law, base=component, low=low, high=high)
    log_mass = jnp.where(has_mass, part._log_mass, -np.inf)
    return _CutComponent(law=part, log_mass=log_mass, rough_log_mass=trial._log_mass)
