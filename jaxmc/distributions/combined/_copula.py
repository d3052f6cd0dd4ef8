"""Any marginals, joined by the dependence of a multivariate normal.

Each element is the quantile of its marginal at the CDF of a latent normal, which is called its
normal score. `_correlations.py` finds the correlation of those normals.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import check_option, is_distribution
from jaxmc._core.types import Numbers, Shape, Tree
from jaxmc._numerics import normal
from jaxmc._numerics.logs import smaller_tail
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._guards import guarded_log_density, guarded_log_tails, guarded_quantile
from jaxmc.distributions._protocol import is_valid, not_offered, unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.combined._correlations import as_correlation, latent_correlation
from jaxmc.distributions.combined._parts import Composite, as_scalar_law
from jaxmc.distributions.named._elliptical import MultivariateNormal
from jaxmc.distributions.named._normal import NORMAL_ENTROPY


class GaussianCopula(Composite, Tailless):
    """Vectors with the given scalar `marginals`: Xᵢ = Fᵢ⁻¹(Φ(Zᵢ)) for correlated normals Z.

    `marginals` is a list of laws, or one law with a batch of length d. `correlation` is a d × d
    matrix, or one number for every pair. `kind` says whose it is: the "pearson", "spearman" or
    "kendall" correlation of X, or the "latent" one of Z, which is kept as `latent_correlation`.
    A value that the marginals cannot attain is refused, with the range that they can.

    With a discrete marginal there is no `log_prob` and no "kendall", and "spearman" is the
    correlation of the mid-ranks.

    Args:
        marginals: the law of each element.
        correlation: the correlation between the elements.
        kind: "pearson", "spearman", "kendall" or "latent".

    >>> law = mc.GaussianCopula([mc.Normal(), mc.Exponential()], 0.5, kind="kendall")
    >>> print(f"{law.latent_correlation[0, 1]:.4f}")
    0.7071
    """

    marginals: tuple[Distribution, ...] | Distribution
    latent_correlation: Array

    def __init__(self, marginals: Any, correlation: Numbers, *, kind: str = "pearson") -> None:
        check_option("kind", kind, ("pearson", "spearman", "kendall", "latent"))
        self.marginals, size = _as_marginals(marginals)
        if kind == "kendall" and self._has_atoms:
            raise ValueError(
                "`kind` cannot be 'kendall' with a discrete marginal, whose ties change its "
                "meaning. Use 'spearman', 'pearson' or 'latent'."
            )
        wanted = as_correlation(correlation, size, self._dtype)
        self.latent_correlation = latent_correlation(self._parts, wanted, kind)

    @property
    def _parts(self) -> tuple[Distribution, ...]:
        return self.marginals if isinstance(self.marginals, tuple) else (self.marginals,)

    def _each(self, function: Callable[..., Tree], *vectors: Array) -> Tree:
        """`function` of each marginal and its own entry of each vector, along the last axis."""
        if isinstance(self.marginals, Distribution):
            values = function(self.marginals, *vectors)
            # A value that the marginals share, such as an end of the support, is given to each.
            return jax.tree.map(
                lambda y: y * jnp.ones(self.event_shape, jnp.result_type(y)), values
            )
        results = []
        for index, law in enumerate(self.marginals):
            results.append(function(law, *(vector[..., index] for vector in vectors)))
        return jax.tree.map(lambda *y: jnp.stack(jnp.broadcast_arrays(*y), -1), *results)

    @property
    def _latent_law(self) -> MultivariateNormal:
        return MultivariateNormal(0, self.latent_correlation)

    @property
    def valid(self) -> Array:
        return is_valid(self._latent_law) & self._each(is_valid).all()

    @property
    def batch_shape(self) -> Shape:
        return ()

    @property
    def event_shape(self) -> Shape:
        return self.latent_correlation.shape[-1:]

    @property
    def support(self) -> tuple[Array, Array]:
        return self._each(lambda law: law.support)

    def _draw(self, bits: Bits) -> Array:
        return self._from_normals(self._latent_law._draw(bits))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        latent_law = self._latent_law._for_points(principal=False)
        return self._from_normals(latent_law.from_uniforms(lower, upper))

    def _from_normals(self, z: Array) -> Array:
        def quantile(law: Distribution, lower: Array, upper: Array) -> Array:
            return guarded_quantile(law, Uniforms(lower, upper))

        return self._each(quantile, normal.cdf(z), normal.cdf(-z))

    @unguarded
    def log_density(self, x: Array) -> Array:
        if self._has_atoms:
            raise NotImplementedError(
                "With a discrete marginal, the probabilities of a `GaussianCopula` are integrals "
                "with no closed form. It can be sampled, but cannot be weighted or be a proposal."
            )
        marginal_log_densities = self._each(guarded_log_density, x)
        log_tail, is_lower = smaller_tail(*self._each(guarded_log_tails, x))
        # The normal score comes from the smaller tail, which is exact far out on either side.
        inside = log_tail != -np.inf
        z = normal.quantile_of_log(jnp.where(inside, log_tail, -1))
        z = jnp.where(is_lower, z, -z)

        log_jacobian = jnp.sum(marginal_log_densities - normal.log_pdf(z), -1)
        return jnp.where(inside.all(-1), self._latent_law.log_density(z) + log_jacobian, -np.inf)

    def moments(self) -> tuple[Array, Array]:
        return self._each(lambda law: law.moments())

    def _entropy(self) -> Array:
        if self._has_atoms:
            raise not_offered(self, "an entropy in closed form")
        # Each marginal takes the place of a standard normal, and the dependence is unchanged.
        changes = self._each(lambda law: law.entropy - NORMAL_ENTROPY)
        return self._latent_law.entropy + changes.sum(-1)

    def _score(self, x: Array) -> Array | None:
        if not self._has_atoms:
            return None
        discrete_marginals = [law for law in self._parts if law._has_atoms]
        zero = _refuse_derivative(discrete_marginals, self.latent_correlation)
        return jnp.broadcast_to(zero, x.shape[:-1])


@jax.custom_jvp
def _refuse_derivative(marginals: Tree, latent: Array) -> Array:
    """Zero, which raises if it is differentiated in either argument."""
    return jnp.zeros((), latent.dtype)


@functools.partial(_refuse_derivative.defjvp, symbolic_zeros=True)
def _refuse_derivative_jvp(primals: tuple[Tree, Array], tangents: Tree) -> tuple[Array, Array]:
    if all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents)):
        zero = _refuse_derivative(*primals)
        return zero, jnp.zeros_like(zero)
    raise NotImplementedError(
        "A `GaussianCopula` with a discrete marginal has no unbiased derivative in that marginal "
        "or in the correlation. Hold them fixed, with `kind='latent'`, or use a `Joint`."
    )


def _as_marginals(marginals: Any) -> tuple[tuple[Distribution, ...] | Distribution, int]:
    """The checked marginals, and how many they are."""
    if isinstance(marginals, Sequence) and not is_distribution(marginals):
        laws = tuple(as_scalar_law(f"marginals[{i}]", law) for i, law in enumerate(marginals))
        batches = [law.batch_shape for law in laws]
        if len(laws) > 1 and not any(batches):
            return laws, len(laws)
    else:
        law = as_scalar_law("marginals", marginals)
        batches = [law.batch_shape]
        if len(law.batch_shape) == 1 and law.batch_shape[0] > 1:
            return law, law.batch_shape[0]
    raise ValueError(
        "`marginals` must be a list of two or more laws with no batch, or one law with a batch "
        f"of that length; got the batch shapes {batches}."
    )
