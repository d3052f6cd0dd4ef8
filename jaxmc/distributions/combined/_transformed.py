"""The law of an invertible function of a draw."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Tree
from jaxmc._numerics.logs import LOG_HALF, in_order
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import guarded_log_tails
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._quadrature import TailRule, tail_rule
from jaxmc.distributions._quantiles import log_tail_rounding, quantile_of_logs
from jaxmc.distributions._shapes import as_saturated_int, over_leading
from jaxmc.distributions.combined._branch import Branch, find_branch, finite_ends
from jaxmc.distributions.combined._parts import just_below, require_scalar
from jaxmc.distributions.combined._pushforward import Pushforward


class Transformed(Pushforward):
    """The law of `forward(X)` for X ~ `base`, with density p(inverse(y)) |det inverse'(y)|.

    The functions take one event of `base`: a number, a vector or a `Joint`'s dict. They are mapped
    over a batch, unless they only fit the whole of it, as a matrix product does. The Jacobian
    comes from autodiff, and a discrete law needs none. A monotone function of a scalar law has
    tails, quantiles and moments too.

    Args:
        base: the law of X.
        forward: a one-to-one function of one event.
        inverse: the function that undoes `forward`.

    >>> law = mc.Transformed(mc.Normal(), jnp.exp, jnp.log)
    >>> print(f"{law.log_prob(1.0):.4f}")
    -0.9189
    """

    @property
    def _scalar_base(self) -> Distribution:
        require_scalar(self)
        return self.base

    @property
    def _branch(self) -> Branch:
        return lax.stop_gradient(find_branch(lax.stop_gradient(self)))

    @property
    def support(self) -> tuple[Tree, Tree]:
        return self._ends(self._branch) if self._has_tails else super().support

    def _ends(self, branch: Branch) -> tuple[Array, Array]:
        rises, monotone, inner, turns, turned, value, _ = branch
        ends = jnp.where(turned, turns, finite_ends(self.base.support, inner))
        moving = self._forward(jnp.where(jnp.isinf(value), inner, ends)).astype(value.dtype)
        value += jnp.where(jnp.isinf(value), 0, moving - lax.stop_gradient(moving))
        least, greatest = jnp.where(rises, value, value[::-1])
        return jnp.where(monotone, least, -np.inf), jnp.where(monotone, greatest, np.inf)

    def _nearest_atom(self, y: Array) -> Array:
        return self._forward(self.base._nearest_atom(over_leading(self.inverse, y.shape, y)))

    @unguarded
    def log_tails(self, y: Array) -> tuple[Array, Array]:
        base, (rises, monotone, inner, _, _, images, _) = self._scalar_base, self._branch
        (least, greatest), centre = (
            in_order(rises, *images),
            lax.stop_gradient(self._forward(inner)),
        )
        # An atom is only known to within rounding.
        reach = (
            y if self._is_integer else y + 8 * np.finfo(self._dtype).eps * abs(y) * self.discrete
        )
        before = (reach < least if self.discrete else y <= least) | (y == -np.inf)
        after = (reach >= greatest) | (y == np.inf)
        inside = jnp.where(before | after, centre, y)
        x = over_leading(self.inverse, inside.shape, inside)
        if self.discrete:
            # The support may be too wide. Off the image, the inverse gives NaN or the wrong side.
            atom = base._nearest_atom(lax.stop_gradient(x))
            astray = jnp.where((inside < centre) == rises, ~(atom <= inner), ~(atom >= inner))
            astray |= jnp.isnan(x)
            before, after = before | astray & (y < centre), after | astray & (y > centre)
            counted = self._forward(atom) <= reach
            x = jnp.where(counted == rises, atom, just_below(atom))
        lower, upper = guarded_log_tails(base, base._as_value(x))
        lower, upper = jnp.where(rises, lower, upper), jnp.where(rises, upper, lower)
        lower = jnp.where(before, -np.inf, jnp.where(after, 0, lower))
        upper = jnp.where(before, 0, jnp.where(after, -np.inf, upper))
        return nan_if_invalid((lower, upper), monotone & (y == y) if self.discrete else monotone)

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower, upper)
        return self._quantile_of_logs(log_lower(u), log_lower(u.mirrored()))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        base, branch = self._scalar_base, self._branch
        at_low, at_high = log_lower == -np.inf, log_upper == -np.inf
        logs = (jnp.where(at_low | at_high, LOG_HALF, x) for x in (log_lower, log_upper))
        lower, upper = in_order(branch.rises, *logs)
        if self.discrete:  # falling, a step of the base law must be passed, not only reached
            strict = jnp.where(branch.rises, 0, 2 * log_tail_rounding(jnp.minimum(lower, upper)))
            lower = jnp.where(lower < LOG_HALF + 0.1, lower + strict, lower)
            upper -= strict
        else:  # keep short of a turn
            lower, upper = map(jnp.maximum, (lower, upper), branch.log_lost - LOG_HALF)
        y = self._forward(quantile_of_logs(base, lower, upper))
        least, greatest = (
            as_saturated_int(x) if self._is_integer else x for x in self._ends(branch)
        )
        return nan_if_invalid(
            jnp.where(at_low, least, jnp.where(at_high, greatest, y)), branch.monotone
        )

    _draw = Pushforward._draw

    def _tail_rule(self) -> TailRule:
        """The cells of a discrete base law, carried over."""
        rule, (rises, monotone, inner, *_) = tail_rule(self._scalar_base), self._branch

        def carried(x: Array) -> Array:
            x = jnp.round(x).astype(inner.dtype) if self.base._is_integer else x
            return nan_if_invalid(self._forward(x).astype(self._dtype), monotone)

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
