"""The density and the tails of Gamma(a, 1), for shapes of any size."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics import incomplete
from jaxmc._numerics.elementwise import divide
from jaxmc._numerics.incomplete import Side, Tails, at_least_one
from jaxmc._numerics.logs import LOG_ROOT_TAU
from jaxmc._numerics.stirling import BERNOULLI, log1pmx, stirling_error

LOG_POWER_LAW = math.log(0.4)
"""Below this log z, the first term of its series gives the tail of a small shape roughly."""


class GammaPoint(NamedTuple):
    """A point z of Gamma(a, 1), with its log and a - z, which z alone may not resolve."""

    a: Array
    z: Array
    log_z: Array
    gap: Array

    @classmethod
    def from_offset(cls, a: Array, offset: Array) -> Self:
        centre = at_least_one(a)
        z = centre * jnp.exp(offset)
        gap = jnp.where(a < 1, a - z, -a * jnp.expm1(offset))
        return cls(a, z, jnp.log(centre) + offset, gap)

    def log_density(self) -> Array:
        """log(zᵃ⁻¹ e⁻ᶻ / Γ(a))."""
        return self.log_fall(1) - (stirling_error(self.a) + LOG_ROOT_TAU + jnp.log(self.a) / 2)

    def log_kernel(self) -> Array:
        """log(zᵃ e⁻ᶻ / Γ(a)), the log density of log z."""
        return self.log_fall(0) - (stirling_error(self.a) + LOG_ROOT_TAU - jnp.log(self.a) / 2)

    def log_fall(self, less: int) -> Array:
        """The log of z^(a - less) e⁻ᶻ over its value at z = a, with nothing large to cancel."""
        a, z, log_z, gap = self
        power, direct, excess = a - less, jnp.log(divide(z, a)), -divide(gap, a)
        log_ratio = jnp.where(abs(direct) < 16, direct, log_z - jnp.log(a))
        far = jnp.where((power == 0) & (log_z == -np.inf), 0, power * log_ratio) + gap
        near = power * log1pmx(excess) - less * excess
        return jnp.where(abs(gap) < a / 2, near, jnp.where(z == np.inf, -np.inf, far))

    @jax.jit
    def tails(self) -> Tails:
        a, z, log_z, gap = self
        is_lower = jnp.where(a < 1, z < 1, gap > 0)
        lower, upper = (a, np.inf, 0, 1, z, gap), (np.inf, a, 1, 0, a, -gap)
        pairs: Iterable[tuple[Any, Any]] = zip(lower, upper, strict=True)
        side = Side(*(jnp.where(is_lower, *pair).astype(z.dtype) for pair in pairs))
        return incomplete.tails(side, is_lower, self.log_kernel(), a * log_z - log_factorial(a))


@jax.jit
def quantile_offset(a: Array, log_lower: Array, log_upper: Array) -> Array:
    """The offset of the point with the given tails, both of which must be exact."""
    by_power = (log_lower + log_factorial(a)) / a
    guess = incomplete.guess_offset(a, jnp.full_like(a, np.inf), log_lower, log_upper)
    guess = jnp.where((a < 1) & (by_power < LOG_POWER_LAW), by_power, guess)
    return incomplete.invert(
        lambda *x: GammaPoint.from_offset(*x).tails(), (a,), log_lower, log_upper, guess
    )


def log_factorial(a: Array) -> Array:
    """log Γ(1 + a) for a ≤ 1, to full relative precision as a vanishes."""
    return log_rising(jnp.ones((), a.dtype), a) + a * math.log(2)


@jax.jit
def log_rising(b: Array, a: Array) -> Array:
    """log(Γ(b + a) / (Γ(b) (b + 1)ᵃ)) for a ≤ 1, with an error in proportion to a."""
    shift, terms = (4, 4) if b.dtype == np.float32 else (10, 8)
    steps = jnp.log1p(a[..., None] / (b[..., None] + jnp.arange(shift, dtype=b.dtype))).sum(-1)
    # Stirling's series at two points, by Horner's rule for a divided difference.
    u, v = 1 / (b + shift + a), 1 / (b + shift)
    at_v = divided = jnp.zeros((), b.dtype)
    for k in range(terms, 0, -1):
        inner = at_v * v + float(BERNOULLI[k - 1] / (2 * k * (2 * k - 1)))
        at_v, divided = inner * v, (divided * u + at_v) * u + inner
    main = (b + shift) * log1pmx(a * v) + (a - 0.5) * jnp.log1p(a * v) - a * u * v * divided
    return main + a * jnp.log1p((shift - 1) / (b + 1)) - steps
