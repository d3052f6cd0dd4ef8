"""A hat over a density, as the law that accept-reject proposes from. `_envelope.py` builds it.

It is a row of arcs with equal areas, so the leading digits of a uniform name an arc with no search.
The rest of the uniform is inverted within the arc, in closed form.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion
from jaxmc._backend.lookups import take
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Numbers
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._draws import draw_by_inversion
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._quadrature import moments_by_quadrature
from jaxmc.distributions.tabulated._numerical import Numerical, TableVerdict, each_law

ARCS = 1024  # a choice, with which under 1% of proposals fall between the squeeze and the hat


def is_upper_arc(arc: Any) -> Any:
    return arc >= ARCS // 2


class Arcs(NamedTuple):
    """Densities proportional to 1 / (1 + (1 - bend) y)², where y = (offset - inner) / scale.

    Each starts at its inner edge, which is the one towards the middle of the row, so the outermost
    two may be infinitely long. Offsets are from the mode, which keeps the edges finer than the
    floats are there.
    """

    edges: Array
    scale: Array  # negative in the lower half
    bend: Array  # `scale` over the distance to the outer edge

    def inner_edge(self, arc: Array) -> Array:
        return take(self.edges, jnp.where(is_upper_arc(arc), arc, arc + 1))

    def offset(self, arc: Array, beyond: Array) -> Array:
        """The point that leaves this share of an arc's area `beyond` it."""
        within = 1 - beyond
        y = within / (beyond + take(self.bend, arc) * within)
        return self.inner_edge(arc) + take(self.scale, arc) * y

    def share_beyond(self, arc: Array, y: Array) -> Array:
        """The inverse of `offset`, from the point's y."""
        bend = take(self.bend, arc)
        return jnp.clip((1 - bend * y) / (1 + (1 - bend) * y), 0, 1)

    def locate(self, offset: Array) -> tuple[Array, Array]:
        """The arc of each point, and its y."""
        arc = jnp.searchsorted(self.edges[1:-1], offset, side="right").astype(np.int32)
        return arc, (offset - self.inner_edge(arc)) / take(self.scale, arc)

    def log_density(self, arc: Array, y: Array) -> Array:
        """That of the law in which all arcs are equally likely."""
        log_denominator = jnp.log1p((1 - take(self.bend, arc)) * y)
        return -2 * log_denominator - jnp.log(ARCS * jnp.abs(take(self.scale, arc)))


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
        *,
        low: Array,
        high: Array,
        mode: Array,
        arcs: Arcs,
        log_shares: Array,
        log_bound: Array,
        verdict: TableVerdict,
    ) -> None:
        self.low = low
        self.high = high
        self._mode = mode
        self._arcs = arcs
        self._log_shares = log_shares
        self._set_verdict(log_bound, verdict)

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
        return self._log_squeeze(self._as_value(x))

    @unguarded
    @each_law
    def log_density(self, x: Array) -> Array:
        value = self._arcs.log_density(*self._locate(x))
        return nan_if_invalid(jnp.where(self._contains(x), value, -np.inf), ~jnp.isnan(x))

    @unguarded
    @each_law
    def quantile(self, lower: Array, upper: Array) -> Array:
        x, _ = self._invert(Uniforms(lower=lower, upper=upper).signed().astype(self._dtype))
        return jnp.where(lower <= 0, self.low, jnp.where(upper <= 0, self.high, x))

    @each_law
    def moments(self) -> tuple[Array, Array]:
        return moments_by_quadrature(self)

    @each_law
    def _tails(self, x: Array) -> tuple[Array, Array]:
        arc, y = self._locate(x)
        arcs_beyond = jnp.where(is_upper_arc(arc), ARCS - 1 - arc, arc)
        tail = (arcs_beyond + self._arcs.share_beyond(arc, y)) / ARCS
        inside = self._contains(x)
        tail = jnp.where(inside, tail, 0)
        is_upper = jnp.where(inside, is_upper_arc(arc), x > self._mode)
        return jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail)

    def _draw(self, bits: Bits) -> Array:
        if self.batch_shape:
            return draw_by_inversion(self, bits)
        x, _ = self._draw_with_squeeze(bits)
        return x

    def _draw_with_squeeze(self, bits: Bits) -> tuple[Array, Array]:
        """Draws, and `log_squeeze - log_prob` at each, which takes no search."""
        # Written out, since the cipher would not be vectorised beside a look-up in a table.
        signed_tail = fusion.materialize(lambda: bits.uniforms(self._dtype).signed())
        x, arc = self._invert(signed_tail)
        return x, self.log_bound + take(self._log_shares, arc)

    @compiled
    @each_law
    def _log_squeeze(self, x: Array) -> Array:
        arc, _ = self._locate(x)
        return self.log_bound + take(self._log_shares, arc) + self.log_density(x)

    def _invert(self, signed_tail: Array) -> tuple[Array, Array]:
        """The quantile of a tail probability that is negative in the upper tail, and its arc."""
        depth = jnp.abs(signed_tail) * ARCS
        arcs_beyond = jnp.minimum(depth.astype(np.int32), ARCS // 2 - 1)
        arc = jnp.where(signed_tail < 0, ARCS - 1 - arcs_beyond, arcs_beyond)
        x = self._mode + self._arcs.offset(arc, depth - arcs_beyond)
        return jnp.clip(x, self.low, self.high), arc

    def _contains(self, x: Array) -> Array:
        return (x >= self.low) & (x <= self.high) & jnp.isfinite(x)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        """The arc and the y of each point. One off the support is taken to be the mode."""
        offset = jnp.where(self._contains(x), x - self._mode, 0)
        return self._arcs.locate(offset.astype(self._dtype))
