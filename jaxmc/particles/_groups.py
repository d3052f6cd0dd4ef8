"""What independent groups of particles say together, and the derivatives of that."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.elements import leading
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.derivatives import forbid_derivatives, with_derivatives
from jaxmc._tracing.reading.jumps import jump_guard

# These constants are choices.
_MOST_SPREAD = 1.0  # of the logs of the groups' estimates; beyond it their mean is badly skewed
_LEAST_LOG_RATIO = -3.0  # at which a group that died is counted, so that a few may
_ROUNDINGS = 4  # in the log of an estimate, below which its error is never said to be


class PooledGroups(NamedTuple):
    """The log of the mean of the groups' normalisers, its error, and each group's share of it."""

    log_mean: Array
    stderr: Array
    shares: Array

    @classmethod
    def of(cls, log_normalizers: Array) -> Self:
        count = len(log_normalizers)
        dtype = log_normalizers.dtype
        log_total = jax.nn.logsumexp(log_normalizers)
        shares = jax.nn.softmax(log_normalizers)
        # The error of the mean's log is the mean's relative error.
        relative_error = shares.std(ddof=1) * count**0.5
        # Groups that agree exactly still share their rounding.
        rounding = _ROUNDINGS * np.finfo(dtype).eps * (1 + jnp.abs(log_total))
        return cls(
            log_mean=log_total - np.log(count).astype(dtype),
            stderr=jnp.hypot(relative_error, rounding),
            shares=shares,
        )

    def check_agreement(self, message: str) -> Check:
        """A check whose figure is the factor by which a typical group is off the mean."""
        log_ratios = jnp.maximum(jnp.log(self.shares * len(self.shares)), _LEAST_LOG_RATIO)
        spread = jnp.sqrt(jnp.mean(log_ratios**2))
        return Check(spread <= _MOST_SPREAD, message, jnp.exp(spread))

    def replace_dead(self, particles: Tree) -> Tree:
        """`particles`, with the best group in place of each that has no share.

        A dead group counts for nothing, but the user's functions may be NaN at its particles.
        """
        best = jnp.argmax(self.shares)
        is_alive = self.shares > 0
        return jax.tree.map(lambda x: jnp.where(leading(is_alive, x), x, x[best]), particles)


def log_density_tangents(
    log_density: Function, particles: Tree, *, fixed: Any, message: str
) -> Array:
    """A zero for each of [group, particle], with the derivatives of its log density.

    Those are all that matters unless the support moves. So differentiating what should be `fixed`
    raises a `TypeError` with `message`, and so does a jump of the density that moves.
    """
    # One group at a time, and again in the backward pass, so that memory holds only its work.
    values = lax.map(jax.checkpoint(jax.vmap(log_density)), particles)
    first_particle = jax.tree.map(lambda x: x[0, :1], particles)
    remedy = "Change variables so that the jump stays in place."
    values += jump_guard(jax.vmap(log_density), first_particle, remedy)
    refusal = forbid_derivatives(jnp.float32(0), fixed, message)
    return with_derivatives(jnp.zeros_like(values), values) + refusal


def log_normalizer_tangent(shares: Array, tangents: Array) -> Array:
    """Zero, with the derivatives of the log normaliser: first E[dℓ], and so on to any order."""
    # A change δ in the log density multiplies the normaliser by E[exp δ].
    log_ratio = jnp.log(jnp.sum(shares * jnp.exp(tangents).mean(-1)))
    return with_derivatives(jnp.zeros_like(log_ratio), log_ratio)
