"""Brownian motion, seen at given times.

A path is the running sum of independent normal steps. For even points, the normals are first
rotated so that the earliest uniforms drive the path's largest principal components.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import NON_NEGATIVE, as_floats, broadcast_shapes, concrete, require
from jaxmc._core.types import Numbers, Shape
from jaxmc._numerics import normal
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._variates.covariance import correlate
from jaxmc._variates.normal import draw_normals
from jaxmc.distributions._parameters import on_device, with_fields
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._elliptical import MultivariateNormal, normals_for_matmul
from jaxmc.distributions.named._whitening import exact_matmul, principal_axes

# A choice: the components take a matrix of this order to find and to apply, which is 64 MB.
_MOST_ROTATED_TIMES = 4096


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
    _unit_step: MultivariateNormal | None
    """The law of a step of length 1, or None for one standard motion."""
    _components: Components | tuple[()] | None
    """None until they are needed, and empty if they are not to be used."""

    def __init__(self, times: Numbers, *, covariance: Numbers | None = None) -> None:
        instants = as_floats("times", times)
        if not instants.ndim or not instants.shape[-1]:
            raise ValueError(f"`times` must have a last axis of times; got shape {instants.shape}.")
        NON_NEGATIVE.check("times", instants)
        known = concrete(instants)
        if known is not None:
            rises = np.diff(known, prepend=-1) > 0
            require(rises, "times", known, f"strictly increasing in {known.dtype}")

        self.times = on_device(instants)
        self._unit_step = None if covariance is None else MultivariateNormal(0, covariance)
        self._components = None
        if self._unit_step:
            broadcast_shapes(times=instants.shape[:-1], covariance=self._unit_step.batch_shape)

    def __repr__(self) -> str:
        return f"BrownianMotion(times={self.times}, covariance={self.covariance})"

    @property
    def covariance(self) -> Array | None:
        """Σ, the covariance at time 1, if it was given."""
        return self._unit_step.covariance if self._unit_step else None

    @property
    def _durations(self) -> Array:
        return jnp.diff(self.times.astype(self._dtype), prepend=0)

    @property
    def _step_scales(self) -> Array:
        """The square roots of the durations. The first may be 0, where a root has no derivative."""
        durations = self._durations
        return jnp.where(durations > 0, jnp.sqrt(jnp.where(durations > 0, durations, 1)), 0)

    @property
    def valid(self) -> Array:
        valid = (self._durations[..., 1:] > 0).all(-1) & NON_NEGATIVE.holds(self.times).all(-1)
        if self._unit_step:
            valid &= self._unit_step.valid
        return valid

    @property
    def batch_shape(self) -> Shape:
        if self._unit_step:
            return jnp.broadcast_shapes(self.times.shape[:-1], self._unit_step.batch_shape)
        return self.times.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        if self._unit_step:
            return self.times.shape[-1:] + self._unit_step.event_shape
        return self.times.shape[-1:]

    @property
    def _is_degenerate(self) -> Array:
        starts_at_zero = self.times[..., 0] == 0
        if self._unit_step:
            return starts_at_zero | self._unit_step._is_degenerate
        return starts_at_zero

    @property
    def _step_rank(self) -> Array:
        """The dimension of the subspace that a step fills."""
        return self._unit_step._rank if self._unit_step else jnp.ones((), self._dtype)

    def _draw(self, bits: Bits) -> Array:
        return self._sum_steps(draw_normals(bits, self.batch_shape + self.event_shape, self._dtype))

    def _sum_steps(self, z: Array) -> Array:
        if self._unit_step is None:
            return jnp.cumsum(self._step_scales * z, -1)
        unit_steps = correlate(self._unit_step.factor[..., None, :, :], z)
        return jnp.cumsum(self._step_scales[..., None] * unit_steps, -2)

    def _for_points(self, *, principal: bool) -> Self:
        if principal and self.times.shape[-1] <= _MOST_ROTATED_TIMES:
            return with_fields(self, _components=_find_components(lax.stop_gradient(self)))
        return with_fields(self, _components=())

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        z = normals_for_matmul(lower, upper)
        components = self._components
        if components is None:
            components = self._for_points(principal=True)._components
        if not components:
            return self._sum_steps(z)

        # Cholesky's factor moves with the parameters, and the rotations after it stay fixed.
        in_time = jnp.cumsum(self._step_scales[..., None] * components.in_time, -2)
        if self._unit_step is None:
            return correlate(in_time, z)
        in_space = exact_matmul(self._unit_step.factor, components.in_space)

        # The component of rank r takes normal number r.
        flat = z.reshape(*z.shape[:-2], -1)
        flat = jnp.take_along_axis(flat, jnp.broadcast_to(components.ranks, flat.shape), -1)
        factors = (in_time, flat.reshape(z.shape), in_space)
        return jnp.einsum("...ti,...ij,...dj->...td", *factors, precision=lax.Precision.HIGHEST)

    @unguarded
    def log_density(self, x: Array) -> Array:
        path = x if self._unit_step else x[..., None]
        steps = jnp.diff(path, axis=-2, prepend=0)
        scales = self._step_scales
        moves = scales > 0  # at time 0 the path is 0, and has no density
        scales = jnp.where(moves, scales, 1)

        # Time goes before the batch, which the law of a step has last.
        shape = jnp.broadcast_shapes(steps.shape, (*self.batch_shape, 1, 1))
        unit_steps = jnp.moveaxis(jnp.broadcast_to(steps / scales[..., None], shape), -2, 0)
        if self._unit_step:
            terms = self._unit_step.log_density(unit_steps)
        else:
            terms = normal.log_pdf(unit_steps[..., 0])
        terms = jnp.moveaxis(terms, 0, -1) - self._step_rank[..., None] * jnp.log(scales)

        terms = jnp.where(moves, terms, jnp.where((steps != 0).any(-1), -np.inf, 0))
        return jnp.where(jnp.isinf(path).any((-2, -1)), -np.inf, terms.sum(-1))

    def moments(self) -> tuple[Array, Array]:
        variance = self.times.astype(self._dtype)
        if self._unit_step:
            variance = variance[..., None] * self._unit_step.variance[..., None, :]
        return jnp.zeros_like(variance), variance

    def _entropy(self) -> Array:
        dimension = jnp.sum(self._step_scales > 0, -1) * self._step_rank
        return dimension / 2 - self.log_density(jnp.zeros(self.event_shape, self._dtype))


@compiled
def _find_components(law: BrownianMotion) -> Components:
    scales = law._step_scales
    count = law.times.shape[-1]
    # Step i is part of the values from i on, so two steps share those from the later one on.
    shared = count - jnp.maximum(jnp.arange(count)[:, None], jnp.arange(count))
    in_time, time_variances = principal_axes(scales[..., None] * scales[..., None, :] * shared)

    factor = law._unit_step.factor if law._unit_step else jnp.ones((1, 1), law._dtype)
    in_space, space_variances = principal_axes(exact_matmul(factor.mT, factor))

    variances = time_variances[..., None] * space_variances[..., None, :]
    order = jnp.argsort(-variances.reshape(*variances.shape[:-2], -1))
    components = Components(in_time=in_time, in_space=in_space, ranks=jnp.argsort(order))
    return lax.stop_gradient(components)
