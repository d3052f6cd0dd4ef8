"""The gamma law, and the laws built from it."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import poison
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import beta, gamma
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.exact import residual
from jaxmc._numerics.gamma import GammaPoint
from jaxmc._numerics.incomplete import at_least_one
from jaxmc._numerics.logs import (
    LOG_HALF,
    LOG_ROOT_TAU,
    complete_tails,
    log1mexp,
    log1p_square,
    log_ratio,
    scaled_exp,
)
from jaxmc._numerics.stirling import deviance, log1pmx, stirling_error
from jaxmc._variates.gamma import draw_beta, draw_dirichlet, draw_scaled_gamma, draw_t
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._base import Continuous, Tailless
from jaxmc.distributions._parameters import Concentration, Positive
from jaxmc.distributions.named._symmetric import Symmetric


class _GammaFamily(Continuous):
    _shape_and_rate: ClassVar[Any]
    support = (0.0, math.inf)

    def _draw(self, bits: Bits) -> Array:
        return draw_scaled_gamma(bits.elements(self.batch_shape), *self._shape_and_rate)

    def _point(self, x: Array) -> GammaPoint:
        a, rate = (value.astype(x.dtype) for value in self._shape_and_rate)
        z = rate * x
        log_z = jnp.where((z > 1e-30) & (z < 1e30), jnp.log(z), jnp.log(rate) + jnp.log(x))
        return GammaPoint(a, z, log_z, residual(a, rate, x))

    def log_density(self, x: Array) -> Array:
        return self._point(x).log_density() + jnp.log(self._shape_and_rate[1])

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._point(x).tails()[:2]

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, rate = (value.astype(log_lower.dtype) for value in self._shape_and_rate)
        offset = gamma.quantile_offset(a, *complete_tails(log_lower, log_upper))
        return scaled_exp(at_least_one(a) / rate, offset)

    def moments(self) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate
        return a / rate, a / rate / rate


class Gamma(_GammaFamily):
    """The gamma law, with density rateᵃ xᵃ⁻¹ exp(-rate x) / Γ(a) for a = concentration.

    The second argument is a rate: SciPy's and NumPy's scale is 1 / rate.

    >>> print(f"{mc.Gamma(2.5).icdf(0.95):.4f}")
    5.5352
    """

    concentration: Concentration
    rate: Positive

    def __init__(self, concentration: Numbers, rate: Numbers = 1) -> None:
        self._set_parameters(concentration=concentration, rate=rate)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.concentration, self.rate


class ChiSquared(_GammaFamily):
    """The law of a sum of `df` squared standard normals: Gamma(df / 2, 1 / 2).

    >>> print(f"{mc.ChiSquared(1).isf(0.05):.3f}")
    3.841
    """

    df: Concentration

    def __init__(self, df: Numbers) -> None:
        self._set_parameters(df=df)

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.df / 2, jnp.full((), 0.5, self.df.dtype)


class Beta(Continuous):
    """The beta law, with density xᵃ⁻¹ (1 - x)ᵇ⁻¹ / B(a, b) between 0 and 1.

    >>> print(f"{mc.Beta(2.0, 5.0).cdf(0.5):.4f}")
    0.8906
    """

    a: Concentration
    b: Concentration
    support = (0.0, 1.0)

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._set_parameters(a=a, b=b)

    def _draw(self, bits: Bits) -> Array:
        return draw_beta(bits.elements(self.batch_shape), self.a, self.b)

    def _point(self, x: Array) -> BetaPoint:
        return BetaPoint.at(self.a.astype(x.dtype), self.b.astype(x.dtype), x)

    def log_density(self, x: Array) -> Array:
        return self._point(x).log_density()

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._point(x).tails()[:2]

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        a, b = self.a.astype(log_lower.dtype), self.b.astype(log_lower.dtype)
        offset = beta.quantile_offset(a, b, *complete_tails(log_lower, log_upper))
        return elementwise(lambda *x: BetaPoint.from_offset(*x).x)(a, b, offset)

    def moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, self.a / total * (self.b / total) / (total + 1)


class StudentT(Symmetric):
    """Student's law, with density ∝ (1 + z² / df)^(-(df + 1) / 2) at z = (x - loc) / scale.

    Its mean is NaN for df ≤ 1. Its variance is infinite for 1 < df ≤ 2, and NaN below.

    >>> print(f"{mc.StudentT(10).icdf(0.975):.3f}")
    2.228
    """

    df: Concentration

    def __init__(self, df: Numbers, loc: Numbers = 0, scale: Numbers = 1) -> None:
        self._set_parameters(df=df, loc=loc, scale=scale)

    def _draw(self, bits: Bits) -> Array:
        return self.loc + self.scale * draw_t(bits.elements(self.batch_shape), self.df)

    @property
    def _log_peak(self) -> Array:
        """The log density of Z at 0, from Stirling's formula with its error."""
        a = self.df / 2
        ratio = a * log1pmx(0.5 / a) + stirling_error(a + 0.5) - stirling_error(a)
        return ratio - LOG_ROOT_TAU

    def _standard_log_prob(self, z: Array) -> Array:
        root, power = z / jnp.sqrt(self.df), (self.df + 1) / 2
        # With a huge df the square may underflow, and with a tiny one the root may overflow.
        fall = jnp.where(
            abs(root) < 1e-9, (1 + 1 / self.df) / 2 * z * z, power * log1p_square(root)
        )
        far = 2 * power * log_ratio(abs(z), jnp.sqrt(self.df))
        return self._log_peak - jnp.where(abs(root) > 1e9, far, fall)

    def _as_beta(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The shapes of the beta law of df / (df + Z²), and the z at that law's centre."""
        # Further on, the law is normal to rounding and z² / df would underflow.
        df = jnp.minimum(self.df.astype(dtype), np.finfo(dtype).max ** 0.65)
        return df / 2, jnp.full((), 0.5, dtype), jnp.sqrt(df / at_least_one(df / 2))

    def _log_tail(self, z: Array) -> Array:
        a, b, centre = self._as_beta(z.dtype)
        beyond = BetaPoint.from_offset(a, b, -2 * log_ratio(z, centre)).tails().log_lower
        # The offset is singular at 0, where the tail is a straight line.
        linear = jnp.log1p(-2 * jnp.exp(self._log_peak) * z)
        return LOG_HALF + jnp.where(z < _flat_within(centre), linear, beyond)

    @elementwise
    def _tail_quantile(self, log_tail: Array) -> Array:
        a, b, centre = self._as_beta(log_tail.dtype)
        beyond = jnp.where(log_tail > LOG_HALF, 0, log_tail - LOG_HALF)
        linear = -jnp.expm1(beyond) / (2 * jnp.exp(self._log_peak))
        flat = linear < _flat_within(centre)
        beyond = jnp.where(flat, LOG_HALF, beyond)
        offset = beta.quantile_offset(a, b, beyond, log1mexp(beyond))
        return jnp.where(flat, linear, centre * jnp.exp(-offset / 2))

    @elementwise
    def moments(self) -> tuple[Array, Array]:
        finite = self.scale**2 * (self.df / (self.df - 2))
        variance = jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))
        return poison(self.loc, self.df > 1), variance


def _flat_within(centre: Array) -> Array:
    """How far from 0 the density of Student's law is constant to rounding."""
    return centre * np.finfo(centre.dtype).eps ** 0.5


class Dirichlet(Tailless):
    """Shares that sum to 1, with density ∝ Π xᵢ^(aᵢ - 1) for the concentrations a.

    >>> print(mc.Dirichlet([1.0, 1.0, 2.0]).mean)
    [0.25 0.25 0.5 ]
    """

    concentration: Concentration
    _ranks: ClassVar[dict[str, int]] = {"concentration": 1}
    _degenerate: ClassVar[bool] = True
    support = (0.0, 1.0)

    def __init__(self, concentration: Numbers) -> None:
        shape = self._set_parameters(concentration=concentration)["concentration"].shape
        if not shape or shape[-1] < 2:
            raise ValueError(
                f"`concentration` must have a last axis of two or more shares; got shape {shape}."
            )

    @property
    def _total(self) -> Array:
        return self.concentration.sum(-1, keepdims=True)

    @property
    def valid(self) -> Array:
        return super().valid.all(-1) & (self._total[..., 0] < np.inf)

    @property
    def event_shape(self) -> Shape:
        return self.concentration.shape[-1:]

    def _draw(self, bits: Bits) -> Array:
        return draw_dirichlet(bits.elements(self.batch_shape), self.concentration)

    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        a, u = self.concentration, Uniforms(lower, upper)
        # Near 0, where a gamma quantile underflows, its CDF is xᵃ / Γ(a + 1).
        log_small = (log_lower(u) + special.gammaln(a + 1)) / a
        small = log_small < -40
        large = Gamma(jnp.where(small, 1, a))._quantile(u)
        return jax.nn.softmax(jnp.where(small, log_small, jnp.log(large)))

    def log_density(self, x: Array) -> Array:
        """In Loader's form (2000), where the large terms have cancelled."""
        a, total = self.concentration, self._total
        gap = abs(x.sum(-1) - 1)
        inside = (gap <= 2e-6 * math.sqrt(a.shape[-1])) & (x >= 0).all(-1)
        terms = _log_share(a, total, jnp.where(inside[..., None], x, 0.5))
        value = terms.sum(-1) + (stirling_error(total) - jnp.log(total / (2 * math.pi)) / 2)[..., 0]
        return poison(jnp.where(inside & (terms > -np.inf).all(-1), value, -np.inf), gap == gap)

    def moments(self) -> tuple[Array, Array]:
        a, zero = self.concentration, jnp.zeros_like(self._total)
        # The sum of the others, which `total - a` would lose beside a dominant share.
        before = jnp.concatenate([zero, jnp.cumsum(a[..., :-1], -1)], -1)
        after = jnp.concatenate([jnp.cumsum(a[..., :0:-1], -1)[..., ::-1], zero], -1)
        mean = a / self._total
        return mean, mean * ((before + after) / self._total) / (self._total + 1)


@elementwise
def _log_share(a: Array, total: Array, x: Array) -> Array:
    direct = a * (jnp.log(total) - jnp.log(a) + 1) - total * x + special.xlogy(a - 1, x)
    near = -deviance(a, total * x) - jnp.log(x)
    constant = jnp.log(a / (2 * math.pi)) / 2 - stirling_error(a)
    return constant + jnp.where(total * x > 1e-3 * a, near, direct)
