"""The ratio of two means over the same draws.

By the delta method, the ratio R of the means of y and x varies as the mean of y - R x does, divided
by the mean of x. That holds only while the mean of x is well clear of zero, which is checked.
"""

import jax
import jax.numpy as jnp

from jaxmc._core.checks import as_draws
from jaxmc._core.elements import Elements, as_columns, ravel
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators._estimate import Estimate
from jaxmc.estimators._means import average, shaped_alike

_LEAST_ERRORS = 5  # a choice: standard errors from the denominator to zero

_SMALL_DENOMINATOR = (
    "A denominator is only {:.1f} standard errors from zero, so the ratio may be anything. Use "
    "more draws."
)


def ratio(numerators: Tree, denominators: Tree) -> Estimate:
    """The ratio of two means over the same draws, with the error from the delta method.

    It is consistent, with a bias of order 1 / n. `denominators` is one number for each draw, or
    is shaped like `numerators`.

    Args:
        numerators: an array or a pytree of arrays, with one draw in each row.
        denominators: the denominator's value at the same draws.

    Returns:
        An `Estimate`, shaped like one row of `numerators`.

    >>> u = mc.Uniform().sample(key, 10**5)
    >>> print(f"{mc.estimators.ratio(jnp.exp(u), 1 / (1 + u)).value:.1f}")
    2.5
    """
    numerators, n = as_draws("numerators", numerators)
    denominators, _ = as_draws("denominators", denominators, n)
    is_one_number = Elements.of(denominators, before=1).shapes == ((),)
    if not is_one_number and not shaped_alike(numerators, denominators):
        raise ValueError(
            "`denominators` must be one number for each draw, or shaped like `numerators`, "
            f"{jax.tree.map(jnp.shape, numerators)}; got {jax.tree.map(jnp.shape, denominators)}."
        )
    return reported(_ratio(numerators, denominators))


@compiled
def _ratio(numerators: Tree, denominators: Tree) -> Estimate:
    # A dict, so that a warning about either mean names the user's argument.
    both = {"numerators": numerators, "denominators": denominators}
    dtype = Elements.of(both).dtype
    means = average(both)
    denominator = ravel(means.value["denominators"])
    value = ravel(means.value["numerators"]) / denominator
    residuals = as_columns(numerators, dtype).T - value * as_columns(denominators, dtype).T
    stderr = average(residuals).stderr / jnp.abs(denominator)

    # A NaN passes this check, since the checks of the means report it.
    errors = jnp.abs(denominator) / ravel(means.stderr["denominators"])
    is_clear = (denominator != 0) & ~(errors < _LEAST_ERRORS)
    names = Elements.of(denominators, before=1)
    check = Check.of_each(names, "denominators", is_clear, _SMALL_DENOMINATOR, -errors)

    outputs = Elements.of(numerators, before=1)
    return replace(
        means,
        value=outputs.unravel(value),
        stderr=outputs.unravel(stderr),
        _checks=(*means._checks, check),
    )
