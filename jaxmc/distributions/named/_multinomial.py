"""The multinomial law.

Its counts are independent Poisson counts, given their total. The probabilities are computed in
that form, where nothing large is left to cancel.
"""

from typing import Annotated, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_floats, broadcast_shapes, nan_if_invalid
from jaxmc._core.types import Numbers, Shape, default_float, default_int
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.logs import swap_unless
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._variates.counts import draw_multinomial
from jaxmc._variates.weights import check_weights, valid_weights
from jaxmc.distributions._guards import guarded_quantile
from jaxmc.distributions._parameters import on_device
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions._quadrature import average
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.named._counts import Poisson
from jaxmc.distributions.named._discrete import as_counts, as_integers
from jaxmc.distributions.named._finite import normalize_weights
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
    discrete = True
    _is_integer = True
    _event_ranks: ClassVar[dict[str, int]] = {"probs": 1}

    def __init__(self, n: Numbers, probs: Numbers) -> None:
        trials = as_integers("n", n)
        weights = as_floats("probs", probs, default_float())
        TRIALS.check("n", trials)
        check_weights("probs", weights)
        broadcast_shapes(n=trials.shape, probs=weights.shape[:-1])
        self.n = on_device(trials)
        self.probs = _normalize(weights)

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
        probs = jnp.moveaxis(lax.stop_gradient(self.probs), -1, 0)
        later_probs = lax.cumsum(probs[1:], reverse=True)
        later_probs = jnp.concatenate([later_probs, jnp.zeros_like(probs[:1])])
        uniforms = Uniforms(jnp.moveaxis(lower, -1, 0), jnp.moveaxis(upper, -1, 0))
        trials = jnp.broadcast_to(self.n, lower.shape[:-1])
        _, counts = loops.scan(_split_trials, trials, (probs, later_probs, uniforms))
        return jnp.moveaxis(counts, 0, -1)

    @unguarded
    def log_density(self, x: Array) -> Array:
        n = self.n.astype(self._dtype)
        log_mass = _log_poisson(x, n[..., None] * self.probs).sum(-1) - _log_poisson(self.n, n)
        # The sum of floats would round, and that of integers may wrap round, so both are tested.
        adds_up = x.astype(default_int()).sum(-1) == self.n
        adds_up &= x.astype(n.dtype).sum(-1) <= 1.5 * n
        log_mass = jnp.where(adds_up & (log_mass != -np.inf), log_mass, -np.inf)
        return nan_if_invalid(log_mass, (x == x).all(-1))

    def moments(self) -> tuple[Array, Array]:
        mean = self.n[..., None] * self.probs
        return mean, mean * (1 - self.probs)

    def _entropy(self) -> Array:
        # Each term of the log probability involves one count, whose own law is binomial.
        n = self.n.astype(self._dtype)
        marginals = Binomial(self.n[..., None], self.probs)
        terms = average(marginals, lambda k: _log_poisson(k, n[..., None] * self.probs))
        return _log_poisson(self.n, n) - terms.sum(-1)


def _split_trials(trials: Array, inputs: tuple[Array, Array, Uniforms]) -> tuple[Array, Array]:
    """The trials that go on to the later classes, and those that fall in this one."""
    prob, later_prob, u = inputs
    # A chance near 1 would round, so the rarer of the two outcomes is the one that is counted.
    is_rarer = prob < later_prob
    total = prob + later_prob
    chance = jnp.minimum(prob, later_prob) / jnp.where(total > 0, total, 1)
    rarer = guarded_quantile(Binomial(trials, chance), Uniforms(*swap_unless(is_rarer, *u)))
    count, remaining = swap_unless(is_rarer, rarer, trials - rarer)
    return remaining, count


@elementwise
def _log_poisson(k: Array, mean: Array) -> Array:
    """By the hook, which puts no limit on the mean, as no count is drawn."""
    return Poisson(mean).log_density(k)


@compiled
def _normalize(weights: Array) -> Array:
    return normalize_weights(nan_if_invalid(weights, valid_weights(weights)[..., None]))
