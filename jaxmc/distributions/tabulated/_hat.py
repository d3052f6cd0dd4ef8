"""A hat over a density, as the law that accept-reject proposes from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.status import Check
from jaxmc._core.types import Numbers
from jaxmc._numerics.wide import take
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import draw_by_inversion
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._numerical import Numerical, each_law

ARCS = 1024
IS_UPPER = np.arange(ARCS) >= ARCS // 2


class Arcs(NamedTuple):
    """Densities proportional to 1 / (1 + (1 - bend) y)², where y = (offset - inner) / scale.

    Each starts at its inner edge, which is the one towards the middle of the row, so the outermost
    two may be infinitely long. Offsets are from the mode, which keeps the edges finer than the
    floats are there.
    """

    edges: Array
    scale: Array  # negative in the lower half
    bend: Array  # `scale` over the distance to the outer edge

    def inner(self, arc: Array) -> Array:
        return take(self.edges, arc + (arc < ARCS // 2))

    def offset(self, arc: Array, beyond: Array) -> Array:
        """The point that leaves this share of an arc's area `beyond` it."""
        within = 1 - beyond
        y = within / (beyond + take(self.bend, arc) * within)
        return self.inner(arc) + take(self.scale, arc) * y

    def place(self, offset: Array) -> tuple[Array, Array]:
        """The arc of each point, and its y."""
        arc = jnp.searchsorted(self.edges[1:-1], offset, side="right").astype(np.int32)
        return arc, (offset - self.inner(arc)) / take(self.scale, arc)

    @unguarded
    def log_density(self, arc: Array, y: Array) -> Array:
        """That of the law in which all arcs are equally likely."""
        fall = jnp.log1p((1 - take(self.bend, arc)) * y)
        return -2 * fall - jnp.log(ARCS * jnp.abs(take(self.scale, arc)))


class Hat(Numerical):
    """A law that covers a density closely. `mc.find_envelope` builds it.

    Attributes:
        log_bound: the log of the hat's area. The hat itself is `log_bound + log_prob(x)`.
        ok: whether the search found nothing wrong.
        warnings: what it found, and what to do.
    """

    _mode: Array
    _arcs: Arcs
    _log_shares: Array  # of the hat's height that the squeeze has, in each arc

    def __init__(
        self,
        support: tuple[Array, Array],
        mode: Array,
        arcs: Arcs,
        log_shares: Array,
        log_bound: Array,
        refusals: tuple[Check, ...],
        *checks: Check,
    ) -> None:
        self.low, self.high = support
        self._mode, self._arcs, self._log_shares = mode, arcs, log_shares
        self._conclude(log_bound, jnp.asarray(4 * np.finfo(mode.dtype).eps), refusals, *checks)

    @property
    def log_bound(self) -> Array:
        """An upper bound on `log_density(x) - log_prob(x)`, for `rejection_sample`."""
        return self.log_normalizer

    def log_squeeze(self, x: Numbers, *args: Any) -> Array:
        """A lower bound on the log density, with the same constant.

        Args:
            x: the points at which to evaluate it.
            *args: ignored. `rejection_sample` passes those of the density to its squeeze too.

        Returns:
            The bound at each point, which is -inf in the two outermost arcs of an infinite support.

        >>> hat = mc.find_envelope(lambda x: -x**2 / 2)
        >>> print(-0.51 < hat.log_squeeze(1.0) < -0.5)
        True
        """
        return _log_squeeze(self, self._as_value(x))

    def _draw_squeezed(self, bits: Bits) -> tuple[Array, Array]:
        """Draws, and `log_squeeze - log_prob` at each, which takes no search."""
        tail = fusion.materialize(lambda: bits.uniforms(self._dtype).signed())
        x, arc = self._at(tail)
        return x, self.log_bound + take(self._log_shares, arc)

    def _draw(self, bits: Bits) -> Array:
        return draw_by_inversion(self, bits) if self.batch_shape else self._draw_squeezed(bits)[0]

    def _at(self, tail: Array) -> tuple[Array, Array]:
        """The quantile of a signed tail probability, and its arc."""
        depth = jnp.abs(tail) * ARCS
        steps = jnp.minimum(depth.astype(np.int32), ARCS // 2 - 1)
        arc = jnp.where(tail < 0, ARCS - 1 - steps, steps)
        x = self._mode + self._arcs.offset(arc, depth - steps)
        return jnp.clip(x, self.low, self.high), arc

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        x = self._at(Uniforms(lower, upper).signed().astype(self._dtype))[0]
        return jnp.where(lower <= 0, self.low, jnp.where(upper <= 0, self.high, x))

    def _place(self, x: Array) -> tuple[Array, Array, Array]:
        """The arc and the y of each point, and whether it is in the support."""
        inside = (x >= self.low) & (x <= self.high) & jnp.isfinite(x)
        return *self._arcs.place(jnp.where(inside, x - self._mode, 0).astype(self._dtype)), inside

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        arc, y, inside = self._place(x)
        return nan_if_invalid(jnp.where(inside, self._arcs.log_density(arc, y), -np.inf), x == x)

    @each_law
    def _squeeze(self, x: Array) -> Array:
        log_share = take(self._log_shares, self._place(x)[0])
        return self.log_bound + log_share + self.log_density(x)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        arc, y, inside = self._place(x)
        bend, is_upper = take(self._arcs.bend, arc), arc >= ARCS // 2
        beyond = jnp.clip((1 - bend * y) / (1 + (1 - bend) * y), 0, 1)
        tail = (jnp.where(is_upper, ARCS - 1 - arc, arc) + beyond) / ARCS
        tail, is_upper = jnp.where(inside, tail, 0), jnp.where(inside, is_upper, x > self._mode)
        return jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)

    moments = each_law(Distribution.moments)


@compiled
def _log_squeeze(hat: Hat, x: Array) -> Array:
    return hat._squeeze(x)
