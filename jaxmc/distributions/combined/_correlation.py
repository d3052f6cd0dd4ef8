"""The latent correlation at which a Gaussian copula has a given Pearson correlation.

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

from jaxmc._core import loops
from jaxmc._numerics import normal
from jaxmc._numerics.logs import smaller_tail
from jaxmc._numerics.roots import find_root
from jaxmc.distributions._from_tails import TailRule

_TERMS = 512
_NODES = 4096


class Steps(NamedTuple):
    """Standardised marginals as Σ height × 1[Z > z]. The fields are [marginal, node]."""

    z: Array
    height: Array

    @classmethod
    def from_rule(cls, rule: TailRule, *, ranks: bool) -> Self:
        """The steps of the marginals in `rule`, or with `ranks`, those of their mid-ranks."""
        log_tail, below = smaller_tail(rule.log_lower, rule.log_upper)
        counts = log_tail > -np.inf
        z = normal.quantile_of_log(jnp.where(counts, log_tail, -200))
        z, height = jnp.where(below, z, -z), jnp.where(counts, rule.width, 0)
        if ranks:
            ends = jnp.zeros_like(z[:1])
            atoms = jnp.diff(jnp.exp(rule.log_lower), axis=0, prepend=ends, append=ends + 1)
            height, variance = (atoms[1:] + atoms[:-1]) / 2, (1 - jnp.sum(atoms**3, 0)) / 12
        else:
            variance = rule.moments()[1]
        height *= jnp.where((variance > 0) & (variance < np.inf), variance**-0.5, np.nan)
        padding = [(0, _NODES - len(z)), (0, 0)]
        z, height = z.reshape(len(z), -1), height.reshape(len(z), -1)
        return cls(jnp.pad(z, padding, mode="edge").T, jnp.pad(height, padding).T)

    def coefficients(self) -> Array:
        """aₖ = Σ height φ(z) hₖ₋₁(z) / √k, for k from 1."""
        root = jnp.exp(normal.log_pdf(self.z) / 2)  # φ itself may underflow
        weight = self.height * root

        def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            earlier, latest = pair
            following = (self.z * latest - jnp.sqrt(k - 1) * earlier) / jnp.sqrt(k)
            return (latest, following), jnp.sum(weight * latest, -1) / jnp.sqrt(k)

        orders = jnp.arange(1, _TERMS + 1, dtype=self.z.dtype)
        return loops.scan(advance, (jnp.zeros_like(root), root), orders)[1].T


def _greatest_covariance(a: Steps, b: Steps) -> Array:
    """ΣΣ of the heights times min(F, G) - F G, for two marginals that share one Z."""
    zero = jnp.zeros(1, a.z.dtype)
    below = jnp.concatenate([zero, jnp.cumsum(b.height * normal.cdf(b.z))])
    above = jnp.concatenate([lax.cumsum(b.height * normal.cdf(-b.z), reverse=True), zero])
    split = jnp.searchsorted(b.z, a.z)
    return jnp.sum(a.height * (normal.cdf(-a.z) * below[split] + normal.cdf(a.z) * above[split]))


def _correlation(r: Array, products: Array, remainders: Array) -> Array:
    """Mehler's series. Past its last term, two laws with jumps have terms that fall as k^(-3/2)."""
    series = jnp.sum(products * r[..., None] ** np.arange(1, _TERMS + 1), -1)
    near = (abs(r) > 0.9) & (abs(r) < 1)
    t = -_TERMS * jnp.log(jnp.where(near, abs(r), 0.5))
    share = jnp.exp(-t) - jnp.sqrt(math.pi * t) * special.erfc(jnp.sqrt(t))
    share = jnp.where(abs(r) < 1, share, 1)
    return series + share * jnp.where(r < 0, remainders[..., 0], remainders[..., 1])


def solve_latent(steps: Steps, wanted: Array) -> tuple[Array, Array, Array]:
    """For each pair i < j: the latent correlation, and the least and greatest attainable."""
    rows, columns = np.triu_indices(len(steps.z), 1)
    coefficients = steps.coefficients()
    products = coefficients[rows] * coefficients[columns]
    series = jnp.stack([products[:, 1::2].sum(-1) - products[:, ::2].sum(-1), products.sum(-1)], -1)

    def bounds(pair: tuple[Array, Array]) -> Array:
        a, b = (Steps(steps.z[i], steps.height[i]) for i in pair)
        mirrored = Steps(-b.z[::-1], b.height[::-1])
        return jnp.stack([-_greatest_covariance(a, mirrored), _greatest_covariance(a, b)])

    # The series is the more exact unless both marginals have variance that it has not reached.
    missing = lax.stop_gradient(1 - jnp.sum(coefficients**2, -1))
    rough = jnp.minimum(missing[rows], missing[columns]) > 1e-4
    direct = lax.cond(
        rough.any(), lambda: lax.map(bounds, (rows, columns), batch_size=16), lambda: series
    )
    remainders = jnp.where(rough[:, None], direct - series, 0)
    least, greatest = (series + remainders).T

    def excess(r: Array, target: Array, *terms: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda r: _correlation(r, *terms) - target, (r,), (jnp.ones_like(r),))

    target = wanted[rows, columns]
    latent = find_root(excess, target, -1, 1, args=(target, products, remainders))
    return latent, least, greatest
