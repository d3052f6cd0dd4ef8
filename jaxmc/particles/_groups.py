"""What independent groups of particles say together, and the derivatives of that."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import leading
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.derivatives import guarded, with_derivatives
from jaxmc._tracing.jumps import jump_guard

_MOST_SPREAD = 1.0  # of the logs of the groups' estimates; beyond it their mean is badly skewed
_LEAST_LOG = -3.0  # at which a group that died is counted


class Pooled(NamedTuple):
    """The log of the mean of the groups' normalisers, its error, and each group's share of it."""

    log_mean: Array
    stderr: Array
    shares: Array

    @classmethod
    def of(cls, logs: Array) -> Self:
        count, total = len(logs), jax.nn.logsumexp(logs)
        shares = jax.nn.softmax(logs)
        # Groups that agree exactly still share their rounding.
        rounding = 4 * np.finfo(logs.dtype).eps * (1 + jnp.abs(total))
        stderr = jnp.hypot(shares.std(ddof=1) * count**0.5, rounding)
        return cls(total - np.log(count).astype(logs.dtype), stderr, shares)

    def agreement(self, message: str) -> Check:
        """A check whose figure is the factor by which a typical group is off the mean."""
        logs = jnp.maximum(jnp.log(self.shares * len(self.shares)), _LEAST_LOG)
        spread = jnp.sqrt(jnp.mean(logs**2))
        return Check(spread <= _MOST_SPREAD, message, jnp.exp(spread))

    def living(self, particles: Tree) -> Tree:
        """`particles`, with a sound group in place of each that has no share."""
        best = jnp.argmax(self.shares)
        return jax.tree.map(lambda x: jnp.where(leading(self.shares > 0, x), x, x[best]), particles)


def log_densities_of(log_density: Function, particles: Tree, fixed: Any, message: str) -> Array:
    """A zero for each particle, with the derivatives of its log density.

    Those are all that matters unless the support moves. So differentiating what should be `fixed`
    raises a `TypeError` with `message`, and so does a jump of the density that moves.
    """
    values = lax.map(jax.checkpoint(jax.vmap(log_density)), particles)
    first = jax.tree.map(lambda x: x[0, :1], particles)
    remedy = "Change variables so that the jump stays in place."
    values += jump_guard(jax.vmap(log_density), first, remedy)
    return with_derivatives(jnp.zeros_like(values), values) + guarded(
        jnp.float32(0), fixed, message
    )


def log_growth(shares: Array, log_densities: Array) -> Array:
    """Zero, with the derivatives of the log normaliser: first E[dℓ], and so on to any order."""
    source = jnp.log(jnp.sum(shares * jnp.exp(log_densities).mean(-1)))
    return with_derivatives(jnp.zeros_like(source), source)
