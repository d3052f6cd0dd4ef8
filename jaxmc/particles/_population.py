"""The result of `smc`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import concrete
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc._tracing.derivatives import forbid_derivatives
from jaxmc.estimators import Estimate, Sample, build_estimate, format_estimate, tilt

# These limits are choices, and are those of a mean along chains.
LEAST_ESS = 100
_FEWEST_GROUPS = 8  # that share the variance

_RAW = (
    "`samples` have no derivative, because they came through resampling and accept tests. "
    "Differentiate `result.expect(f).value` or `result.log_normalizer`."
)
_NOT_FINITE = "{name} is NaN or infinite at some particles. Evaluate `f` on `samples`."
_DOMINATED = (
    "A few groups of particles make most of the variance of {name}, as with a rare event or a "
    "heavy tail, so the error bar means little. Raise `n`, or estimate a bounded function."
)
_LOW_ESS = "The effective sample size of {name} is only about {:.0f}. Raise `n`."


class Population(Sample):
    """The particles of `smc`, the normaliser of their target, and whether they can be trusted.

    Attributes:
        samples: `n` equally weighted draws, along the leading axis. They are not independent.
        log_normalizer: the log of the integral, or the sum, of `exp(log_density)`.
        log_normalizer_stderr: its standard error, from the spread of the groups.
        temperatures: how many steps led from `initial` to the target.
        ok: whether every check passed.
        warnings: what went wrong, and what to try.

    >>> result = mc.smc(key, lambda x: -(x - 3)**2 / 2, mc.Normal(0, 10))
    >>> print(result.samples.shape, f"{result.expect().value:.1f}")
    (16384,) 3.0
    """

    log_normalizer: Array
    log_normalizer_stderr: Array
    temperatures: Array
    _samples: Tree
    _particles: Tree  # [group, particle, ...]
    _shares: Array  # each group's, of the normaliser
    # Zeros that carry derivatives: of each particle's log density, and of the run's inputs.
    _log_densities: Array
    _inputs: Array

    @property
    def samples(self) -> Tree:
        """The draws, along the leading axis. Under `jax.grad`, use `expect` instead."""
        return forbid_derivatives(self._samples, self._inputs, _RAW)

    @property
    def _batch_rank(self) -> int:
        return self._shares.ndim - 1

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        return self._particles, self._log_densities.ndim

    def _mean(self, values: Tree, name: str) -> Estimate:
        elements = Elements.of(values, before=2)
        table = ravel(values, elements.dtype, before=2)
        found = weighted_mean(lax.stop_gradient(table), self._shares)

        # An event that always happens, or never, has not shown how rare its opposite is.
        is_unseen = (found.error == 0) & (elements.are(bool) | (found.mean == 0))
        check_each = functools.partial(Check.of_each, elements, name)
        checks = in_turn(
            self._checks,
            check_each(jnp.isfinite(found.mean + found.error), _NOT_FINITE),
            check_each((found.groups >= _FEWEST_GROUPS) & ~is_unseen, _DOMINATED),
            check_each(found.ess >= LEAST_ESS, _LOW_ESS, -found.ess),
        )
        # The value gains the derivative E[df] + Cov(f, d log_density).
        value = tilt(found.mean, table, self._log_densities, where=self._shares[:, None])
        effective_groups = 1 / jnp.sum(self._shares**2)
        return build_estimate(
            elements.unravel(value),
            elements.unravel(found.error),
            self._log_densities.size,
            checks,
            freedom=effective_groups - 1,
            log_normalizer=self.log_normalizer,
            log_normalizer_stderr=self.log_normalizer_stderr,
        )

    def __repr__(self) -> str:
        log_normalizer = _known_number(self.log_normalizer)
        stderr = _known_number(self.log_normalizer_stderr)
        if log_normalizer is None or stderr is None:
            return super().__repr__()
        particles = len(jax.tree.leaves(self._samples)[0])
        verdict = "ok" if self.ok else "not ok"
        return (
            f"Population({particles:,} particles, {self.temperatures} temperatures, "
            f"log normaliser {format_estimate(log_normalizer, stderr)}, {verdict})"
        )


def _known_number(x: Any) -> Any:
    """A NumPy scalar, or None for a tracer, a batch, or whatever else JAX has put in a leaf."""
    if not isinstance(x, jax.Array | np.ndarray) or x.ndim > 0:
        return None
    value = concrete(x)
    return None if value is None else value[()]


class GroupMean(NamedTuple):
    """Each element's mean, its error, its ESS, and in effect how many groups share its variance."""

    mean: Array
    error: Array
    ess: Array
    groups: Array


def weighted_mean(table: Array, shares: Array) -> GroupMean:
    """Of a table shaped [group, particle, element], whose groups count by their `shares`."""
    shares = shares[:, None].astype(table.dtype)
    # A first particle as the origin, and the largest deviation as the unit, keep float32 in range.
    origin = table[0, 0]
    group_means = (table - origin).mean(1)
    mean = jnp.sum(shares * group_means, 0)
    deviations = table - origin - mean
    unit = jnp.abs(deviations).max((0, 1))
    is_constant = unit == 0

    # A group's own share of the mean hides that much of its deviation.
    terms = (shares * (group_means - mean) / unit) ** 2 / (1 - shares)
    error = jnp.sqrt(jnp.sum(terms, 0))
    group_variances = shares * jnp.mean((deviations / unit) ** 2, 1)
    variance = group_variances.sum(0)
    return GroupMean(
        mean=origin + mean,
        error=jnp.where(is_constant, 0, unit * error),
        ess=jnp.where(is_constant, jnp.inf, variance / error**2),
        groups=jnp.where(is_constant, jnp.inf, variance**2 / jnp.sum(group_variances**2, 0)),
    )
