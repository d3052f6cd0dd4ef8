"""The result of every estimator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import Constraint, concrete, nan_if_invalid
from jaxmc._core.elements import leading
from jaxmc._core.status import Check, Result
from jaxmc._core.types import Numbers, Tree
from jaxmc._numerics import normal
from jaxmc.estimators._moments import Count

INSIDE_UNIT = Constraint("above 0 and below 1", lambda x: (x > 0) & (x < 1))
_MOST_FREEDOM = 1e8  # where Student's law is normal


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
        if not all(
            isinstance(x, jax.Array | np.ndarray) and concrete(x) is not None for x in leaves
        ):
            return super().__repr__()
        text = repr(jax.tree.map(_Written, self.value, self.stderr))
        least, most = np.min(self.n), np.max(self.n)
        notes = f"n = {least:,}" + (f" to {most:,}" if most > least else "")
        return f"{text} ({notes}{'' if np.all(self.ok) else ', not ok'})"


def build_estimate(
    value: Tree,
    stderr: Tree,
    count: int | Array | Count,
    checks: tuple[Check, ...] = (),
    *,
    freedom: Any = math.inf,
    ess: Array | None = None,
    pareto_k: Array | None = None,
    log_normalizer: Array | None = None,
    log_normalizer_stderr: Array | None = None,
) -> Estimate:
    """An `Estimate` whose standard error has `freedom` degrees of freedom."""
    count = count if isinstance(count, Count) else Count.of(count)
    freedom = jax.lax.stop_gradient(jnp.asarray(freedom, np.float32))
    normalizer = log_normalizer, log_normalizer_stderr
    return Estimate(checks, value, stderr, ess, pareto_k, *normalizer, count, freedom)


def half_width(value: Array, stderr: Array, freedom: Array, level: Any = 0.95) -> Array:
    """Half the interval. An error that is not zero is at least the rounding of the value."""
    tail = (1 - jnp.asarray(level, value.dtype)) / 2
    quantile = _student(tail, jnp.minimum(freedom, _MOST_FREEDOM).astype(value.dtype))
    width = leading(quantile, stderr) * stderr
    return jnp.maximum(width, (stderr > 0) * np.finfo(value.dtype).eps * jnp.abs(value))


def _student(p: Array, n: Array) -> Array:
    """The t with `p` above it, to four digits and with no loop (Hill, "Algorithm 396", 1970)."""
    a = 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    d = ((94.5 / (b + c) - 3) / b + 1) * jnp.sqrt(a * math.pi / 2) * n
    y, x = (2 * d * p) ** (2 / n), normal.quantile(p, 1 - p)
    c += jnp.where(n < 5, 0.3 * (n - 4.5) * (x + 0.6), 0)
    c += (((0.05 * d * x - 5) * x - 7) * x - 2) * x + b
    z = x * (((((0.4 * x**2 + 6.3) * x**2 + 36) * x**2 + 94.5) / c - x**2 - 3) / b + 1)
    far = 1 / (((n + 6) / (n * y) - 0.089 * d - 0.822) * (n + 2) * 3) + 0.5 / (n + 4)
    far = (far * y - 1) * (n + 1) / (n + 2) + 1 / y
    t = jnp.sqrt(n * jnp.where(y > 0.05 + a, jnp.expm1(a * z**2), far))
    few = jnp.where(n < 2, 1 / jnp.tan(math.pi * p), (1 - 2 * p) / jnp.sqrt(2 * p * (1 - p)))
    return jnp.where(n < 3, few, t)


@jax.jit
def _variance(stderr: Tree, count: Count) -> Tree:
    return jax.tree.map(lambda x: leading(count.to_float(x.dtype), x) * x * x, stderr)


@jax.jit
def _interval(value: Tree, stderr: Tree, freedom: Array, level: Array) -> tuple[Tree, Tree]:
    widths = jax.tree.map(lambda x, error: half_width(x, error, freedom, level), value, stderr)
    widths = nan_if_invalid(widths, INSIDE_UNIT.holds(level))
    return jax.tree.map(jnp.subtract, value, widths), jax.tree.map(jnp.add, value, widths)


class _Written:
    """An array that prints each element beside its error."""

    def __init__(self, value: Array, stderr: Array) -> None:
        self._value, self._stderr = (np.asarray(concrete(x)) for x in (value, stderr))

    def __repr__(self) -> str:
        values, errors = self._value.ravel(), self._stderr.ravel()
        return np.array2string(
            np.arange(values.size).reshape(self._value.shape),
            separator=", ",
            formatter={"int": lambda i: write(values[i], errors[i])},
        )


def write(value: np.floating, stderr: np.floating) -> str:
    """`value ± stderr`, to the second digit of the error or the last that the type holds."""
    if not (np.isfinite(value) and 0 < stderr < np.inf):
        return f"{value!s} ± {stderr:g}"

    def magnitude(x: float) -> int:
        return int(f"{x:.1e}".partition("e")[2])

    lead = magnitude(max(abs(float(value)), float(stderr)))
    last = max(magnitude(float(stderr)) - 1, lead - np.finfo(value.dtype).precision - 1)
    power = 0 if lead >= -4 and last <= 0 else lead
    shown = (float(value), max(float(stderr), 10.0**last))
    text = " ± ".join(f"{x / 10.0**power:z.{power - last}f}" for x in shown)
    return f"({text})e{power:+03d}" if power else text
