"""Brownian motion, seen at given times."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import NON_NEGATIVE, as_floats, broadcast_shapes, concrete, require
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import normal
from jaxmc._tracing.compiling import compiled
from jaxmc._variates.covariance import correlate
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._guards import guarded_log_density
from jaxmc.distributions._parameters import on_device, with_fields
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._elliptical import MultivariateNormal, principal_axes, whole_normals

_MOST_ROTATED = 4096  # times, whose components take a matrix of that order to find and to apply
_EXACT = lax.Precision.HIGHEST


class Components(NamedTuple):
    """The principal components of a path are products of those in time and those in space."""

    in_time: Array
    in_space: Array
    ranks: Array
    """Of the variance of each product, from 0 for the largest."""


class BrownianMotion(Tailless):
    """The values at `times` of a Brownian motion from W(0) = 0, so that Cov(Wₛ, Wₜ) = min(s, t) Σ.

    Plain draws sum independent steps, in time linear in their number. Sobol, stratified and
    Latin points give their first coordinates to the principal components (Acworth, Broadie and
    Glasserman, 1998), which takes a matrix product; beyond 4,096 times they sum steps too.

    Args:
        times: increasing times, at least 0, of shape [..., T]. They need not be evenly spaced.
        covariance: Σ, of shape [..., d, d], for d correlated motions. A draw has the shape [T]
            without it, and [T, d] with it.

    >>> law = mc.BrownianMotion([0.25, 0.5, 1.0])
    >>> print(law.sample(key, (5,)).shape, law.variance)
    (5, 3) [0.25 0.5  1.  ]
    """

    times: Array
    _unit: MultivariateNormal | None
    """The law of a step of length 1, or None for one standard motion."""
    _components: Components | tuple[()] | None
    """None until they are needed, and empty if they are not to be used."""
    _broadcasts_over_vmap = False

    def __init__(self, times: Numbers, *, covariance: Numbers | None = None) -> None:
        instants = as_floats("times", times)
        if not instants.ndim or not instants.shape[-1]:
            raise ValueError(f"`times` must have a last axis of times; got shape {instants.shape}.")
        NON_NEGATIVE.check("times", instants)
        if (known := concrete(instants)) is not None:
            rising = np.diff(known, prepend=-1) > 0
            require(rising, "times", known, f"strictly increasing in {known.dtype}")
        self._unit = None if covariance is None else MultivariateNormal(0, covariance)
        self.times, self._components = on_device(instants), None
        broadcast_shapes(
            times=instants.shape[:-1], covariance=self._unit.batch_shape if self._unit else ()
        )

    def __repr__(self) -> str:
        return f"BrownianMotion(times={self.times}, covariance={self.covariance})"

    @property
    def covariance(self) -> Array | None:
        """Σ, the covariance at time 1, if it was given."""
        return self._unit.covariance if self._unit else None

    @property
    def _steps(self) -> Array:
        return jnp.diff(self.times.astype(self._dtype), prepend=0)

    @property
    def _roots(self) -> Array:
        """The square roots of the steps, of which the first may be 0."""
        steps = self._steps
        return jnp.where(steps > 0, jnp.sqrt(jnp.where(steps > 0, steps, 1)), 0)

    @property
    def valid(self) -> Array:
        ordered = (self._steps[..., 1:] > 0).all(-1) & NON_NEGATIVE.holds(self.times).all(-1)
        return ordered & (self._unit.valid if self._unit else True)

    @property
    def batch_shape(self) -> Shape:
        unit = self._unit.batch_shape if self._unit else ()
        return jnp.broadcast_shapes(self.times.shape[:-1], unit)

    @property
    def event_shape(self) -> Shape:
        return self.times.shape[-1:] + (self._unit.event_shape if self._unit else ())

    @property
    def _is_degenerate(self) -> Array:
        return (self.times[..., 0] == 0) | (self._unit._is_degenerate if self._unit else False)

    def _draw(self, bits: Bits) -> Array:
        shape = self.batch_shape + self.event_shape
        return self._summed(draw_normals(bits, shape, self._dtype))

    def _summed(self, z: Array) -> Array:
        if self._unit is None:
            return jnp.cumsum(self._roots * z, -1)
        steps = correlate(self._unit.factor[..., None, :, :], z)
        return jnp.cumsum(self._roots[..., None] * steps, -2)

    def _for_points(self, *, principal: bool) -> Self:
        rotated = principal and self.times.shape[-1] <= _MOST_ROTATED
        return with_fields(
            self, _components=_find_components(lax.stop_gradient(self)) if rotated else ()
        )

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        z, components = whole_normals(lower, upper), self._components
        if components is None:
            components = self._for_points(principal=True)._components
        if not components:
            return self._summed(z)
        # Cholesky's factor moves with the parameters, and the rotations after it stay fixed.
        in_time = jnp.cumsum(self._roots[..., None] * components.in_time, -2)
        if self._unit is None:
            return correlate(in_time, z)
        flat = z.reshape(*z.shape[:-2], -1)
        flat = jnp.take_along_axis(flat, jnp.broadcast_to(components.ranks, flat.shape), -1)
        in_space = jnp.matmul(self._unit.factor, components.in_space, precision=_EXACT)
        terms = in_time, flat.reshape(z.shape), in_space
        return jnp.einsum("...ti,...ij,...dj->...td", *terms, precision=_EXACT)

    @unguarded
    def log_density(self, x: Array) -> Array:
        path = x if self._unit else x[..., None]
        steps, roots = jnp.diff(path, axis=-2, prepend=0), self._roots
        moves = roots > 0  # at time 0 the path is 0, and has no density
        roots = jnp.where(moves, roots, 1)
        # Time goes before the batch, which the law of a step has last.
        shape = jnp.broadcast_shapes(steps.shape, (*self.batch_shape, 1, 1))
        z = jnp.moveaxis(jnp.broadcast_to(steps / roots[..., None], shape), -2, 0)
        terms = guarded_log_density(self._unit, z) if self._unit else normal.log_pdf(z[..., 0])
        terms = jnp.moveaxis(terms, 0, -1) - self._rank[..., None] * jnp.log(roots)
        terms = jnp.where(moves, terms, jnp.where((steps != 0).any(-1), -np.inf, 0))
        return jnp.where(jnp.isinf(path).any((-2, -1)), -np.inf, terms.sum(-1))

    @property
    def _rank(self) -> Array:
        return self._unit._rank if self._unit else jnp.ones((), self._dtype)

    def moments(self) -> tuple[Array, Array]:
        times = self.times.astype(self._dtype)
        variance = times[..., None] * self._unit.variance[..., None, :] if self._unit else times
        return jnp.zeros_like(variance), variance

    def _entropy(self) -> Array:
        count = jnp.sum(self._roots > 0, -1) * self._rank
        return count / 2 - guarded_log_density(self, jnp.zeros(self.event_shape, self._dtype))


@compiled
def _find_components(law: BrownianMotion) -> Components:
    roots, count = law._roots, law.times.shape[-1]
    # Step i is part of the values from i on.
    shared = count - jnp.maximum(jnp.arange(count)[:, None], jnp.arange(count))
    in_time, by_time = principal_axes(roots[..., None] * roots[..., None, :] * shared)
    factor = law._unit.factor if law._unit else jnp.ones((1, 1), law._dtype)
    in_space, by_space = principal_axes(jnp.matmul(factor.mT, factor, precision=_EXACT))
    variances = by_time[..., None] * by_space[..., None, :]
    order = jnp.argsort(-variances.reshape(*variances.shape[:-2], -1))
    return lax.stop_gradient(Components(in_time, in_space, jnp.argsort(order)))
