"""The law of an invertible function of a draw."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import poison
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._from_tails import TailRule, tail_rule
from jaxmc.distributions._shapes import over_leading, saturated
from jaxmc.distributions.combined._parts import require_scalar
from jaxmc.distributions.combined._pushforward import Pushforward

_PROBES = np.array([0.001, 0.02, 0.2, 0.45, 0.55, 0.8, 0.98, 0.999])


class Transformed(Pushforward):
    """The law of `forward(X)` for X ~ `base`, with density p(inverse(y)) |det inverse'(y)|.

    The functions take one event of `base`: a number, a vector or a `Joint`'s dict. They are mapped
    over a batch, unless they only fit the whole of it, as a matrix product does. The Jacobian
    comes from autodiff, and a discrete law needs none. A monotone function of a scalar law has
    tails, quantiles and moments too.

    >>> law = mc.Transformed(mc.Normal(), jnp.exp, jnp.log)
    >>> print(f"{law.log_prob(1.0):.4f}")
    -0.9189
    """

    @property
    def _scalar_base(self) -> Distribution:
        require_scalar(self)
        return self.base

    @property
    def _direction(self) -> tuple[Array, Array, Array]:
        """Whether the function rises; whether it is monotone; and a point inside the base law."""
        return lax.stop_gradient(_direction(lax.stop_gradient(self)))

    @property
    def support(self) -> tuple[Tree, Tree]:
        if not self._scalar:
            return super().support
        rises, monotone, inner = self._direction
        ends = jnp.stack([jnp.broadcast_to(x, inner.shape) for x in self.base.support])
        near = jnp.clip(ends.astype(self._dtype), -1e18, 1e18)
        if self.base._integer:
            near = saturated(near)
            # Far out, arithmetic on integers may overflow, so an infinite end stays infinite.
            near = jnp.where(jnp.isinf(ends), inner, near)
            far = jnp.where(rises, ends, -ends)
            value = jnp.where(jnp.isinf(ends), far, self._forward(near).astype(self._dtype))
        else:
            exact = self._forward(ends.astype(inner.dtype))
            value = jnp.where(jnp.isnan(exact), self._forward(near), exact)
        value = lax.stop_gradient(value)
        moving = self._forward(jnp.where(jnp.isinf(value), inner, near)).astype(value.dtype)
        value += jnp.where(jnp.isinf(value), 0, moving - lax.stop_gradient(moving))
        least, greatest = jnp.where(rises, value, value[::-1])
        return jnp.where(monotone, least, -np.inf), jnp.where(monotone, greatest, np.inf)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        base, (rises, monotone, inner) = self._scalar_base, self._direction
        least, greatest = lax.stop_gradient(self.support)
        before, after = y < least if self.discrete else y <= least, y >= greatest
        inside = jnp.where(before | after, lax.stop_gradient(self._forward(inner)), y)
        x = over_leading(self.inverse, inside.shape, inside)
        if base._integer:  # falling, P(Y ≤ y) is P(X > x - 1) at an atom
            atom = over_leading(self._reaches, inside.shape, inside)
            x = jnp.where(atom, jnp.round(x) - jnp.where(rises, 0, 1), x)
        elif self.discrete:
            monotone &= rises
        lower, upper = base._log_tails(base._as_value(x))
        lower, upper = jnp.where(rises, lower, upper), jnp.where(rises, upper, lower)
        lower = jnp.where(before, -np.inf, jnp.where(after, 0, lower))
        upper = jnp.where(before, 0, jnp.where(after, -np.inf, upper))
        return poison((lower, upper), monotone)

    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._through(self._scalar_base._quantile, Uniforms(lower, upper), 0)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        base = self._scalar_base
        logs = Uniforms(log_lower, log_upper)
        return self._through(lambda logs: base._quantile_from_logs(*logs), logs, -np.inf)

    def _through(self, quantile: Callable[[Uniforms], Array], u: Uniforms, nothing: float) -> Array:
        rises, monotone, inner = self._direction
        x = quantile(Uniforms(jnp.where(rises, *u), jnp.where(rises, *u.mirrored())))
        at_low, at_high = u.lower == nothing, u.upper == nothing
        y = self._forward(jnp.where(at_low | at_high, inner, x))
        least, greatest = (saturated(x) if self._integer else x for x in self.support)
        return poison(jnp.where(at_low, least, jnp.where(at_high, greatest, y)), monotone)

    def _tail_rule(self) -> TailRule:
        """The cells of a discrete base law, carried over."""
        rule, (rises, monotone, inner) = tail_rule(self._scalar_base), self._direction

        def carried(x: Array) -> Array:
            x = jnp.round(x).astype(inner.dtype) if self.base._integer else x
            return poison(self._forward(x).astype(self._dtype), monotone)

        def ordered(rising: Array, falling: Array) -> Array:
            return jnp.where(rises, rising, falling[::-1])

        start, stop = carried(rule.x - rule.width / 2), carried(rule.x + rule.width / 2)
        return TailRule(
            carried(rule.centre),
            ordered(start / 2 + stop / 2, start / 2 + stop / 2),
            ordered(stop - start, start - stop),
            ordered(rule.log_lower, rule.log_upper),
            ordered(rule.log_upper, rule.log_lower),
            ordered(rule.unbounded, rule.unbounded),
        )


@compiled
def _direction(law: Transformed) -> tuple[Array, Array, Array]:
    base = law._scalar_base
    p = _PROBES.astype(law._dtype).reshape((-1,) + (1,) * len(law.batch_shape))
    x = base._quantile(Uniforms(jnp.asarray(p), jnp.asarray(1 - p)))
    inner = x[len(x) // 2]
    if base._integer:  # all the probes may be one value
        x = jnp.concatenate(
            [x[:1] - (x[:1] > base.support[0]), x, x[-1:] + (x[-1:] < base.support[1])]
        )
    y = law._forward(x)
    rises, falls = (y[1:] >= y[:-1]).all(0), (y[1:] <= y[:-1]).all(0)
    return rises, rises | falls, inner
