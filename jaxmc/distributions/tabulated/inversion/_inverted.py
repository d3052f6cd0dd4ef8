"""The law that draws from a table of quantiles."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.compaction import repair
from jaxmc._backend.hardware import hardware
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions._draws import draw_by_inversion
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._curve import Curve
from jaxmc.distributions.tabulated._numerical import Numerical, each_law
from jaxmc.distributions.tabulated.inversion._knots import Knots
from jaxmc.distributions.tabulated.inversion._shortcut import Shortcut
from jaxmc.distributions.tabulated.inversion._table import QuantileTable
from jaxmc.distributions.tabulated.inversion._tabulate import Tabulation

BitsOrUniforms = TypeVar("BitsOrUniforms", Bits, Uniforms)


class Inverted(Numerical):
    """A continuous law with tabulated quantiles. See `from_density`."""

    _curve: Curve  # the log density, less its constant
    _table: QuantileTable
    _shortcut: Shortcut
    _reach: Array  # the least and the greatest draw

    def __init__(self, curve: Curve, knots: Knots, tabulation: Tabulation) -> None:
        self.low = knots.low
        self.high = knots.high
        self._curve = curve
        self._table = tabulation.table

        table = lax.stop_gradient(tabulation.table)
        self._shortcut, added_error = Shortcut.fit(table.quantile, knots.low.dtype)
        ends = jnp.stack([table.start, table.start + table.width])
        is_drawn = table.cells.mass > 0
        least = ends.min(where=is_drawn, initial=knots.high)
        greatest = ends.max(where=is_drawn, initial=knots.low)
        self._reach = jnp.stack([least, greatest])
        self._set_verdict(tabulation.log_normalizer, tabulation.verdict.plus_error(added_error))

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        inside = (x >= self.low) & (x <= self.high) & jnp.isfinite(x)
        near_median = lax.stop_gradient(self._table.start[self._table.cells.tail.argmax()])
        value = self._curve.differentiable_where(inside, x, typical=near_median)
        value -= self.log_normalizer
        # NaN here is the formula's overflow, or a single point: more would have been refused.
        value = jnp.where(inside & ~jnp.isnan(value), value, -np.inf)
        return nan_if_invalid(value, ~jnp.isnan(x))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        # The table stops short of an infinite end, so the ends themselves are not looked up.
        at_end = (lower <= 0) | (upper <= 0)
        u = Uniforms(
            lower=jnp.where(at_end, 0.5, lower).astype(self._dtype),
            upper=jnp.where(at_end, 0.5, upper).astype(self._dtype),
        )
        x = self._look_up(u, to_uniforms=lambda u: u)
        return jnp.where(lower <= 0, self.low, jnp.where(upper <= 0, self.high, x))

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._table.tails(x.astype(self._dtype))

    @each_law
    def moments(self) -> tuple[Array, Array]:
        return self._table.cell_rule().moments(self.low, self.high)

    def _draw(self, bits: Bits) -> Array:
        if self.batch_shape:
            return draw_by_inversion(self, bits)
        # To read the bits again for the few draws that need it is cheaper than to store uniforms.
        return self._look_up(bits, to_uniforms=lambda bits: bits.uniforms(self._dtype))

    def _look_up(
        self, source: BitsOrUniforms, *, to_uniforms: Callable[[BitsOrUniforms], Uniforms]
    ) -> Array:
        """The quantiles at `to_uniforms(source)`."""

        def by_search(source: BitsOrUniforms, table: QuantileTable = self._table) -> Array:
            return table.quantile(to_uniforms(source))

        if hardware().waits_for_host:  # where to find the draws that need a search costs more
            return by_search(source)

        law = lax.stop_gradient(self)
        fixed_source = lax.stop_gradient(source)
        # Each stage is written out, since a kernel that looks up a table is not vectorised.
        address = fusion.materialize(lambda: law._shortcut.address(to_uniforms(fixed_source)))
        x = fusion.materialize(lambda: law._by_shortcut(address))
        x = repair(x, x == np.inf, lambda some: by_search(some, law._table), fixed_source)
        return with_derivatives(x, by_search(source))

    def _by_shortcut(self, address: Array) -> Array:
        """The quantiles, or +inf where the shortcut has none."""
        x = self._shortcut.quantile(address)
        least, greatest = self._reach
        return jnp.where(x < np.inf, jnp.clip(x, least, greatest), np.inf)
