"""From formulas for the inside of a support to values anywhere, with sound derivatives."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Shape, Tree
from jaxmc._numerics.logs import LOG_HALF, complete_tails
from jaxmc.distributions._from_tails import search_quantile
from jaxmc.distributions._shapes import over_leading, saturated

if TYPE_CHECKING:
    from jaxmc.distributions._base import Distribution


def log_prob(law: "Distribution", x: Array) -> Array:
    low, high = law.support
    outside = (x < low) | (x > high) | jnp.isinf(x)
    if law._integer:
        outside |= x > jnp.floor(x)
    inner, event = _inner(law, x, outside), range(-len(law.event_shape), 0)
    if event:  # the hook sees one draw
        one = law.batch_shape + law.event_shape
        inner = jnp.broadcast_to(inner, jnp.broadcast_shapes(inner.shape, one))
        value = over_leading(law.log_density, inner.shape[: -len(one)], inner)
        return nan_if_invalid(jnp.where(outside.any(event), -jnp.inf, value), (x == x).all(event))
    return nan_if_invalid(jnp.where(outside, -jnp.inf, law.log_density(inner)), x == x)


def log_tails(law: "Distribution", x: Array) -> tuple[Array, Array]:
    tails = law.log_tails if law._is_ours else lambda x: complete_tails(*law.log_tails(x))
    return extended(law, tails, jnp.floor(x) if law._integer else x, -math.inf, 0)


def extended(
    law: "Distribution", tails: Callable[[Array], Any], x: Array, nothing: float, everything: float
) -> tuple[Array, Array]:
    """Both `tails` at x, or their values beyond the support."""
    low, high = law.support
    before, after = (x < low) | (x == -jnp.inf) if law.discrete else x <= low, x >= high
    lower, upper = tails(_inner(law, x, before | after))
    return (
        jnp.where(before, nothing, jnp.where(after, everything, lower)),
        jnp.where(before, everything, jnp.where(after, nothing, upper)),
    )


def quantile(law: "Distribution", u: Uniforms) -> Array:
    return _with_ends(law, law.quantile, u, 0, 0.5)


def quantile_from_logs(law: "Distribution", log_lower: Array, log_upper: Array) -> Array:
    logs = log_lower, log_upper
    # A user's `quantile` may override one of ours, and `_invert_logs` knows nothing of that.
    if not law._is_ours and law._writes("quantile"):
        return _by_quantile(law, log_lower, log_upper)
    return _with_ends(law, law._invert_logs, logs, -math.inf, LOG_HALF)


def _by_quantile(law: "Distribution", *logs: Array) -> Array:
    """Where a tail underflows, the law's own tails are searched instead."""
    least = math.log(np.finfo(logs[0].dtype).tiny) + 8
    deep = (jnp.minimum(*logs) < least) & (jnp.minimum(*logs) > -jnp.inf) & law._scalar
    x = quantile(law, Uniforms(*(jnp.where(deep, 0.5, jnp.exp(log)) for log in logs)))
    if not law._scalar:
        return x

    def searched() -> Array:
        found = search_quantile(law, *(jnp.where(deep, log, LOG_HALF) for log in logs))
        return jnp.where(deep, found.astype(x.dtype), x)

    return lax.cond(deep.any(), searched, lambda: x)


def _with_ends(
    law: "Distribution", inverse: Callable[..., Array], tails: Any, nothing: float, half: float
) -> Array:
    """The `inverse` of both tails, or an end of the support where one of them is `nothing`."""
    at_low, at_high = (tail <= nothing for tail in tails)
    x = inverse(*(jnp.where(at_low | at_high, half, tail) for tail in tails))
    low, high = map(saturated, law.support) if law._integer else law.support
    return jnp.where(at_low, low, jnp.where(at_high, high, x))


def from_uniforms(law: "Distribution", u: Uniforms) -> Tree:
    if law._writes("from_uniforms"):  # the hook makes one draw
        leading = u.lower.shape[: u.lower.ndim - len(law.uniforms_shape or ())]
        return over_leading(law.from_uniforms, leading, *u)
    return law.quantile(*u)


def _inner(law: "Distribution", x: Array, outside: Array) -> Array:
    """`x`, with a harmless point where it is `outside`: a NaN there would reach the derivative."""
    if law._is_ours:  # whose formulas are differentiated `elementwise`
        return x
    x = x.astype(jnp.result_type(x, law._dtype))
    low, high = lax.stop_gradient([jnp.asarray(end, x.dtype) for end in law.support])
    below = jnp.where(low > -jnp.inf, low, jnp.minimum(high - 2 * abs(high) - 2, -1))
    below = jnp.where(jnp.isnan(below), -1, below)
    point = below / 2 + jnp.where(high < jnp.inf, high, below + 2 * abs(below) + 2) / 2
    return jnp.where(outside, jnp.floor(point) if law._integer else point, x)


def inferred_batch(law: "Distribution") -> Shape:
    """The shape of the density at one event; with no density, that of all the parameters."""
    event = law.event_shape
    if law._writes("log_density"):
        x = jax.ShapeDtypeStruct(event, law._dtype)
        arrays = [jax.eval_shape(lambda x: law.log_density(x), x), *([] if event else law.support)]
    else:
        arrays = [] if event else jax.tree.leaves(law)
    return jnp.broadcast_shapes(*(getattr(x, "shape", ()) for x in arrays))


def draws_integers(law: "Distribution") -> bool:
    """By default the quantile is searched for among the integers."""
    if not (law._writes("quantile") or law._writes("from_uniforms")):
        return True
    return jax.eval_shape(lambda: law._draw(Bits.fixed())).dtype.kind in "biu"
