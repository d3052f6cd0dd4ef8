"""The laws of counts."""

import math
from typing import Annotated, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import Constraint, concrete, require
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.types import Numbers, default_int
from jaxmc._numerics import normal
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.exact import Whole, residual
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.logs import LOG_ROOT_TAU, both_tails, in_order, log1mexp
from jaxmc._variates.counts import (
    draw_binomial,
    draw_geometric,
    draw_poisson,
    geometric_probability,
    log_poisson,
    poisson_rate,
)
from jaxmc._variates.gamma import draw_gamma
from jaxmc.distributions._discrete import Discrete, Trials, surprise
from jaxmc.distributions._parameters import Concentration
from jaxmc.distributions._slopes import over

TRIALS = Constraint("at least 0", lambda n: n >= 0)


def _times(count: Array, log_p: Array) -> Array:
    """count × log p, where 0 × log 0 is 0."""
    return jnp.where(count == 0, 0, count * log_p)


def _log_poisson(k: Array, mean: Array, log_mean: Array, gap: Array) -> Array:
    """Of the count k = mean + gap, with one logarithm for each count and no derivative."""
    tiny = mean < 1e-20  # where the probability is a power of the mean
    mean, log_held = jnp.where(tiny, 1e-20, mean), jnp.where(tiny, math.log(1e-20), log_mean)
    return log_poisson(k, mean, gap) - (LOG_ROOT_TAU + log_held / 2) + k * (log_mean - log_held)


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

    def _entropy(self) -> Array:
        return (surprise(jnp.log(self.p)) + surprise(log1mexp(jnp.log(self.p)))) / self.p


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
        return {"rate": poisson_rate(default_int())}

    def _draw(self, bits: Bits) -> Array:
        return draw_poisson(bits.elements(self.batch_shape), self.rate)

    def _arrival(self, k: Whole) -> GammaPoint:
        """The count exceeds k if arrival k + 1 of a unit process comes before `rate`."""
        a = k.plus(1)
        return GammaPoint(a.value, self.rate, jnp.log(self.rate), a.value - self.rate + a.rest)

    def _log_mass(self, k: Whole) -> Array:
        return jnp.where(k.value == 0, -self.rate, self._arrival(k).log_density())

    def _quick_log_mass(self, k: Whole) -> Array:
        value = _log_poisson(k.value, self.rate, jnp.log(self.rate), k.value - self.rate + k.rest)
        return jnp.where(k.value == 0, -self.rate, value)

    def _count_slope(self, name: str, x: Array) -> Array:
        k = Whole.floor(x, self._dtype)
        return jnp.where(x == 0, -1, (k.value - self.rate + k.rest) / self.rate)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        tails = self._arrival(k).tails()
        return _or_certain(self.rate == 0, tails.log_upper, tails.log_lower)

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        return _cornish_fisher(self, 1, log_tail, is_lower)


class _WithCount(Pytree):
    """A base that makes `n` the first leaf."""

    n: Array


class Binomial(Trials, _WithCount):
    """The successes in n trials: P(k) = C(n, k) pᵏ (1 - p)ⁿ⁻ᵏ for 0 ≤ k ≤ n.

    Args:
        n: the number of trials.
        p: the probability of a success.
        logits: log(p / (1 - p)), in place of `p`. It stays exact where `p` would round to 0 or 1.

    >>> print(f"{mc.Binomial(2e7, 0.5).log_prob(1e7):.4f}")
    -8.6314
    """

    _others: ClassVar[dict[str, Constraint]] = {"n": TRIALS}

    def __init__(
        self, n: Numbers, p: Numbers | None = None, *, logits: Numbers | None = None
    ) -> None:
        self._set_chance(p, logits)
        self._set_integers(n=n)

    @property
    def support(self) -> tuple[int, Array]:
        return 0, self.n

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        return self._counted(lambda p: draw_binomial(bits, self.n, p), self.n)

    def _failures(self, k: Whole) -> Whole:
        return Whole.floor(self.n, self._dtype).minus(k)

    def _point(self, a: Whole, b: Whole) -> BetaPoint:
        chances = self.p, self._q, self._log_p, self._log_q
        return BetaPoint.between(a.value, b.value, *chances, (a.rest, b.rest))

    def _or_alike(self, k: Whole, mixed: Array) -> Array:
        """`mixed`, unless the trials all have one outcome."""
        successes, failures = k.value, self._failures(k).value
        alike = _times(successes, self._log_p) + _times(failures, self._log_q)
        return jnp.where((successes == 0) | (failures == 0), alike, mixed)

    def _log_mass(self, k: Whole) -> Array:
        point = self._point(k.plus(1), self._failures(k).plus(1))
        return self._or_alike(k, point.log_density() - jnp.log1p(self.n.astype(self._dtype)))

    def _quick_log_mass(self, k: Whole) -> Array:
        """Two Poisson counts, given their total."""
        n, is_rare = Whole.floor(self.n, self._dtype), self.p < self._q
        rare, common = select(is_rare, (k, n.minus(k)), (n.minus(k), k))
        (p, q), logs = (
            in_order(is_rare, self.p, self._q),
            in_order(is_rare, self._log_p, self._log_q),
        )
        gap = residual(rare.value, n.value, p) + (rare.rest - n.rest * p)
        log_n = jnp.log(n.value)
        mixed = _log_poisson(rare.value, n.value * p, log_n + logs[0], gap)
        mixed += _log_poisson(common.value, n.value * q, log_n + logs[1], -gap)
        return self._or_alike(k, mixed - _log_poisson(n.value, n.value, log_n, 0 * log_n))

    def _count_slope(self, name: str, x: Array) -> Array:
        k = Whole.floor(x, self._dtype)
        if self._by_logits:
            return k.value * self._q - self._failures(k).value * self.p
        return over(k.value, self.p) - over(self._failures(k).value, self._q)

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        tails = self._point(k.plus(1), self._failures(k)).tails()
        log_tails = _or_certain(self._log_p == -np.inf, tails.log_upper, tails.log_lower)
        return _or_certain(self._log_q == -np.inf, *log_tails[::-1])[::-1]

    def moments(self) -> tuple[Array, Array]:
        mean = self.n * self.p
        return mean, mean * self._q

    def _guess(self, log_tail: Array, is_lower: Array) -> Array:
        return _cornish_fisher(self, 1 - 2 * self.p, log_tail, is_lower)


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
        return BetaPoint.at(self.n, k.plus(1).value, self.p, (0, k.plus(1).rest))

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


def _or_certain(certain: Array, log_tail: Array, log_other: Array) -> tuple[Array, Array]:
    """The logs of two tails, of which the first holds all the mass where `certain`."""
    return jnp.where(certain, 0, log_tail), jnp.where(certain, -jnp.inf, log_other)


def _counts_fit(n: Any, p: Any) -> Any:
    """Whether a negative binomial count overflows at most once in e^20 draws."""
    with np.errstate(over="ignore"):
        return (n + 7 * n**0.5 + 20) * (1 - p) <= p * (0.999 * np.iinfo(default_int()).max)
