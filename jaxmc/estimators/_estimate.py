"""The result of every estimator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import Constraint, concrete, nan_if_invalid
from jaxmc._core.elements import leading
from jaxmc._core.status import Check, Result
from jaxmc._core.types import Numbers, Tree
from jaxmc.estimators._count import Count
from jaxmc.estimators._formatting import ArrayWithErrors
from jaxmc.estimators._student import upper_t_quantile

INSIDE_UNIT = Constraint("above 0 and below 1", lambda x: (x > 0) & (x < 1))
Z_95 = 1.96
"""How many standard errors a normal 95% interval reaches to each side."""

_MOST_FREEDOM = 1e8  # a finite stand-in for infinity, at which Student's law is normal


class Estimate(Result):
    """A Monte Carlo estimate, with its error and a verdict on whether to believe that error.

    Attributes:
        value: the estimate, shaped like what was averaged.
        stderr: its standard error, element by element.
        n: the number of evaluations behind it.
        variance: `n * stderr**2`, the figure by which methods are compared.
        ok, warnings: whether every check passed, and what to do if not.
        ess, pareto_k, log_normalizer: with importance weights w, their effective sample size
            (Σw)² / Σw², the shape of their tail, and the log of their mean. Otherwise None.
        log_normalizer_stderr: the standard error of `log_normalizer`, or None without one.

    >>> estimate = mc.estimators.mean(jnp.array([9.0, 10.0, 12.0, 13.0]))
    >>> print(estimate)
    11.00 ± 0.91 (n = 4)
    >>> print("{:.1f} to {:.1f}".format(*estimate.interval()))
    8.1 to 13.9
    """

    value: Tree
    stderr: Tree
    ess: Array | None
    pareto_k: Array | None
    log_normalizer: Array | None
    log_normalizer_stderr: Array | None
    _count: Count
    _freedom: Array

    @property
    def n(self) -> Any:
        """An exact Python int; an array of them after `vmap`; a float while it is traced."""
        return self._count.value

    @property
    def variance(self) -> Tree:
        """`n * stderr**2`: the variance of one evaluation, had they been independent."""
        return _variance(self.stderr, self._count)

    @auto_sharded
    def interval(self, level: Numbers = 0.95) -> tuple[Tree, Tree]:
        """The two ends of Student's confidence interval.

        Args:
            level: the probability that the interval holds the true value.

        Returns:
            The lower and the upper end, each shaped like `value`.
        """
        level = INSIDE_UNIT.checked("level", level)
        return _interval(self.value, self.stderr, self._freedom, level)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr, self._count, self._checks))
        if not all(map(_is_known_array, leaves)):
            return super().__repr__()
        text = repr(jax.tree.map(ArrayWithErrors, self.value, self.stderr))
        # After `vmap`, runs that stopped at a tolerance have different counts.
        least = np.min(self.n)
        most = np.max(self.n)
        notes = f"n = {least:,}"
        if most > least:
            notes += f" to {most:,}"
        if not np.all(self.ok):
            notes += ", not ok"
        return f"{text} ({notes})"


def build_estimate(
    value: Tree,
    stderr: Tree,
    count: int | Array | Count,
    checks: tuple[Check, ...] = (),
    *,
    freedom: ArrayLike = math.inf,
    ess: Array | None = None,
    pareto_k: Array | None = None,
    log_normalizer: Array | None = None,
    log_normalizer_stderr: Array | None = None,
) -> Estimate:
    """An `Estimate` whose standard error has `freedom` degrees of freedom."""
    if not isinstance(count, Count):
        count = Count.of(count)
    return Estimate(
        value=value,
        stderr=stderr,
        ess=ess,
        pareto_k=pareto_k,
        log_normalizer=log_normalizer,
        log_normalizer_stderr=log_normalizer_stderr,
        _count=count,
        _freedom=jax.lax.stop_gradient(jnp.asarray(freedom, np.float32)),
        _checks=checks,
    )


def half_width(value: Array, stderr: Array, freedom: Array, level: ArrayLike = 0.95) -> Array:
    """Half the interval. An error that is not zero is at least the rounding of the value."""
    tail = (1 - jnp.asarray(level, value.dtype)) / 2
    quantile = upper_t_quantile(tail, jnp.minimum(freedom, _MOST_FREEDOM).astype(value.dtype))
    width = leading(quantile, stderr) * stderr
    rounding = (stderr > 0) * np.finfo(value.dtype).eps * jnp.abs(value)
    return jnp.maximum(width, rounding)


@jax.jit
def _variance(stderr: Tree, count: Count) -> Tree:
    return jax.tree.map(lambda x: leading(count.to_float(x.dtype), x) * x * x, stderr)


@jax.jit
def _interval(value: Tree, stderr: Tree, freedom: Array, level: Array) -> tuple[Tree, Tree]:
    widths = jax.tree.map(lambda x, error: half_width(x, error, freedom, level), value, stderr)
    widths = nan_if_invalid(widths, INSIDE_UNIT.holds(level))
    return jax.tree.map(jnp.subtract, value, widths), jax.tree.map(jnp.add, value, widths)


def _is_known_array(leaf: Any) -> bool:
    """Whether a leaf can be printed. JAX also puts tracers and placeholders in a pytree."""
    return isinstance(leaf, jax.Array | np.ndarray) and concrete(leaf) is not None
