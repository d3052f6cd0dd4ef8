"""Several ways to estimate one quantity, timed side by side."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.checks import as_key
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import is_traced
from jaxmc.estimators import Estimate, write
from jaxmc.integration._box import Box
from jaxmc.integration._calls import expect

_PLAIN = "plain"
_MOST_REPEATS, _PATIENCE = 5, 0.5  # seconds


class Row(NamedTuple):
    """`efficiency` is 1 / (seconds × stderr²), as a multiple of plain sampling's."""

    estimate: Estimate
    seconds: float
    efficiency: float


class Comparison(dict[str, Row]):
    """A row for each set-up, which prints as a table."""

    def __repr__(self) -> str:
        table = [("", "estimate", "variance", "time", "efficiency", "")]
        for name, (estimate, seconds, efficiency) in self.items():
            value, stderr = _flat(estimate.value), _flat(estimate.stderr)
            table.append((
                name,
                write(value[0], stderr[0]) + ", ..." * (len(value) > 1),
                f"{_flat(estimate.variance).sum():.3g}",
                f"{1e3 * seconds:.3g} ms",
                f"{efficiency:.3g}",
                "" if estimate.ok else "not ok",
            ))  # fmt: skip
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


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

    def timed(options: Mapping[str, Any]) -> tuple[Estimate, float]:
        start = time.perf_counter()
        estimate = jax.block_until_ready(expect(key, f, dist, **{"n": n, "args": args, **options}))
        return estimate, time.perf_counter() - start

    runs = {}
    for name, options in {_PLAIN: {}, **setups}.items():
        estimate, times = timed(options)[0], list[float]()  # the first call compiles
        while len(times) < _MOST_REPEATS and sum(times) < _PATIENCE:
            times.append(timed(options)[1])
        runs[name] = estimate, min(times)
    costs = {name: t * np.sum(_flat(e.stderr).astype(float) ** 2) for name, (e, t) in runs.items()}
    return Comparison(
        (name, Row(*runs[name], float(costs[_PLAIN] / cost) if cost else math.inf))
        for name, cost in costs.items()
    )


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
