"""Any scalar law, confined to an interval."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import NOT_NAN, as_array, broadcast_shapes, concrete, nan_if_invalid
from jaxmc._core.types import Numbers, Shape, default_int
from jaxmc._tracing.compiling import compiled, compiled_unoptimized, is_traced
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_by_inversion, unchecked_draw_at
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions.combined._mixture import Mixture, weighted
from jaxmc.distributions.combined._parts import Composite, as_scalar_law, entropy_unless_mixed
from jaxmc.distributions.combined._window import Window, open_window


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
        least, greatest = self._as_end("low", low), self._as_end("high", high)
        broadcast_shapes(base=self.base.batch_shape, low=least.shape, high=greatest.shape)
        self.low, self.high = jnp.asarray(least), jnp.asarray(greatest)
        start, stop = concrete(least), concrete(greatest)
        if start is None or stop is None:
            return
        if not (start <= stop if self.base._has_atoms else start < stop).all():
            raise ValueError(f"`low` must be below `high`; got {start} and {stop}.")
        if not is_traced(self) and not np.all(_is_valid(self)):
            raise ValueError(
                f"`low` and `high` must enclose some probability of {self.base!r}; got {start} "
                f"and {stop}. If they do, it is too little for {self._dtype} to resolve: widen "
                "them, or set `jax_enable_x64`."
            )

    def _as_end(self, name: str, value: Numbers) -> Any:
        array = as_array(name, value)
        if self.base._is_integer and array.dtype.kind == "i":  # a float would round a large count
            limits = np.iinfo(default_int())
            return array.clip(limits.min, limits.max).astype(limits.dtype)
        with np.errstate(over="ignore"):
            array = array.astype(self._dtype)
        NOT_NAN.check(name, array)
        return array

    @property
    def _kinds(self) -> tuple[Distribution]:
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
        return _distribute(self)[0] if isinstance(self.base, Mixture) else None

    @property
    def _log_mass(self) -> Array:
        view = self._view
        return view.log_mass if isinstance(view, Window) else _distribute(self)[1]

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
        (least, greatest), low, high = self.base.support, self.low, self.high
        if self._is_integer:
            low, high = jnp.ceil(low), jnp.floor(high)
        return jnp.where(low <= least, least, low), jnp.where(high >= greatest, greatest, high)

    def _as_value(self, x: Numbers) -> Array:
        return self.base._as_value(x)

    def _is_atom(self, x: Array) -> Array:
        return self.base._is_atom(x) & (x >= self.low) & (x <= self.high)

    def _nearest_atom(self, x: Array) -> Array:
        return self.base._nearest_atom(x)

    def _score(self, x: Array) -> Array | None:
        mixture = self._mixture
        return mixture._score(x) if mixture else super()._score(x)

    def _draw(self, bits: Bits) -> Array:
        mixture = self._mixture
        return unchecked_draw_at(mixture, bits) if mixture else draw_by_inversion(self, bits)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        mixture = self._mixture
        return (
            mixture.from_uniforms(lower, upper) if mixture else super().from_uniforms(lower, upper)
        )

    @unguarded
    def log_density(self, x: Array) -> Array:
        return self._view.log_density(x)

    @unguarded
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._view.log_tails(x)

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower, upper)
        return self._view._quantile_of_logs(log_lower(u), log_lower(u.mirrored()))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return self._view._quantile_of_logs(log_lower, log_upper)

    def _entropy(self) -> Array:
        return entropy_unless_mixed(self)

    def moments(self) -> tuple[Array, Array]:
        view = self._view
        return view.moments(self) if isinstance(view, Window) else view.moments()


@compiled_unoptimized
def _is_valid(law: Distribution) -> Array:
    return is_valid(law)


@compiled
def _distribute(law: Truncated) -> tuple[Mixture, Array]:
    """The mixture of the truncated components, and the log of the mass between the limits."""
    base = law.base
    assert isinstance(base, Mixture)

    def truncate(component: Any, low: Array, high: Array) -> tuple[Truncated, Array, Array]:
        # A component with no mass here is left whole, so that it stays valid.
        trial = lax.stop_gradient(with_fields(law, base=component, low=low, high=high))
        kept = is_valid(trial)
        widest = np.iinfo(low.dtype).min if low.dtype.kind == "i" else -np.inf
        low = jnp.where(kept, low, widest)
        widest = np.iinfo(high.dtype).max if high.dtype.kind == "i" else np.inf
        part = with_fields(law, base=component, low=low, high=jnp.where(kept, high, widest))
        return part, jnp.where(kept, part._log_mass, -np.inf), trial._log_mass

    parts: Any
    if isinstance(base.components, tuple):
        parts, *masses = zip(
            *(truncate(c, law.low, law.high) for c in base.components), strict=True
        )
        log_mass, rough = (jnp.stack(jnp.broadcast_arrays(*m), -1) for m in masses)
    else:
        parts, log_mass, rough = truncate(base.components, law.low[..., None], law.high[..., None])
    shift, weights = weighted(base._shares, log_mass)
    total = shift + jnp.log(weights.sum(-1))
    lost = (log_mass == -np.inf) & (rough + jnp.log(base._shares) > total[..., None] - 16)
    return with_fields(
        base,
        weights=nan_if_invalid(weights, ~lost & (total > -np.inf)[..., None]),
        components=parts,
    ), total
