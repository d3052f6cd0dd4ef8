"""The multinomial law."""

from typing import Annotated, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_floats, broadcast_shapes, nan_if_invalid
from jaxmc._core.types import Numbers, Shape, default_float, default_int
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import in_order
from jaxmc._tracing.compiling import compiled
from jaxmc._variates.counts import draw_multinomial
from jaxmc._variates.weighted import check_weights, rescaled, valid_weights
from jaxmc.distributions._guards import guarded_quantile
from jaxmc.distributions._parameters import on_device
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._quadrature import average
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._counts import Poisson
from jaxmc.distributions.named._discrete import as_counts, as_integers
from jaxmc.distributions.named._trials import TRIALS, Binomial


class Multinomial(Tailless):
    """How many of n trials fall in each class: P(x) = n! Π pᵢ^xᵢ / xᵢ! for counts that sum to n.

    Args:
        n: the number of trials.
        probs: weights along the last axis. They need not sum to 1; the attribute does.

    >>> print(f"{jnp.exp(mc.Multinomial(3, [1, 1, 2]).log_prob([1, 1, 1])):.4f}")
    0.1875
    """

    n: Annotated[Array, TRIALS]
    probs: Array
    discrete = _is_integer = True
    _event_ranks: ClassVar[dict[str, int]] = {"probs": 1}

    def __init__(self, n: Numbers, probs: Numbers) -> None:
        trials, weights = as_integers("n", n), as_floats("probs", probs, default_float())
        TRIALS.check("n", trials)
        check_weights("probs", weights)
        broadcast_shapes(n=trials.shape, probs=weights.shape[:-1])
        self.n, self.probs = on_device(trials), _normalized(weights)

    @property
    def valid(self) -> Array:
        return super().valid & valid_weights(self.probs)

    @property
    def event_shape(self) -> Shape:
        return self.probs.shape[-1:]

    @property
    def support(self) -> tuple[int, Array]:
        return 0, self.n[..., None]

    def _as_value(self, x: Numbers) -> Array:
        super()._as_value(x)  # for its check of the shape
        return as_counts(x)

    def _draw(self, bits: Bits) -> Array:
        return draw_multinomial(bits.elements(self.batch_shape), self.n, self.probs)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Array:
        """Each class takes a binomial share of the trials that are left."""
        own = jnp.moveaxis(lax.stop_gradient(self.probs), -1, 0)
        later = jnp.concatenate([lax.cumsum(own[1:], reverse=True), jnp.zeros_like(own[:1])])

        def split(left: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            own, later, *u = inputs
            chance = jnp.minimum(own, later) / jnp.where(own + later > 0, own + later, 1)
            rarer = guarded_quantile(Binomial(left, chance), Uniforms(*in_order(own < later, *u)))
            count, left = in_order(own < later, rarer, left - rarer)
            return left, count

        inputs = own, later, jnp.moveaxis(lower, -1, 0), jnp.moveaxis(upper, -1, 0)
        counts = loops.scan(split, jnp.broadcast_to(self.n, lower.shape[:-1]), inputs)[1]
        return jnp.moveaxis(counts, 0, -1)

    @unguarded
    def log_density(self, x: Array) -> Array:
        """Independent Poisson counts, given their total: there nothing large is left to cancel."""
        whole, n = x.astype(default_int()), self.n.astype(self._dtype)
        value = _log_poisson(x, n[..., None] * self.probs).sum(-1) - _log_poisson(self.n, n)
        # The sum of floats would round, and that of integers may wrap round.
        adds_up = (whole.sum(-1) == self.n) & (x.astype(n.dtype).sum(-1) <= 1.5 * n)
        return nan_if_invalid(
            jnp.where(adds_up & (value != -np.inf), value, -np.inf), (x == x).all(-1)
        )

    def moments(self) -> tuple[Array, Array]:
        mean = self.n[..., None] * self.probs
        return mean, mean * (1 - self.probs)

    def _entropy(self) -> Array:
        n, marginals = self.n.astype(self._dtype), Binomial(self.n[..., None], self.probs)
        terms = average(marginals, lambda k: _log_poisson(k, n[..., None] * self.probs))
        return _log_poisson(self.n, n) - terms.sum(-1)


@elementwise
def _log_poisson(k: Array, mean: Array) -> Array:
    """With no limit on the mean, as no count is drawn."""
    return Poisson(mean).log_density(k)


@compiled
def _normalized(weights: Array) -> Array:
    scaled = rescaled(nan_if_invalid(weights, valid_weights(weights)[..., None]))
    return scaled / scaled.sum(-1, keepdims=True)
