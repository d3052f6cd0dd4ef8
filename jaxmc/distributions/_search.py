"""Quantiles of a law that has only its tails and its density."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.logs import LOG_HALF, smaller_tail
from jaxmc._numerics.roots import find_root, least_float, least_integer
from jaxmc.distributions._shapes import saturated

if TYPE_CHECKING:
    from jaxmc.distributions._base import Distribution


def search_quantile(law: "Distribution", log_lower: Array, log_upper: Array) -> Array:
    """The least x whose smaller tail has reached the one given."""
    least, greatest = map(jnp.asarray, law.support)
    log_tail, is_lower = smaller_tail(log_lower, log_upper)
    at_end = log_tail == -np.inf
    args = (law, jnp.where(at_end, LOG_HALF, log_tail), is_lower)
    dtype = jnp.result_type(log_tail, law._dtype)
    least, greatest = (saturated(x) if law._integer else x.astype(dtype) for x in (least, greatest))

    def reached(x: Array) -> Array:
        return _excess(x, *lax.stop_gradient(args))[0] >= 0

    if law._integer:
        x = least_integer(reached, least, greatest)
    elif law._atoms:
        x = least_float(reached, least, greatest)
        x = jnp.where(abs(x) < np.finfo(dtype).tiny, 0, x)
        if hasattr(law, "_is_atom"):  # between atoms, the derivative is implicit
            excess, slope = _excess(x, *args)
            smooth = ~law._is_atom(x) & (slope > 0)
            change = jnp.where(smooth, excess - lax.stop_gradient(excess), 0)
            x -= change / lax.stop_gradient(jnp.where(smooth, slope, 1))
    else:
        guess = jnp.where(abs(least + greatest) < np.inf, least / 2 + greatest / 2, 0)
        x = find_root(_excess, guess, least, greatest, args=args, tolerance=np.finfo(dtype).eps)
    return jnp.where(at_end, jnp.where(is_lower, least, greatest), x)


def _excess(x: Array, law: "Distribution", log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """How far x is past the quantile, in the log of the tail, and the slope of that."""
    own = jnp.where(is_lower, *law._log_tails(x))
    return jnp.where(is_lower, own - log_tail, log_tail - own), jnp.exp(law._log_prob(x) - own)
