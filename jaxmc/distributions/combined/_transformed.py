"""The law of an invertible function of a draw.

`_pushforward.py` has its draws and its density. This file adds the tails and quantiles of a
monotone function of a scalar law. They are the base law's, with the sides swapped if it falls.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Tree
from jaxmc._numerics.logs import LOG_HALF, swap_unless
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._guards import Tails, extend_log_tails, guarded_log_tails
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._quadrature import TailRule, tail_rule
from jaxmc.distributions._quantiles import log_tail_rounding, quantile_of_logs
from jaxmc.distributions._shapes import as_saturated_int, over_leading
from jaxmc.distributions.combined._branch import Branch, find_branch, finite_ends
from jaxmc.distributions.combined._inverses import IMAGE_ROUNDINGS
from jaxmc.distributions.combined._parts import just_below, require_tails
from jaxmc.distributions.combined._pushforward import Pushforward

# A choice: a lower tail up to here may still be read as the smaller one, once it has been nudged.
_LOG_NEAR_HALF = LOG_HALF + 0.1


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

    _draw = Pushforward._draw  # it would lapse, since this class writes `quantile`

    @property
    def _branch(self) -> Branch:
        require_tails(self)
        return lax.stop_gradient(find_branch(lax.stop_gradient(self)))

    @property
    def support(self) -> tuple[Tree, Tree]:
        return self._image(self._branch) if self._has_tails else super().support

    def _image(self, branch: Branch) -> tuple[Array, Array]:
        """The least and the greatest value."""
        # The branch is a constant, so a finite image takes its derivative from `forward` afresh.
        is_infinite = jnp.isinf(branch.images)
        ends = finite_ends(self.base.support, branch.inner)
        ends = jnp.where(
            is_infinite, branch.inner, jnp.where(branch.has_turned, branch.turns, ends)
        )
        moving = self._forward_each(ends).astype(branch.images.dtype)
        images = branch.images + jnp.where(is_infinite, 0, moving - lax.stop_gradient(moving))

        least, greatest = jnp.where(branch.rises, images, images[::-1])
        least = jnp.where(branch.is_monotone, least, -np.inf)
        greatest = jnp.where(branch.is_monotone, greatest, np.inf)
        return least, greatest

    def _inverse_each(self, y: Array) -> Array:
        return over_leading(self.inverse, y.shape, y)

    def _nearest_atom(self, y: Array) -> Array:
        return self._forward_each(self.base._nearest_atom(self._inverse_each(y)))

    @unguarded
    def log_tails(self, y: Array) -> Tails:
        branch = self._branch
        if self.discrete:
            return self._discrete_log_tails(branch, y)
        least, greatest = swap_unless(branch.rises, *branch.images)
        before = (y <= least) | (y == -np.inf)
        after = (y >= greatest) | (y == np.inf)
        # Beyond the image the inverse may be NaN, so a point inside stands in.
        centre = lax.stop_gradient(self._forward_each(branch.inner))
        x = self._inverse_each(jnp.where(before | after, centre, y))
        log_tails = extend_log_tails(self._base_log_tails(branch, x), before, after)
        return nan_if_invalid(log_tails, branch.is_monotone)

    def _discrete_log_tails(self, branch: Branch, y: Array) -> Tails:
        # An atom is only known to within rounding, so one just above y counts as reached.
        reach = y
        if not self._is_integer:
            reach = y + IMAGE_ROUNDINGS * np.finfo(self._dtype).eps * abs(y)
        least, greatest = swap_unless(branch.rises, *branch.images)
        before = (reach < least) | (y == -np.inf)
        after = (reach >= greatest) | (y == np.inf)
        centre = lax.stop_gradient(self._forward_each(branch.inner))
        inside = jnp.where(before | after, centre, y)
        x = self._inverse_each(inside)
        atom = self.base._nearest_atom(lax.stop_gradient(x))

        # The support may be too wide. Off the image, the inverse gives NaN or the wrong side.
        should_be_below = (inside < centre) == branch.rises
        is_on_its_side = jnp.where(should_be_below, atom <= branch.inner, atom >= branch.inner)
        is_off_image = ~is_on_its_side | jnp.isnan(x)
        before |= is_off_image & (y < centre)
        after |= is_off_image & (y > centre)

        # The atom counts in the base law's lower tail, unless it belongs to the other side of y.
        is_reached = self._forward_each(atom) <= reach
        x = jnp.where(is_reached == branch.rises, atom, just_below(atom))
        log_tails = extend_log_tails(self._base_log_tails(branch, x), before, after)
        return nan_if_invalid(log_tails, branch.is_monotone & (y == y))

    def _base_log_tails(self, branch: Branch, x: Array) -> Tails:
        """The base law's log tails at `x`, on the sides that `forward` takes them to."""
        return swap_unless(branch.rises, *guarded_log_tails(self.base, self.base._as_value(x)))

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        u = Uniforms(lower, upper)
        return self._quantile_of_logs(log_lower(u), log_lower(u.mirrored()))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        branch = self._branch
        # The ends of the image are known, and `forward` may give NaN at those of the base law.
        at_low = log_lower == -np.inf
        at_high = log_upper == -np.inf
        log_lower = jnp.where(at_low | at_high, LOG_HALF, log_lower)
        log_upper = jnp.where(at_low | at_high, LOG_HALF, log_upper)
        base_lower, base_upper = swap_unless(branch.rises, log_lower, log_upper)

        if self.discrete:  # falling, a step of the base law must be passed, not only reached
            rounding = log_tail_rounding(jnp.minimum(base_lower, base_upper))
            nudge = jnp.where(branch.rises, 0, 2 * rounding)
            base_lower = jnp.where(base_lower < _LOG_NEAR_HALF, base_lower + nudge, base_lower)
            base_upper -= nudge
        else:  # keep short of a turn, by twice the mass beyond it
            base_lower = jnp.maximum(base_lower, branch.log_lost[0] - LOG_HALF)
            base_upper = jnp.maximum(base_upper, branch.log_lost[1] - LOG_HALF)
        y = self._forward_each(quantile_of_logs(self.base, base_lower, base_upper))

        least, greatest = self._image(branch)
        if self._is_integer:
            least = as_saturated_int(least)
            greatest = as_saturated_int(greatest)
        y = jnp.where(at_low, least, jnp.where(at_high, greatest, y))
        return nan_if_invalid(y, branch.is_monotone)

    def _tail_rule(self) -> TailRule:
        """The cells of a discrete base law, carried over."""
        branch = self._branch
        rule = tail_rule(self.base)

        def carry(x: Array) -> Array:
            if self.base._is_integer:
                x = jnp.round(x).astype(branch.inner.dtype)
            return nan_if_invalid(self._forward_each(x).astype(self._dtype), branch.is_monotone)

        def in_increasing_order(if_rising: Array, if_falling: Array) -> Array:
            return jnp.where(branch.rises, if_rising, if_falling[::-1])

        start = carry(rule.x - rule.width / 2)
        stop = carry(rule.x + rule.width / 2)
        middle = start / 2 + stop / 2
        return TailRule(
            centre=carry(rule.centre),
            x=in_increasing_order(middle, middle),
            width=in_increasing_order(stop - start, start - stop),
            log_lower=in_increasing_order(rule.log_lower, rule.log_upper),
            log_upper=in_increasing_order(rule.log_upper, rule.log_lower),
            unbounded=in_increasing_order(rule.unbounded, rule.unbounded),
        )
