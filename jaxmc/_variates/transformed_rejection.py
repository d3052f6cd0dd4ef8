"""Poisson and binomial counts with a mean of at least 10, by Hörmann's transformed rejection.

A uniform u in (-½, ½) is mapped to G(u) = (2a / (½ - |u|) + b) u + c, which is nearly the count's
quantile, and the floor of that is proposed. It is accepted if a uniform v, times the height of
the hat 1 / G'(u) and a scale, is below the count's probability. These are the algorithms PTRS of
"The transformed rejection method for generating Poisson random variables", and BTRS of "The
generation of binomial random variates" (both 1993).

The fitted coefficients of a, b, c and the scale are his, except where a comment says otherwise. His
squeeze is left out, since a vector of draws would compute the full test anyway. A count is an
integer near the mean plus a float offset, and its probability is in deviance form, so float32
serves for every count that int32 can hold.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.types import default_int
from jaxmc._numerics.stirling import log_scaled_poisson_mass

LEAST_MEAN = 10  # for which the papers fit their hats
MOST_REJECTED = 0.32  # the chance is greatest for a binomial count with the least mean


def attempt_poisson(bits: Bits, rate: Array) -> tuple[Array, Array]:
    """A proposed count, and whether it is accepted. A NaN rate is accepted at once."""
    whole_rate = jnp.floor(rate)
    fraction = rate - whole_rate
    deviation = jnp.sqrt(rate)
    b = 0.931 + 2.53 * deviation
    a = 0.02483 * b - 0.059
    offset, height = _propose(bits, a, b, c=fraction + 0.43)

    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)
    # The published hat dips up to 0.6% below the law near a rate of 12, so it is raised by a
    # factor of 1.001 + 0.03 / deviation. A test finds that it then covers the law up to 1e9.
    raised_deviation = 1.001 * deviation + 0.03
    height *= inverse_alpha * (math.sqrt(2 * math.pi) * raised_deviation)
    # Both sides are in units of the peak of the normal law with the same variance.
    is_under_law = height < jnp.exp(
        log_scaled_poisson_mass(whole_rate + offset, rate, offset - fraction)
    )

    count = whole_rate.astype(default_int()) + offset.astype(default_int())
    return count, (is_under_law & (offset >= -whole_rate)) | jnp.isnan(rate)


def attempt_binomial(bits: Bits, n: Array, p: Array) -> tuple[Array, Array]:
    """A proposed count less floor(n p), and whether it is accepted, for p ≤ ½.

    A NaN `p` is accepted at once.
    """
    mean = n * p
    whole_mean = jnp.floor(mean)
    deviation = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * deviation
    fraction = mean - whole_mean
    a = 0.0248 * b + 0.01 * p - 0.0873
    offset, height = _propose(bits, a, b, c=fraction + 0.5)

    # A binomial probability is the product of Poisson ones for the successes and the failures,
    # over that for their total, which is the same for every count and is left out.
    gap = offset - fraction
    most_offset = n - whole_mean
    log_successes = log_scaled_poisson_mass(whole_mean + offset, mean, gap)
    log_failures = log_scaled_poisson_mass(most_offset - offset, n - mean, -gap)
    log_mass = log_successes + log_failures

    # Hörmann scales the hat by the mode's mass. It has room enough to use the normal law's peak.
    alpha = (2.83 + 5.1 / b) * deviation
    is_under_law = height * alpha < jnp.exp(log_mass)
    accepted = is_under_law & (offset >= -whole_mean) & (offset <= most_offset)
    return offset, accepted | jnp.isnan(p)


def _propose(bits: Bits, a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """floor(G(u)), and the uniform height v / G'(u) under the hat there."""
    u, v = _draw_u_and_v(bits, a.dtype)
    u_s = 0.5 - abs(u)
    offset = jnp.floor((2 * a / u_s + b) * u + c)
    # G'(u) = a / u_s² + b.
    return offset, v * (u_s * u_s) / (a + b * (u_s * u_s))


def _draw_u_and_v(bits: Bits, dtype: np.dtype) -> tuple[Array, Array]:
    """Uniforms in (-½, ½) and in (0, 1). In float32 they share one call of the cipher."""
    if dtype != np.float32:
        return bits.uniform(dtype) - 0.5, bits.fork("height").uniform(dtype)
    high, low = bits.words()
    # Odd integers are symmetric about 0, and are never 0.
    first = lax.bitcast_convert_type(high | 1, np.int32)
    second = lax.bitcast_convert_type(low | 1, np.int32)
    return first.astype(dtype) * 2.0**-32, abs(second).astype(dtype) * 2.0**-31
