"""The correlation of two normals that gives two marginals the Pearson correlation asked for.

Write each marginal as Σ aₖ hₖ(Z), in the orthonormal Hermite polynomials of its normal score Z.
By Mehler's formula (1866) two of them have the covariance Σ aₖ bₖ rᵏ at the latent correlation r,
which increases with r. Its values at ±1 are the bounds of Hoeffding (1940) and Fréchet (1951).
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._backend import loops
from jaxmc._numerics import normal
from jaxmc._numerics.logs import smaller_tail
from jaxmc._numerics.roots import find_root
from jaxmc.distributions._quadrature import MOST_NODES, TailRule

# These are choices.
_TERMS = 512
_MOST_MISSING_VARIANCE = 1e-4  # the share that the terms may leave out: the quadrature's accuracy
_PAIRS_AT_ONCE = 16  # which bounds the memory
_REMAINDER_FROM = 0.9  # below this correlation, its power `_TERMS` is under 1e-23
_LOG_EMPTY_TAIL = -200  # for a node past the support, which keeps its z beyond all the others


class Steps(NamedTuple):
    """Standardised marginals as Σ height × 1[Z > z]. The fields are [marginal, node]."""

    z: Array
    height: Array

    @classmethod
    def from_rule(cls, rule: TailRule, *, ranks: bool) -> Self:
        """The steps of the marginals in `rule`, or with `ranks`, those of their mid-ranks."""
        log_tail, is_lower = smaller_tail(rule.log_lower, rule.log_upper)
        is_inside = log_tail > -np.inf
        z = normal.quantile_of_log(jnp.where(is_inside, log_tail, _LOG_EMPTY_TAIL))
        z = jnp.where(is_lower, z, -z)

        if ranks:
            # A mid-rank rises by half the mass on each side of a step, and ties lessen its spread.
            zeros = jnp.zeros_like(z[:1])
            masses = jnp.diff(jnp.exp(rule.log_lower), axis=0, prepend=zeros, append=zeros + 1)
            height = (masses[1:] + masses[:-1]) / 2
            variance = (1 - jnp.sum(masses**3, 0)) / 12
        else:
            height = jnp.where(is_inside, rule.width, 0)
            _, variance = rule.moments()
        height *= jnp.where((variance > 0) & (variance < np.inf), variance**-0.5, np.nan)

        # Discrete and continuous laws have rules of different lengths.
        padding = [(0, MOST_NODES - len(z)), (0, 0)]
        z = jnp.pad(z.reshape(len(z), -1), padding, mode="edge")
        height = jnp.pad(height.reshape(len(height), -1), padding)
        return cls(z=z.T, height=height.T)

    def hermite_coefficients(self) -> Array:
        """aₖ = Σ height φ(z) hₖ₋₁(z) / √k, for k from 1."""
        # φ itself may underflow, so one root of it goes in the weight and one in the polynomial.
        root_density = jnp.exp(normal.log_pdf(self.z) / 2)
        weight = self.height * root_density

        def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            previous, current = pair
            following = (self.z * current - jnp.sqrt(k - 1) * previous) / jnp.sqrt(k)
            return (current, following), jnp.sum(weight * current, -1) / jnp.sqrt(k)

        orders = jnp.arange(1, _TERMS + 1, dtype=self.z.dtype)
        _, coefficients = loops.scan(advance, (jnp.zeros_like(root_density), root_density), orders)
        return coefficients.T


class LatentPairs(NamedTuple):
    """For each pair i < j: the latent correlation, and the range that the marginals can attain."""

    latent: Array
    least: Array
    greatest: Array


def solve_latent(steps: Steps, wanted: Array) -> LatentPairs:
    """The latent correlations at which the marginals have the correlation matrix `wanted`."""
    rows, columns = np.triu_indices(len(steps.z), 1)
    coefficients = steps.hermite_coefficients()
    products = coefficients[rows] * coefficients[columns]
    at_minus_one = products[:, 1::2].sum(-1) - products[:, ::2].sum(-1)
    series_bounds = jnp.stack([at_minus_one, products.sum(-1)], -1)

    def bounds_of_pair(pair: tuple[Array, Array]) -> Array:
        a, b = (Steps(z=steps.z[i], height=steps.height[i]) for i in pair)
        # The least covariance is the greatest one with -Z in place of Z.
        mirrored = Steps(z=-b.z[::-1], height=b.height[::-1])
        return jnp.stack([-_greatest_covariance(a, mirrored), _greatest_covariance(a, b)])

    def direct_bounds() -> Array:
        return lax.map(bounds_of_pair, (rows, columns), batch_size=_PAIRS_AT_ONCE)

    # The series is the more exact unless both marginals have variance that it has not reached.
    missing = lax.stop_gradient(1 - jnp.sum(coefficients**2, -1))
    is_rough = jnp.minimum(missing[rows], missing[columns]) > _MOST_MISSING_VARIANCE
    bounds = lax.cond(is_rough.any(), direct_bounds, lambda: series_bounds)
    remainders = jnp.where(is_rough[:, None], bounds - series_bounds, 0)
    least, greatest = (series_bounds + remainders).T

    target = wanted[rows, columns]
    latent = find_root(_excess, target, -1, 1, args=(target, products, remainders))
    return LatentPairs(latent=latent, least=least, greatest=greatest)


def _greatest_covariance(a: Steps, b: Steps) -> Array:
    """ΣΣ of the heights times min(F, G) - F G, for two marginals that share one Z."""
    zero = jnp.zeros(1, a.z.dtype)
    # The steps are sorted, so running sums over those of b take the place of the double sum.
    below = jnp.concatenate([zero, jnp.cumsum(b.height * normal.cdf(b.z))])
    above = jnp.concatenate([lax.cumsum(b.height * normal.cdf(-b.z), reverse=True), zero])
    split = jnp.searchsorted(b.z, a.z)
    return jnp.sum(a.height * (normal.cdf(-a.z) * below[split] + normal.cdf(a.z) * above[split]))


def _excess(r: Array, target: Array, products: Array, remainders: Array) -> tuple[Array, Array]:
    """How far the correlation at the latent r is above the target, and the slope of that."""

    def excess(r: Array) -> Array:
        return _correlation(r, products, remainders) - target

    return jax.jvp(excess, (r,), (jnp.ones_like(r),))


def _correlation(r: Array, products: Array, remainders: Array) -> Array:
    """Mehler's series, and a share of the `remainders` that it leaves out at r = -1 and 1."""
    series = jnp.sum(products * r[..., None] ** np.arange(1, _TERMS + 1), -1)
    # Past the last term, two laws with jumps have terms that fall as k^(-3/2). The share is the
    # integral of those times |r|ᵏ.
    is_near_one = (abs(r) > _REMAINDER_FROM) & (abs(r) < 1)
    t = -_TERMS * jnp.log(jnp.where(is_near_one, abs(r), 0.5))
    share = jnp.exp(-t) - jnp.sqrt(math.pi * t) * special.erfc(jnp.sqrt(t))
    share = jnp.where(abs(r) < 1, share, 1)
    return series + share * jnp.where(r < 0, remainders[..., 0], remainders[..., 1])
