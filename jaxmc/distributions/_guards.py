"""The guards, which turn a hook's formula for the inside of the support into values anywhere.

Masking the result is not enough. Beyond the support a formula may be NaN, and reverse mode would
multiply that NaN by zero and spread it. So a plain hook is given a harmless point there, and a
`branching` one is differentiated in forward mode, which selects and does not multiply.
`_protocol.py` has the marks by which a hook says what it needs.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend.nans import fused_nan_if_invalid
from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Tree
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import complete_tails
from jaxmc.distributions._protocol import HookKind, Law, hook_kind, is_valid, is_written
from jaxmc.distributions._shapes import as_saturated_int, over_leading

Tails = tuple[Array, Array]
"""P(X ≤ x) and P(X > x), or their logs."""


def guarded_log_prob(law: Law, x: Tree) -> Array:
    """`guarded_log_density`, with NaN where the law is not valid."""
    return fused_nan_if_invalid(jnp.asarray(guarded_log_density(law, x)), is_valid(law))


def guarded_log_density(law: Law, x: Tree) -> Array:
    """The log density at any `x`: -inf off the support, and NaN at NaN."""
    kind = hook_kind(law.log_density)
    if kind is HookKind.UNGUARDED:
        return law.log_density(x)
    if kind is HookKind.BRANCHING:
        return _branching_log_density(law, jnp.asarray(x))
    outside = _is_outside(law, x)
    if kind is HookKind.FINITE_SLOPES:
        return _mask_log_density(law.log_density(x), x, outside)
    inner = _move_inside(law, x, outside)
    if law.event_shape:
        return _log_density_of_events(law, x, inner, outside)
    return _mask_log_density(law.log_density(inner), x, outside)


@elementwise
def _branching_log_density(law: Law, x: Array) -> Array:
    return _mask_log_density(law.log_density(x), x, _is_outside(law, x))


def _mask_log_density(log_density: Array, x: Array, outside: Array) -> Array:
    return fused_nan_if_invalid(jnp.where(outside, -jnp.inf, log_density), x == x)


def _log_density_of_events(law: Law, x: Array, inner: Array, outside: Array) -> Array:
    """The hook of a law of vectors sees one draw at a time."""
    draw_shape = law.batch_shape + law.event_shape
    inner = jnp.broadcast_to(inner, jnp.broadcast_shapes(inner.shape, draw_shape))
    log_density = over_leading(law.log_density, inner.shape[: -len(draw_shape)], inner)

    event_axes = range(-len(law.event_shape), 0)
    log_density = jnp.where(outside.any(event_axes), -jnp.inf, log_density)
    return nan_if_invalid(log_density, (x == x).all(event_axes))


def _is_outside(law: Law, x: Array) -> Array:
    low, high = law.support
    outside = jnp.isinf(x)
    # XLA does not drop a comparison with an infinite constant, and would repeat it in each pass.
    if not _is_constant_infinity(low):
        outside |= x < low
    if not _is_constant_infinity(high):
        outside |= x > high
    if law._is_integer:
        outside |= x > jnp.floor(x)
    return outside


def _is_constant_infinity(end: Any) -> bool:
    return isinstance(end, float) and math.isinf(end)


def _move_inside(law: Law, x: Array, outside: Array) -> Array:
    """`x` as floats, with a point well within the support wherever it is `outside`."""
    x = x.astype(jnp.result_type(x, law._dtype))
    support = law.support
    # Ends that are plain numbers give a constant, which adds nothing to the program.
    xp: Any = np if all(isinstance(end, int | float) for end in support) else jnp
    low, high = (xp.asarray(end, x.dtype) for end in support)

    # An infinite end gives way to a finite one, which lies clear of the other end at any scale.
    anchor = xp.where(high < np.inf, high, 0)
    low = xp.where(low > -np.inf, low, anchor - 2 * abs(anchor) - 2)
    high = xp.where(high < np.inf, high, low + 2 * abs(low) + 2)
    middle = low / 2 + high / 2
    if law._is_integer:
        middle = xp.floor(middle)
    return jnp.where(outside, lax.stop_gradient(middle), x)


def guarded_log_tails(law: Law, x: Array) -> Tails:
    """log P(X ≤ x) and log P(X > x) at any `x`, both to full precision."""
    kind = hook_kind(law.log_tails)
    if kind is HookKind.UNGUARDED:
        return law.log_tails(x)
    if kind is HookKind.BRANCHING:
        return _branching_log_tails(law, x)
    if law._is_integer:
        x = jnp.floor(x)
    before, after = _is_beyond(law, x)
    log_tails = law.log_tails(_move_inside(law, x, before | after))
    return extend_log_tails(complete_tails(*log_tails), before, after)


@elementwise
def _branching_log_tails(law: Law, x: Array) -> Tails:
    return extend_log_tails(law.log_tails(x), *_is_beyond(law, x))


def _is_beyond(law: Law, x: Array) -> tuple[Array, Array]:
    """Whether no mass lies at or below `x`, and whether all of it does."""
    low, high = law.support
    if law.discrete:  # the least value has mass of its own
        return (x < low) | (x == -jnp.inf), x >= high
    return x <= low, x >= high


def extend_log_tails(log_tails: Tails, before: Array, after: Array) -> Tails:
    """The logs of the tails, with their constant values `before` and `after` the support."""
    return _extend(log_tails, before, after, nothing=-math.inf, everything=0)


def extend_plain_tails(law: Law, x: Array, tails: Tails) -> Tails:
    """The `tails` at `x`, with 0 and 1 beyond the support. It serves `_plain_tails`."""
    return _extend(tails, *_is_beyond(law, x), nothing=0, everything=1)


def _extend(
    tails: Tails, before: Array, after: Array, *, nothing: float, everything: float
) -> Tails:
    lower, upper = tails
    return (
        jnp.where(before, nothing, jnp.where(after, everything, lower)),
        jnp.where(before, everything, jnp.where(after, nothing, upper)),
    )


def guarded_quantile(law: Law, u: Uniforms) -> Array:
    """The quantile at any probability, 0 and 1 included."""
    return invert_with_ends(law, law.quantile, u, nothing=0, half=0.5)


def invert_with_ends(
    law: Law, inverse: Callable[[Array, Array], Array], tails: Tails, *, nothing: float, half: float
) -> Array:
    """The `inverse` of both tails, or an end of the support where one of them is `nothing`.

    The tails may be probabilities or their logs. `nothing` and `half` are on the same scale.
    """
    lower, upper = tails
    if hook_kind(inverse) is HookKind.UNGUARDED:
        return inverse(lower, upper)

    # At an end the formula may be infinite, so it is asked for the median there.
    at_low = lower <= nothing
    at_high = upper <= nothing
    at_end = at_low | at_high
    x = inverse(jnp.where(at_end, half, lower), jnp.where(at_end, half, upper))

    low, high = law.support
    if law._is_integer:
        low = as_saturated_int(low)
        high = as_saturated_int(high)
    return jnp.where(at_low, low, jnp.where(at_high, high, x))


def guarded_from_uniforms(law: Law, u: Uniforms) -> Tree:
    """A draw for each index of the axes that `u` has before `uniforms_shape`."""
    if not is_written(law.from_uniforms) or hook_kind(law.from_uniforms) is HookKind.UNGUARDED:
        return law.from_uniforms(*u)
    # A plain hook makes one draw at a time.
    leading = u.lower.shape[: u.lower.ndim - len(law.uniforms_shape or ())]
    return over_leading(law.from_uniforms, leading, *u)
