"""A gradient with an error bar of its own, from the spread of independent runs.

Each run is differentiated by JAX. How an estimate gets its derivatives is in `derivatives/`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_count, as_float_arrays, as_key, check_callable
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators import Count, Estimate, average, build_estimate

_MOST_REPLICATES = 2**24  # a choice: each keeps its gradient and its checks until all have run

_NOT_FINITE = (
    "The gradient is NaN or infinite. Look for a `where` whose other branch is undefined, and mask "
    "that branch's input too."
)


def gradient(
    key: Array,
    estimator: Callable[..., Estimate],
    parameters: Tree,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 32,
) -> Estimate:
    """The gradient of `estimator(key, parameters, *args).value` in `parameters`, as an `Estimate`.

    It is the mean of `replicates` gradients from independent keys, and its error comes from their
    spread. So it costs that many runs, and serves any function that returns an `Estimate`.

    Args:
        key: a JAX random key, from which each run gets its own.
        estimator: `estimator(key, parameters, *args)` returns an `Estimate`.
        parameters: the point at which to differentiate, as a pytree of floats.
        args: extra inputs, which are traced and are not differentiated.
        replicates: the number of independent runs, which is at least 2.

    Returns:
        An `Estimate` whose `value` is shaped like `parameters`, or is the Jacobian if the
        estimator's value is not a scalar. It is not ok if any run was not.

    >>> def second_moment(key, scale):
    ...     return mc.expect(key, jnp.square, mc.Normal(0, scale), 2**14)
    >>> print(f"{mc.gradient(key, second_moment, 1.5).value:.1f}")
    3.0
    """
    key = as_key(key)
    check_callable("estimator", estimator)
    parameters = as_float_arrays("parameters", parameters)
    replicates = as_count("replicates", replicates, least=2, most=_MOST_REPLICATES)
    return reported(_gradient(key, estimator, parameters, as_args(args), replicates=replicates))


@compiled
def _gradient(
    key: Array,
    estimator: Callable[..., Estimate],
    parameters: Tree,
    args: tuple[Any, ...],
    *,
    replicates: int,
) -> Estimate:
    def value(parameters: Tree, key: Array) -> tuple[Tree, tuple[Count, tuple[Check, ...]]]:
        estimate = estimator(key, parameters, *args)
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"`estimator` must return an `Estimate`, and not its value; got {estimate!r}."
            )
        return estimate.value, (estimate._count, estimate._checks)

    # The runs go one at a time, so that the memory is that of one.
    keys = Bits.from_key(key).fork("gradient").first((replicates,)).keys()
    jacobian = jax.jacrev(value, has_aux=True)
    gradients, (counts, run_checks) = lax.map(lambda key: jacobian(parameters, key), keys)
    mean = average(gradients)
    count, _ = lax.scan(lambda total, each: (total.plus(each), None), Count.of(0), counts)

    # The verdict is that of the runs themselves, and of whether their gradient is finite.
    checks = [_worst_run(check) for check in run_checks]
    is_finite = jnp.isfinite(ravel(mean.value))
    checks.append(Check.of_each(Elements.of(mean.value), "gradient", is_finite, _NOT_FINITE))
    return build_estimate(mean.value, mean.stderr, count, tuple(checks), freedom=replicates - 1)


def _worst_run(check: Check) -> Check:
    """From a check of every run, that of the first run to fail it, or else of the first run."""
    run = jnp.argmin(check.passed)
    return jax.tree.map(lambda x: x.ravel()[run], check)
