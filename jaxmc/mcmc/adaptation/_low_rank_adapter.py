"""Learning a low-rank correction to a diagonal metric, for the directions that it scales worst.

Each window multiplies a thin basis by the covariances of the positions and of the gradients. That
is one turn of subspace iteration towards the widest and the narrowest directions (see Halko,
Martinsson and Tropp, "Finding structure with randomness", 2011). It also gives both covariances
within the basis, from which the stretch of each direction follows.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.mcmc._metrics import LowRankFactor, dot
from jaxmc.mcmc.adaptation._covariances import eigen, fit_dense_factor, welford_step
from jaxmc.mcmc.adaptation._warmup import Warmup

_RANK = 16  # a choice: enough for a few strong factors, and cheap beside most gradients
_LEAST_LOG_STRETCH = math.log(1.25)  # a choice: a smaller stretch is taken for noise


class LowRankAdapter(NamedTuple):
    """The current correction, and what this window has seen in the units of the diagonal.

    Attributes:
        left, right, stretch: those of the `LowRankFactor`.
        basis: orthonormal columns, half for the wide directions and half for the narrow ones.
        num_draws: the number of draws in this window.
        mean: that of the positions and that of the gradients, stacked.
        sketch: the scatter matrix of each, times `basis`.
    """

    left: Array
    right: Array
    stretch: Array
    basis: Array
    num_draws: Array
    mean: Array
    sketch: Array

    @classmethod
    def init(cls, size: int, dtype: DTypeLike) -> Self:
        """No correction, and a random basis that is the same in every run."""
        basis, _ = jnp.linalg.qr(Bits.fixed().first((size, 2 * _RANK)).uniform(dtype) - 0.5)
        no_directions = jnp.zeros((size, _RANK), dtype)
        return cls(
            left=no_directions,
            right=no_directions,
            stretch=jnp.ones(_RANK, dtype),
            basis=basis,
            num_draws=jnp.zeros((), dtype),
            mean=jnp.zeros((2, size), dtype),
            sketch=jnp.zeros((2, *basis.shape), dtype),
        )

    @property
    def factor(self) -> LowRankFactor:
        return LowRankFactor(left=self.left, right=self.right, stretch=self.stretch)

    def observe(self, warmup: Warmup, series: Array, is_counted: Array) -> Self:
        """Add one step's positions and gradients, which `series` stacks, to the window."""
        step = welford_step(
            warmup, series, is_counted=is_counted, num_draws=self.num_draws, mean=self.mean
        )
        products = dot(step.from_old_mean, dot(step.from_new_mean.mT, self.basis))
        sketch = self.sketch + warmup.devices.sum(products)
        return self._replace(num_draws=step.num_draws, mean=step.mean, sketch=sketch)

    def refit(self, fits_anew: Array, scale: Array, least_product: Array) -> Self:
        """End a window. Either it `fits_anew`, or it follows a diagonal that gains a `scale`."""
        sketch = self.sketch / self.num_draws
        covariances = dot(self.basis.T, sketch)
        scale = scale[:, None]
        rescaled = self.factor._replace(left=self.left / scale, right=self.right * scale)
        factor = select(fits_anew, _fit_factor(self.basis, covariances, least_product), rescaled)
        basis = _next_basis(sketch, covariances, scale)

        # A window that met an overflow, or a stretch of 0, changes nothing.
        parts = (*factor, basis, 1 / factor.stretch)
        is_finite = jnp.isfinite(sum(part.sum() for part in parts))
        factor = select(is_finite, factor, self.factor)
        return self._replace(
            left=factor.left,
            right=factor.right,
            stretch=factor.stretch,
            basis=jnp.where(is_finite, basis, self.basis),
            num_draws=jnp.zeros_like(self.num_draws),
            mean=jnp.zeros_like(self.mean),
            sketch=jnp.zeros_like(self.sketch),
        )


def _fit_factor(basis: Array, covariances: Array, least_product: Array) -> LowRankFactor:
    """The directions that a dense metric within the basis would stretch or shrink the most."""
    dense = fit_dense_factor(covariances, least_product)
    vectors, stretches, _ = jnp.linalg.svd(dense.factor)
    worst = jnp.argsort(-abs(jnp.log(stretches)))[:_RANK]
    directions = dot(basis, vectors[:, worst])
    stretches = stretches[worst]
    stretches = jnp.where(abs(jnp.log(stretches)) > _LEAST_LOG_STRETCH, stretches, 1)
    return LowRankFactor(left=directions, right=directions, stretch=stretches)


def _next_basis(sketch: Array, covariances: Array, scale: Array) -> Array:
    """One turn of subspace iteration, in the units of the next window's diagonal."""
    # Positions vary most along the wide directions, and gradients along the narrow ones.
    _, vectors = eigen(covariances)
    wide, narrow = dot(sketch, vectors[..., -_RANK:])
    candidates = jnp.hstack([wide / scale, narrow * scale])
    # The two kinds alternate, leading directions first, so that those keep the most precision.
    order = np.arange(2 * _RANK).reshape(2, _RANK).T.ravel()[::-1]
    basis, _ = jnp.linalg.qr(candidates[:, order])
    return basis
