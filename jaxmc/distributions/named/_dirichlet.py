"""The Dirichlet law: independent gammas, each divided by their sum."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import nan_if_invalid
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.stirling import deviance, digamma_gap, stirling_error
from jaxmc._variates.gamma import draw_dirichlet
from jaxmc._variates.inversion import log_lower
from jaxmc.distributions._guards import guarded_quantile
from jaxmc.distributions._parameters import Concentration
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._gamma import Gamma, gamma_entropy

_LOG_POWER_LAW_BELOW = -40  # where exp(-x) is 1 in float64, so that a gamma's CDF is a power of x
_SUM_ROUNDING = 2e-6  # a choice: about 16 roundings of float32, for each root of the share count
_LEAST_NEAR_RATIO = 1e-3  # a choice: under this share of its mean, a term has nothing to cancel


class Dirichlet(Tailless):
    """Shares that sum to 1, with density ∝ Π xᵢ^(aᵢ - 1) for the concentrations a.

    Args:
        concentration: a positive number for each share, along the last axis.

    >>> print(mc.Dirichlet([1.0, 1.0, 2.0]).mean)
    [0.25 0.25 0.5 ]
    """

    concentration: Concentration
    support = (0.0, 1.0)
    _event_ranks: ClassVar[dict[str, int]] = {"concentration": 1}
    _is_degenerate = True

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

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        a = self.concentration
        u = Uniforms(lower, upper)
        # Near 0, where a gamma quantile underflows, its CDF is xᵃ / Γ(a + 1).
        log_small = (log_lower(u) + special.gammaln(a + 1)) / a
        is_small = log_small < _LOG_POWER_LAW_BELOW
        large = guarded_quantile(Gamma(jnp.where(is_small, 1, a)), u)
        return jax.nn.softmax(jnp.where(is_small, log_small, jnp.log(large)))

    @unguarded
    def log_density(self, x: Array) -> Array:
        """In Loader's form (2000), where the large terms have cancelled."""
        a = self.concentration
        total = self._total
        sum_error = abs(x.sum(-1) - 1)
        inside = (sum_error <= _SUM_ROUNDING * math.sqrt(a.shape[-1])) & (x >= 0).all(-1)

        terms = _log_density_term(a, total, jnp.where(inside[..., None], x, 0.5))
        constant = stirling_error(total) - jnp.log(total / (2 * math.pi)) / 2
        log_density = terms.sum(-1) + constant[..., 0]
        # The terms hold -total Σx, which is constant on the simplex but has a slope off it.
        share_sum = jnp.where(inside, x.sum(-1), 1)
        log_density += lax.stop_gradient(total[..., 0]) * (share_sum - lax.stop_gradient(share_sum))

        is_possible = inside & (terms > -np.inf).all(-1)
        return nan_if_invalid(jnp.where(is_possible, log_density, -np.inf), ~jnp.isnan(sum_error))

    def moments(self) -> tuple[Array, Array]:
        a = self.concentration
        # The sum of the others, which `total - a` would lose beside a dominant share.
        zero = jnp.zeros_like(self._total)
        before = jnp.concatenate([zero, jnp.cumsum(a[..., :-1], -1)], -1)
        after = jnp.concatenate([jnp.cumsum(a[..., :0:-1], -1)[..., ::-1], zero], -1)
        mean = a / self._total
        return mean, mean * ((before + after) / self._total) / (self._total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(self.concentration)


def dirichlet_entropy(a: Array) -> Array:
    """That of the gammas, less that of their sum and of its Jacobian."""
    total = a.sum(-1)
    log_jacobian = (a.shape[-1] - 1) * (jnp.log(total) - digamma_gap(total))
    return gamma_entropy(a).sum(-1) - gamma_entropy(total) - log_jacobian


@elementwise
def _log_density_term(a: Array, total: Array, x: Array) -> Array:
    """The log density of Gamma(a, total) at one share."""
    log_power = jnp.where((a == 1) & (x == 0), 0, (a - 1) * jnp.log(x))
    direct = a * (jnp.log(total) - jnp.log(a) + 1) - total * x + log_power
    near = -deviance(a, total * x) - jnp.log(x)
    constant = jnp.log(a / (2 * math.pi)) / 2 - stirling_error(a)
    return constant + jnp.where(total * x > _LEAST_NEAR_RATIO * a, near, direct)
