"""The bootstrap's standard error: the spread of a statistic over resamples of the data.

Efron, "Bootstrap methods: another look at the jackknife", Annals of Statistics, 1979.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_count, as_draws, as_key, check_callable
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.functions import evaluate
from jaxmc._variates.counts import draw_randint
from jaxmc.estimators._estimate import Estimate, build_estimate
from jaxmc.estimators._means import average
from jaxmc.estimators.accumulator._verdict import NOT_FINITE, TOO_FEW

_MOST_RESAMPLES = 2**27  # a choice: one float32 for each then takes half a gigabyte
_BATCH_ELEMENTS = 2**18  # a choice: the resamples that are made at once fit in a CPU's cache
_MOST_TIED = 0.5  # a choice: about 63% of resamples repeat the maximum, which must be flagged

_NO_SPREAD = (
    "{:.0%} of the resamples gave the very same value, so the bootstrap's error means little. It "
    "needs a smooth statistic, which an extreme or a quantile of tied data is not."
)


def bootstrap(
    key: Array,
    statistic: Callable[..., Tree],
    data: Tree,
    *,
    resamples: int = 1000,
    args: tuple[Any, ...] = (),
) -> Estimate:
    """`statistic(data, *args)`, with its spread over resamples of the rows as the error.

    The statistic takes a **whole** data set, whose rows must be independent (Efron, "Bootstrap
    methods: another look at the jackknife", 1979).

    Args:
        key: a JAX random key.
        statistic: a function of a whole data set.
        data: an array or a pytree of arrays, with one observation in each row.
        resamples: how many resampled data sets to draw.
        args: further arguments to `statistic`.

    Returns:
        An `Estimate`, shaped like the statistic.

    >>> data = mc.Normal().sample(key, 400)
    >>> print(f"{mc.estimators.bootstrap(jax.random.key(1), jnp.mean, data).stderr:.2f}")
    0.05
    """
    key = as_key(key)
    check_callable("statistic", statistic)
    data, _ = as_draws("data", data)
    resamples = as_count("resamples", resamples, least=2, most=_MOST_RESAMPLES)
    return reported(_bootstrap(key, statistic, data, as_args(args), resamples=resamples))


@compiled
def _bootstrap(
    key: Array, statistic: Callable[..., Tree], data: Tree, args: tuple[Any, ...], *, resamples: int
) -> Estimate:
    leaves = jax.tree.leaves(data)
    n = len(leaves[0])
    bits = Bits.from_key(key).fork("bootstrap")

    def of_resample(index: Array) -> Tree:
        rows = draw_randint(bits.at(index).elements((n,)), jnp.int32(0), jnp.int32(n))
        return evaluate("statistic", statistic, jax.tree.map(lambda x: x[rows], data), args)

    batch_size = int(np.clip(_BATCH_ELEMENTS // sum(x.size for x in leaves), 1, resamples))
    resamples += -resamples % batch_size  # a last, shorter batch would compile the statistic again
    replicates = lax.map(of_resample, jnp.arange(resamples), batch_size=batch_size)
    # The error is the spread of one replicate, and not that of their mean.
    stderr = jax.tree.map(lambda x: x * resamples**0.5, average(replicates).stderr)

    elements = Elements.of(replicates, before=1)
    of_data = evaluate("statistic", statistic, data, args)
    value = as_columns(jax.tree.map(lambda x: x[None], of_data), elements.dtype)
    table = as_columns(replicates)
    is_finite = jnp.isfinite(table + 0 * value).all(-1)  # 0 × value is NaN unless that is finite
    tied = jnp.mean(table == value, -1)
    # An element that never varies, such as a correlation's diagonal, is no sign of trouble.
    tied = jnp.where((tied == 1) & (tied.min() < 1), 0, tied)
    checks = (
        Check.of_each(elements, "value", is_finite, NOT_FINITE),
        Check(n > 1, TOO_FEW),
        Check.of_each(elements, "value", tied < _MOST_TIED, _NO_SPREAD, tied),
    )
    freedom = max(min(n, resamples) - 1, 1)
    return build_estimate(elements.unravel(value[:, 0]), stderr, n, checks, freedom=freedom)
