"""The result of `smc`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import concrete
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Tree
from jaxmc._tracing.derivatives import guarded
from jaxmc.estimators import Estimate, Sample, build_estimate, tilt, write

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
    _shares: Array
    _log_densities: Array
    _inputs: Array

    @property
    def samples(self) -> Tree:
        """The draws, along the leading axis. Under `jax.grad`, use `expect` instead."""
        return guarded(self._samples, self._inputs, _RAW)

    @property
    def _batch_rank(self) -> int:
        return self._shares.ndim - 1

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        return self._particles, self._log_densities.ndim

    def _mean(self, values: Tree, name: str) -> Estimate:
        shares = self._shares
        elements = Elements.of(values, before=2)
        table = ravel(values, elements.dtype, before=2)
        mean, error, ess, sharers = weighted_mean(lax.stop_gradient(table), shares)
        # An event that always happens, or never, has not shown how rare its opposite is.
        unseen = (error == 0) & (elements.are(bool) | (mean == 0))
        each = functools.partial(Check.of_each, elements, name)
        checks = in_turn(
            self._checks,
            each(jnp.isfinite(mean + error), _NOT_FINITE),
            each((sharers >= _FEWEST_GROUPS) & ~unseen, _DOMINATED),
            each(ess >= LEAST_ESS, _LOW_ESS, -ess),
        )
        return build_estimate(
            elements.unravel(tilt(mean, table, self._log_densities, where=shares[:, None])),
            elements.unravel(error),
            self._log_densities.size,
            checks,
            freedom=1 / jnp.sum(shares**2) - 1,
            log_normalizer=self.log_normalizer,
            log_normalizer_stderr=self.log_normalizer_stderr,
        )

    def __repr__(self) -> str:
        figures = self.log_normalizer, self.log_normalizer_stderr
        if not all(
            isinstance(x, jax.Array | np.ndarray) and not x.ndim and concrete(x) is not None
            for x in figures
        ):
            return super().__repr__()
        numbers: list[Any] = [np.asarray(concrete(x))[()] for x in figures]
        return (
            f"Population({len(jax.tree.leaves(self._samples)[0]):,} particles, "
            f"{self.temperatures} temperatures, log normaliser {write(*numbers)}, "
            f"{'ok' if self.ok else 'not ok'})"
        )


def weighted_mean(table: Array, shares: Array) -> tuple[Array, Array, Array, Array]:
    """Of [group, particle, element]: the mean, its error, the ESS, and the groups that count."""
    shares, origin = shares[:, None].astype(table.dtype), table[0, 0]
    means = (table - origin).mean(1)
    mean = jnp.sum(shares * means, 0)
    unit = jnp.abs(table - origin - mean).max((0, 1))
    # A group's own share of the mean hides that much of its deviation.
    error = jnp.sqrt(jnp.sum((shares * (means - mean) / unit) ** 2 / (1 - shares), 0))
    variances = shares * jnp.mean(((table - origin - mean) / unit) ** 2, 1)
    ess, sharers = variances.sum(0) / error**2, variances.sum(0) ** 2 / jnp.sum(variances**2, 0)
    constant = unit == 0
    ess, sharers = jnp.where(constant, jnp.inf, jnp.stack([ess, sharers]))
    return origin + mean, jnp.where(constant, 0, unit * error), ess, sharers
