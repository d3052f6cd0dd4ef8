"""Several ways to estimate one quantity, timed side by side."""

import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.checks import as_key
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import is_traced
from jaxmc.estimators import Estimate, format_estimate
from jaxmc.integration._calls import expect
from jaxmc.integration.stream._box import Box

_PLAIN = "plain"
# Choices: a set-up is timed up to so many times, but not again once it has had so many seconds.
_MOST_REPEATS = 5
_ENOUGH_SECONDS = 0.5


class Row(NamedTuple):
    """`efficiency` is 1 / (seconds × stderr²), as a multiple of plain sampling's."""

    estimate: Estimate
    seconds: float
    efficiency: float


class Comparison(dict[str, Row]):
    """A row for each set-up, which prints as a table."""

    def __repr__(self) -> str:
        lines = [["", "estimate", "variance", "time", "efficiency", ""]]
        for name, row in self.items():
            lines.append([name, *_cells(row)])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def compare(
    key: Array,
    f: Callable[..., Tree],
    dist: Any,
    n: int | float | None = None,
    *,
    setups: Mapping[str, Mapping[str, Any]],
    args: tuple[Any, ...] = (),
) -> Comparison:
    """Run `expect` plainly and with each named set of its options, to see what each gains.

    Efficiency is 1 / (seconds × stderr²), as a multiple of that of the row "plain". The squared
    errors are summed over the elements of `f`, and the times leave out compilation. The call
    times its runs, so it cannot be traced.

    Args:
        key: a JAX random key, which every set-up uses.
        f: `f(x, *args)` takes **one** draw, and returns an array or a pytree.
        dist: a distribution, or a pair `(low, high)` to compare integrals over that box. It may
            be a log density if `setups` has a "plain" entry with a `proposal`.
        n: the number of evaluations of each set-up, 2^20 by default.
        setups: a dict from each name to a dict of the keyword arguments of `expect`.
        args: extra inputs, which are traced, so new data does not compile again.

    Returns:
        A dict from each name, "plain" first, to a named tuple `(estimate, seconds, efficiency)`.
        It prints as a table.

    >>> rows = mc.compare(key, jnp.sin, (0, jnp.pi), 2**12, setups={"even": {"method": "sobol"}})
    >>> list(rows), rows["even"].estimate.variance < rows["plain"].estimate.variance / 100
    (['plain', 'even'], Array(True, dtype=bool))
    """
    if not (isinstance(setups, Mapping) and all(isinstance(x, Mapping) for x in setups.values())):
        raise TypeError(
            '`setups` must map names to options, as in `{"Sobol": {"method": "sobol"}}`; got '
            f"{setups!r}."
        )
    key = as_key(key)  # every setup reads it
    if is_traced((key, f, dist, args)):
        raise TypeError("`compare` times its runs, so it cannot be traced. Call it eagerly.")
    if isinstance(dist, tuple) and len(dist) == 2:
        dist = Box(*dist)

    estimates = {}
    seconds = {}
    costs = {}
    for name, setup in {_PLAIN: {}, **setups}.items():
        options = {"n": n, "args": args, **setup}
        run = functools.partial(expect, key, f, dist, **options)
        estimates[name] = jax.block_until_ready(run())  # which compiles, and so is not timed
        seconds[name] = _best_time(run)
        costs[name] = seconds[name] * np.sum(_flat(estimates[name].stderr).astype(float) ** 2)

    comparison = Comparison()
    for name, cost in costs.items():
        efficiency = float(costs[_PLAIN] / cost) if cost else math.inf
        comparison[name] = Row(estimates[name], seconds=seconds[name], efficiency=efficiency)
    return comparison


def _best_time(run: Callable[[], Estimate]) -> float:
    """The least of a few timings, since whatever disturbs a run only makes it slower."""
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def _cells(row: Row) -> list[str]:
    """A line of the table. Of several outputs, the first is shown."""
    values = _flat(row.estimate.value)
    estimate = format_estimate(values[0], _flat(row.estimate.stderr)[0])
    if len(values) > 1:
        estimate += ", ..."
    return [
        estimate,
        f"{_flat(row.estimate.variance).sum():.3g}",
        f"{1e3 * row.seconds:.3g} ms",
        f"{row.efficiency:.3g}",
        "" if row.estimate.ok else "not ok",
    ]


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
