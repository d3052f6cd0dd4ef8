"""The result of `smc`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import check_callable, concrete
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, Result, in_turn, reported
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import guarded
from jaxmc._tracing.functions import evaluate, hoisted
from jaxmc.estimators import Estimate, build_estimate, tilt, write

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


class Population(Result):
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

    def expect(self, f: Callable[[Tree], Tree] | None = None) -> Estimate:
        """The mean of a function under the target, with an error from the spread of the groups.

        `jax.grad` of the value estimates d E[f] = E[df] + Cov(f, d log_density). That leaves out
        any jump of `f` that moves with a parameter.

        Args:
            f: a function of one draw, which returns an array or a pytree. By default, the draw.

        Returns:
            An `Estimate`, which carries the log normaliser and its error too.

        >>> result = mc.smc(key, lambda x: -(x - 3)**2 / 2, mc.Normal(0, 10))
        >>> print(f"{result.expect(lambda x: x > 3).value:.1f}")
        0.5
        """
        if f is not None:
            check_callable("f", f)
            one = Elements.of(self._particles, before=self._log_densities.ndim)
            draw = one.structure.unflatten(map(jax.ShapeDtypeStruct, one.shapes, one.dtypes))
            f = hoisted(lambda x, f: evaluate("f", f, x, ()), (draw,), f)
        return reported(_expect(self, f))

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


@compiled
def _expect(population: Population, f: Function | None) -> Estimate:
    if population._shares.ndim > 1:  # the result of a `vmap`
        return jax.vmap(lambda one: _expect(one, f))(population)
    values, shares = population._particles, population._shares
    values = values if f is None else jax.vmap(jax.vmap(f))(values)
    elements = Elements.of(values, before=2)
    table = ravel(values, elements.dtype, before=2)
    mean, error, ess, sharers = weighted_mean(lax.stop_gradient(table), shares)
    # An event that always happens, or never, has not shown how rare its opposite is.
    unseen = (error == 0) & (elements.are(bool) | (mean == 0))
    each = functools.partial(Check.of_each, elements, "x" if f is None else "f")
    checks = in_turn(
        population._checks,
        each(jnp.isfinite(mean + error), _NOT_FINITE),
        each((sharers >= _FEWEST_GROUPS) & ~unseen, _DOMINATED),
        each(ess >= LEAST_ESS, _LOW_ESS, -ess),
    )
    return build_estimate(
        elements.unravel(tilt(mean, table, population._log_densities, where=shares[:, None])),
        elements.unravel(error),
        population._log_densities.size,
        checks,
        freedom=1 / jnp.sum(shares**2) - 1,
        log_normalizer=population.log_normalizer,
        log_normalizer_stderr=population.log_normalizer_stderr,
    )
