"""The laws of counts that have no greatest value.

Their probabilities are in the form of Loader, "Fast and accurate computation of binomial
probabilities" (2000), in which the large terms have cancelled. Their tails are those of a gamma or
a beta law.
"""

import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, concrete, require
from jaxmc._core.types import Numbers, default_int
from jaxmc._numerics import normal
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import with_partials
from jaxmc._numerics.exact import SplitInteger
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.logs import LOG_SQRT_2PI, both_tails, log1mexp
from jaxmc._numerics.stirling import log_scaled_poisson_mass
from jaxmc._variates.counts import draw_geometric, draw_poisson, geometric_probability, poisson_rate
from jaxmc._variates.gamma import draw_gamma
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._parameters import Concentration
from jaxmc.distributions.named._discrete import Discrete, entropy_term
from jaxmc.distributions.named._powers import log_power

# A choice: at this mean exp(-mean) is 1 in either precision, and count / mean does not overflow.
_TINY_MEAN = 1e-20


class Geometric(Discrete):
    """The trials up to and including the first success: P(k) = (1 - p)ᵏ⁻¹ p for k ≥ 1.

    Args:
        p: the probability of success in each trial.

    >>> print(mc.Geometric(0.25).icdf(0.5))
    3
    """

    p: Array
    support = (1, math.inf)

    def __init__(self, p: Numbers) -> None:
        self._set_parameters(p=p)

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        return {"p": geometric_probability(default_int())}  # the counts must fit in that type

    def _draw(self, bits: Bits) -> Array:
        return draw_geometric(bits.elements(self.batch_shape), self.p)

    def _log_mass(self, k: SplitInteger) -> Array:
        return log_power(k.value - 1, jnp.log1p(-self.p)) + jnp.log(self.p)

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        return both_tails(k.value * jnp.log1p(-self.p), False)

    def _guess_quantile(self, log_tail: Array, is_lower: Array) -> Array:
        log_upper = jnp.where(is_lower, log1mexp(log_tail), log_tail)
        return jnp.ceil(log_upper / jnp.log1p(-self.p)).astype(default_int())

    def moments(self) -> tuple[Array, Array]:
        return 1 / self.p, (1 - self.p) / self.p / self.p

    def _entropy(self) -> Array:
        log_p = jnp.log(self.p)
        return (entropy_term(log_p) + entropy_term(log1mexp(log_p))) / self.p


class Poisson(Discrete):
    """The Poisson law, with P(k) = rateᵏ exp(-rate) / k! for k ≥ 0.

    Args:
        rate: the mean, which is not negative.

    >>> print(mc.Poisson(4.0).icdf(0.324))
    3
    """

    rate: Array
    support = (0, math.inf)

    def __init__(self, rate: Numbers) -> None:
        self._set_parameters(rate=rate)

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        return {"rate": poisson_rate(default_int())}  # the counts must fit in that type

    def _draw(self, bits: Bits) -> Array:
        return draw_poisson(bits.elements(self.batch_shape), self.rate)

    def _log_mass(self, k: SplitInteger) -> Array:
        return _log_poisson_of_rate(self.rate, k.value, k.rest)

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        # X > k if arrival k + 1 of a unit process, which has a gamma law, comes before `rate`.
        a = k.plus(1)
        gap = a.value - self.rate + a.rest
        tails = GammaPoint(a.value, self.rate, jnp.log(self.rate), gap).tails()
        return or_certain(self.rate == 0, tails.log_upper, tails.log_lower)

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _guess_quantile(self, log_tail: Array, is_lower: Array) -> Array:
        return cornish_fisher(self, 1, log_tail, is_lower)


def _slope_in_rate(rate: Array, k: Array, k_rest: Array) -> Array:
    return jnp.where(k == 0, -1, (k - rate + k_rest) / rate)


def _slope_in_count(rate: Array, k: Array, k_rest: Array) -> Array:
    return jnp.zeros_like(rate)


# Without this formula, a fit with a rate for each point takes 1.4 to 1.5 times as long.
@with_partials(_slope_in_rate, _slope_in_count, _slope_in_count)
def _log_poisson_of_rate(rate: Array, k: Array, k_rest: Array) -> Array:
    """log P(X = k + k_rest), where `k_rest` is what rounding took from the count."""
    log_mass = log_poisson_mass(k, rate, jnp.log(rate), k - rate + k_rest)
    return jnp.where(k == 0, -rate, log_mass)


def log_poisson_mass(k: Array, mean: Array, log_mean: Array, gap: Array) -> Array:
    """Of the count k = mean + gap > 0, with one logarithm for each count and no derivative."""
    # For a tiny mean the probability is a power of it, and is scaled down from a larger one.
    is_tiny = mean < _TINY_MEAN
    held_mean = jnp.where(is_tiny, _TINY_MEAN, mean)
    log_held_mean = jnp.where(is_tiny, math.log(_TINY_MEAN), log_mean)
    at_held_mean = log_scaled_poisson_mass(k, held_mean, gap) - (LOG_SQRT_2PI + log_held_mean / 2)
    return at_held_mean + k * (log_mean - log_held_mean)


class NegativeBinomial(Discrete):
    """The failures before success n: P(k) = C(k + n - 1, k) pⁿ (1 - p)ᵏ for k ≥ 0.

    `n` need not be whole. The mean is n (1 - p) / p, as in SciPy and NumPy.

    Args:
        n: the number of successes to wait for, which is positive.
        p: the probability of success in each trial.

    >>> print(f"{mc.NegativeBinomial(3, 0.8).mean:.2f}")
    0.75
    """

    n: Concentration
    p: Annotated[Array, Constraint("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))]
    support = (0, math.inf)

    def __init__(self, n: Numbers, p: Numbers) -> None:
        values = self._set_parameters(n=n, p=p)
        known_n = concrete(values["n"])
        known_p = concrete(values["p"])
        if known_n is not None and known_p is not None:
            expected = f"large enough for the counts to fit in {default_int()}, given `n`"
            require(_counts_fit(known_n, known_p), "p", known_p, expected)

    @property
    def valid(self) -> Array:
        return super().valid & _counts_fit(self.n, self.p)

    def _draw(self, bits: Bits) -> Array:
        # It is a Poisson count whose rate has a gamma law.
        bits = bits.elements(self.batch_shape)
        n, p = lax.stop_gradient((self.n, self.p))
        rate = draw_gamma(bits.fork("rate"), n) * ((1 - p) / p)
        return draw_poisson(bits, rate)

    def _beta_point(self, k: SplitInteger) -> BetaPoint:
        """P(X ≤ k) is the lower tail of Beta(n, k + 1) at p."""
        b = k.plus(1)
        return BetaPoint.at(self.n, b.value, self.p, (0, b.rest))

    def _log_mass(self, k: SplitInteger) -> Array:
        log_p = jnp.log(self.p)
        log_mass = self._beta_point(k).log_density() + log_p - jnp.log(self.n + k.value)
        return jnp.where(k.value == 0, self.n * log_p, log_mass)

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        tails = self._beta_point(k).tails()
        return or_certain(self.p == 1, tails.log_lower, tails.log_upper)

    def moments(self) -> tuple[Array, Array]:
        mean = self.n * (1 - self.p) / self.p
        return mean, mean / self.p

    def _guess_quantile(self, log_tail: Array, is_lower: Array) -> Array:
        return cornish_fisher(self, (2 - self.p) / self.p, log_tail, is_lower)


def _counts_fit(n: Any, p: Any) -> Any:
    """Whether a negative binomial count overflows at most once in e^20 draws."""
    most_count = 0.999 * np.iinfo(default_int()).max  # the rest is room for the Poisson spread
    with np.errstate(over="ignore"):
        # A Gamma(n) draw passes n + √(2 t n) + t with a chance under e^-t, and here t is 20.
        most_gamma = n + 7 * n**0.5 + 20
        return most_gamma * (1 - p) <= p * most_count


def cornish_fisher(law: Discrete, skew: Array | int, log_tail: Array, is_lower: Array) -> Array:
    """An integer near a quantile. `skew` is the law's third central moment over its variance."""
    z = jnp.where(is_lower, 1, -1) * normal.quantile_of_log(log_tail)
    mean, variance = law.moments()
    guess = mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6
    return jnp.round(guess).astype(default_int())


def or_certain(certain: Array, log_tail: Array, log_other: Array) -> Tails:
    """The logs of two tails, of which the first holds all the mass where `certain`."""
    return jnp.where(certain, 0, log_tail), jnp.where(certain, -jnp.inf, log_other)
