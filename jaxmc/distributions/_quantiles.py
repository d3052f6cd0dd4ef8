"""Quantiles from the logs of the tails, by the law's own formula or else by a search.

Logs reach where a tail itself would underflow, as it does for a law that is truncated far out.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._numerics.logs import LOG_HALF, smaller_tail
from jaxmc._numerics.roots import find_root, least_float, least_integer
from jaxmc.distributions._guards import (
    guarded_log_density,
    guarded_log_tails,
    guarded_quantile,
    invert_with_ends,
)
from jaxmc.distributions._protocol import (
    HookKind,
    Law,
    hook_kind,
    is_written,
    not_offered,
    refinement,
)
from jaxmc.distributions._shapes import as_saturated_int

# A choice: a tail within e^8 of the least float may underflow inside a law's `quantile`.
_LOG_UNDERFLOW_MARGIN = 8


def quantile_of_logs(law: Law, log_lower: Array, log_upper: Array) -> Array:
    """The quantile whose tails have these logs, of which either may be -inf."""
    log_tails = (log_lower, log_upper)
    own_inverse = refinement(law, "_quantile_of_logs")
    if own_inverse is not None:
        return invert_with_ends(law, own_inverse, log_tails, nothing=-math.inf, half=LOG_HALF)

    kind = hook_kind(law.quantile)
    if kind is HookKind.DEFAULT:
        return search_quantile(law, log_lower, log_upper)
    if kind is HookKind.UNGUARDED or not law._has_tails:
        return guarded_quantile(law, Uniforms(jnp.exp(log_lower), jnp.exp(log_upper)))
    return _quantile_or_search(law, log_lower, log_upper)


def _quantile_or_search(law: Law, log_lower: Array, log_upper: Array) -> Array:
    """The law's `quantile`, except where a tail underflows. There its tails are searched."""
    log_tail = jnp.minimum(log_lower, log_upper)
    least_log_tail = math.log(np.finfo(log_lower.dtype).tiny) + _LOG_UNDERFLOW_MARGIN
    underflows = (log_tail < least_log_tail) & (log_tail > -jnp.inf)
    lower = jnp.where(underflows, 0.5, jnp.exp(log_lower))
    upper = jnp.where(underflows, 0.5, jnp.exp(log_upper))
    x = guarded_quantile(law, Uniforms(lower, upper))

    def with_search() -> Array:
        found = search_quantile(
            law,
            jnp.where(underflows, log_lower, LOG_HALF),
            jnp.where(underflows, log_upper, LOG_HALF),
        )
        return jnp.where(underflows, found.astype(x.dtype), x)

    # The search is slow and rarely needed.
    return lax.cond(underflows.any(), with_search, lambda: x)


def search_quantile(law: Law, log_lower: Array, log_upper: Array) -> Array:
    """The least x whose smaller tail has reached the one given."""
    if not is_written(law.log_tails):
        raise not_offered(law, "quantiles", "quantile(self, lower, upper)")
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    # A tail of 0 is an end of the support, which a search would only approach.
    at_end = log_tail == -np.inf
    log_tail = jnp.where(at_end, LOG_HALF, log_tail)

    dtype = jnp.result_type(log_tail, law._dtype)
    if law._is_integer:
        low, high = map(as_saturated_int, law.support)
    else:
        low, high = (jnp.asarray(end).astype(dtype) for end in law.support)

    if law._has_atoms or law._is_integer:
        x = _bisect(law, log_tail, is_lower, low, high)
    else:
        # The log of a tail is nearly straight far out, which suits Newton's method.
        guess = jnp.where(abs(low + high) < np.inf, low / 2 + high / 2, 0)
        target = (law, log_tail, is_lower)
        x = find_root(_excess, guess, low, high, args=target, tolerance=np.finfo(dtype).eps)
    return jnp.where(at_end, jnp.where(is_lower, low, high), x)


def _bisect(law: Law, log_tail: Array, is_lower: Array, low: Array, high: Array) -> Array:
    """The search for a law whose tails jump, where Newton's method would fail."""

    def has_reached(x: Array) -> Array:
        excess, _ = _excess(x, *lax.stop_gradient((law, log_tail, is_lower)))
        if law.discrete:  # a step that equals the target but for rounding counts as reaching it
            return excess >= -log_tail_rounding(log_tail)
        return excess >= 0

    if law._is_integer:
        return least_integer(has_reached, low, high)
    x = least_float(has_reached, low, high)
    x = jnp.where(abs(x) < np.finfo(low.dtype).tiny, 0, x)  # XLA takes a subnormal for zero
    if law.discrete:
        return x

    # Between atoms, the implicit function theorem gives the derivative. This adds zero to x.
    excess, slope = _excess(x, law, log_tail, is_lower)
    is_smooth = ~law._is_atom(x) & (slope > 0)
    change = jnp.where(is_smooth, excess - lax.stop_gradient(excess), 0)
    return x - change / lax.stop_gradient(jnp.where(is_smooth, slope, 1))


def _excess(x: Array, law: Law, log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """How far x is past the quantile, in the log of the tail, and the slope of that."""
    log_tail_at_x = jnp.where(is_lower, *guarded_log_tails(law, x))
    excess = jnp.where(is_lower, log_tail_at_x - log_tail, log_tail - log_tail_at_x)
    return excess, jnp.exp(guarded_log_density(law, x) - log_tail_at_x)


def log_tail_rounding(log_tail: Array) -> Array:
    """How far rounding may move the log of a tail: a few roundings of the tail, and of its log."""
    eps = np.finfo(log_tail.dtype).eps
    return lax.stop_gradient(jnp.where(log_tail > -np.inf, 4 * eps * (2 - log_tail), 0))
