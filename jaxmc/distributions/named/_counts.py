"""The laws of counts."""

import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import PROBABILITY, Constraint, concrete, require
from jaxmc._core.types import Numbers, default_int
from jaxmc._numerics import normal
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.exact import Whole
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.logs import both_tails, log1mexp
from jaxmc._variates.counts import (
    draw_binomial,
    draw_geometric,
    draw_poisson,
    geometric_probability,
    poisson_rate,
)
from jaxmc._variates.gamma import draw_gamma
from jaxmc.distributions._discrete import Discrete
from jaxmc.distributions._parameters import Concentration


def _times(count: Array, log_p: Array) -> Array:
    """count × log p, where 0 × log 0 is 0."""
    return jnp.where(count == 0, 0, count * log_p)


class Geometric(Discrete):
    """The trials up to and including the first success: P(k) = (1 - p)ᵏ⁻¹ p for k ≥ 1.

    >>> print(mc.Geometric(0.25).icdf(0.5))
    3
    """

    p: Array
    support = (1, math.inf)

    def __init__(self, p: Numbers) -> None:
        self._set_parameters(p=p)

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        return {"p": geometric_probability(default_int())}

    def _draw(self, bits: Bits) -> Array:
        return draw_geometric(bits.elements(self.batch_shape), self.p)

    def _log_mass(self, k: Whole) -> Array:
        return _times(k.value - 1, jnp.log1p(-self.p)) + jnp.log(self.p)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        return both_tails(k.value * jnp.log1p(-self.p), False)

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        log_upper = jnp.where(is_lower, log1mexp(log_tail), log_tail)
        return jnp.ceil(log_upper / jnp.log1p(-self.p)).astype(default_int())

    def moments(self) -> tuple[Array, Array]:
        return 1 / self.p, (1 - self.p) / self.p / self.p


class Poisson(Discrete):
    """The Poisson law, with P(k) = rateᵏ exp(-rate) / k! for k ≥ 0.

    >>> print(mc.Poisson(4.0).icdf(0.324))
    3
    """

    rate: Array
    support = (0, math.inf)

    def __init__(self, rate: Numbers) -> None:
        self._set_parameters(rate=rate)

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        return {"rate": poisson_rate(default_int())}

    def _draw(self, bits: Bits) -> Array:
        return draw_poisson(bits.elements(self.batch_shape), self.rate)

    def _arrival(self, k: Whole) -> GammaPoint:
        """The count exceeds k if arrival k + 1 of a unit process comes before `rate`."""
        a = k.plus(1)
        return GammaPoint(a.value, self.rate, jnp.log(self.rate), a.value - self.rate + a.rest)

    def _log_mass(self, k: Whole) -> Array:
        return jnp.where(k.value == 0, -self.rate, self._arrival(k).log_density())

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        tails = self._arrival(k).tails()
        return _or_certain(self.rate == 0, tails.log_upper, tails.log_lower)

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        return _cornish_fisher(self, 1, log_tail, is_lower)


class Binomial(Discrete):
    """The successes in n trials: P(k) = C(n, k) pᵏ (1 - p)ⁿ⁻ᵏ for 0 ≤ k ≤ n.

    >>> print(f"{mc.Binomial(2e7, 0.5).log_prob(1e7):.4f}")
    -8.6314
    """

    n: Annotated[Array, Constraint("at least 0", lambda n: n >= 0)]
    p: Annotated[Array, PROBABILITY]

    def __init__(self, n: Numbers, p: Numbers) -> None:
        self._set_parameters(p=p)
        self._set_integers(n=n)

    @property
    def support(self) -> tuple[int, Array]:
        return 0, self.n

    def _draw(self, bits: Bits) -> Array:
        return draw_binomial(bits.elements(self.batch_shape), self.n, self.p)

    def _failures(self, k: Whole) -> Whole:
        return Whole.floor(self.n, self._dtype).minus(k)

    def _log_mass(self, k: Whole) -> Array:
        failures = self._failures(k)
        point = _beta_point(k.plus(1), failures.plus(1), self.p)
        alike = _times(k.value, point.log_x) + _times(failures.value, point.log_y)
        mixed = point.log_density() - jnp.log1p(self.n.astype(self._dtype))
        return jnp.where((k.value == 0) | (failures.value == 0), alike, mixed)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        tails = _beta_point(k.plus(1), self._failures(k), self.p).tails()
        log_tails = _or_certain(self.p == 0, tails.log_upper, tails.log_lower)
        return _or_certain(self.p == 1, *log_tails[::-1])[::-1]

    def moments(self) -> tuple[Array, Array]:
        mean = self.n * self.p
        return mean, mean * (1 - self.p)

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        return _cornish_fisher(self, 1 - 2 * self.p, log_tail, is_lower)


class NegativeBinomial(Discrete):
    """The failures before success n: P(k) = C(k + n - 1, k) pⁿ (1 - p)ᵏ for k ≥ 0.

    `n` need not be whole. The mean is n (1 - p) / p, as in SciPy and NumPy.

    >>> print(f"{mc.NegativeBinomial(3, 0.8).mean:.2f}")
    0.75
    """

    n: Concentration
    p: Annotated[Array, Constraint("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))]
    support = (0, math.inf)

    def __init__(self, n: Numbers, p: Numbers) -> None:
        values = self._set_parameters(n=n, p=p)
        known_n, known_p = concrete(values["n"]), concrete(values["p"])
        if known_n is not None and known_p is not None:
            expected = f"large enough for the counts to fit in {default_int()}, given `n`"
            require(_counts_fit(known_n, known_p), "p", known_p, expected)

    @property
    def valid(self) -> Array:
        return super().valid & _counts_fit(self.n, self.p)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        n, p = lax.stop_gradient((self.n, self.p))
        return draw_poisson(bits, draw_gamma(bits.fork("rate"), n) * ((1 - p) / p))

    def _point(self, k: Whole) -> BetaPoint:
        return _beta_point(Whole(self.n, jnp.zeros_like(self.n)), k.plus(1), self.p)

    def _log_mass(self, k: Whole) -> Array:
        some = self._point(k).log_density() + jnp.log(self.p) - jnp.log(self.n + k.value)
        return jnp.where(k.value == 0, self.n * jnp.log(self.p), some)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        return _or_certain(self.p == 1, *self._point(k).tails()[:2])

    def moments(self) -> tuple[Array, Array]:
        mean = self.n * (1 - self.p) / self.p
        return mean, mean / self.p

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        return _cornish_fisher(self, (2 - self.p) / self.p, log_tail, is_lower)


def _cornish_fisher(law: Discrete, skew: Array | int, log_tail: Array, is_lower: Array) -> Array:
    """Near a quantile. `skew` is the law's third central moment over its variance."""
    z = jnp.where(is_lower, 1, -1) * normal.quantile_of_log(log_tail)
    mean, variance = law.moments()
    guess = mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6
    return jnp.round(guess).astype(default_int())


def _beta_point(a: Whole, b: Whole, p: Array) -> BetaPoint:
    return BetaPoint.at(a.value, b.value, p, (a.rest, b.rest))


def _or_certain(certain: Array, log_tail: Array, log_other: Array) -> tuple[Array, Array]:
    """The logs of two tails, of which the first holds all the mass where `certain`."""
    return jnp.where(certain, 0, log_tail), jnp.where(certain, -jnp.inf, log_other)


def _counts_fit(n: Any, p: Any) -> Any:
    """Whether a negative binomial count overflows at most once in e^20 draws."""
    with np.errstate(over="ignore"):
        return (n + 7 * n**0.5 + 20) * (1 - p) <= p * (0.999 * np.iinfo(default_int()).max)
