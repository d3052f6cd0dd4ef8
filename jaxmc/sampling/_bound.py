"""The least bound of a target over a proposal, and the proposal of a family that has the least.

`_supremum.py` has the search for one bound. `tune_envelope` minimises its result.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_float_arrays, check_callable, check_size, nan_if_invalid
from jaxmc._core.status import Check, refuse
from jaxmc._core.types import Function, Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.partition import holds_code
from jaxmc._tracing.programs.program import Program
from jaxmc.distributions import as_distribution
from jaxmc.sampling._supremum import Supremum, search_supremum
from jaxmc.sampling._target import Envelope

# The search holds 8,192 points at once, which in this many dimensions is 2 GB of float32.
_MOST_DIMENSIONS = 2**16
_MOST_SEARCHES = 100  # in `tune_envelope`. A choice: a family has only a few parameters.

_NO_INITIAL_BOUND = (
    "`family(initial)` has no bound. `mc.find_bound` says why; start where it has one."
)


@auto_sharded
def find_bound(log_density: Function, proposal: Any, *, args: tuple[Any, ...] = ()) -> Array:
    """The supremum of `log_density - proposal.log_prob`, plus a margin of 0.2% in the ratio.

    This is a search and not a proof. It tries 4,096 of the proposal's draws and as many points
    further out, and climbs from the best, so it can miss a peak narrower than their spacing.
    `rejection_sample` reports any draw that it finds above the bound.

    Args:
        log_density: `log_density(x, *args)` is the log of the target at one draw, with no need of
            its constant, and is -inf off its support.
        proposal: the distribution that is to cover the target.
        args: extra inputs, which are traced, so new values do not compile again.

    Returns:
        The logarithm of the bound, to pass to `rejection_sample` as `log_bound`.

    Raises:
        ValueError: if the ratio is unbounded, or the proposal misses part of the target. When
            traced, the result is NaN instead.

    >>> log_bound = mc.find_bound(mc.Normal().log_prob, mc.Cauchy())
    >>> print(f"{jnp.exp(log_bound):.2f}")  # √(2π/e)
    1.52
    """
    return find_supremum(Envelope.from_arguments(log_density, proposal, args)).log_bound


def find_supremum(envelope: Envelope) -> Supremum:
    """Search for the bound, and raise for whatever is known to be wrong."""
    _check_dimension(envelope)
    supremum = search_supremum(envelope)
    refuse(supremum.checks)
    return supremum


def _check_dimension(envelope: Envelope) -> None:
    check_size(
        "For a bound to be searched for, the number of dimensions of `proposal`",
        envelope.dimension,
        _MOST_DIMENSIONS,
        "Pass `log_bound`, or use `mc.mcmc.sample`.",
    )


@auto_sharded
def tune_envelope(
    log_density: Function,
    family: Callable[[Tree], Any],
    initial: Tree,
    *,
    args: tuple[Any, ...] = (),
) -> Tree:
    """The parameters for which `family(parameters)` has the least bound, so accepts most often.

    The search is local, and it avoids invalid parameters. For a density of one number,
    `find_envelope` needs no family.

    Args:
        log_density: `log_density(x, *args)` is the log of the target at one draw, with no need of
            its constant, and is -inf off its support.
        family: a function from the parameters to a proposal.
        initial: the parameters to start from, as a pytree of floats. That proposal must itself
            have a bound.
        args: extra inputs, which are traced, so new values do not compile again.

    Returns:
        The best parameters, shaped like `initial`, as constants to `jax.grad`.

    Raises:
        ValueError: if `family(initial)` has no bound. When traced, the result is NaN instead.

    >>> rate = mc.tune_envelope(mc.HalfNormal().log_prob, mc.Exponential, 3.0)
    >>> print(f"{rate:.2f}")
    1.00
    """
    check_callable("family", family)
    initial = as_float_arrays("initial", initial)
    first_proposal = as_distribution("family(initial)", family(initial))
    envelope = Envelope.from_arguments(log_density, first_proposal, args)
    _check_dimension(envelope)
    if isinstance(envelope.target, Program) and not holds_code(envelope.proposal):
        # With the family as a program too, a repeated call need not trace the search again.
        family = Program(family, initial)
    parameters, has_bound = _minimize_bound(envelope.target, family, initial)
    refuse((has_bound,))
    return parameters


@compiled
def _minimize_bound(
    target: Function, family: Callable[[Tree], Any], initial: Tree
) -> tuple[Tree, Check]:
    # By Danskin's theorem the bound has the gradient of the ratio at its peak, with the peak held
    # fixed. That is the derivative which `search_supremum` gives.
    def log_bound(parameters: Tree) -> Array:
        proposal = as_distribution("family", family(parameters))
        return search_supremum(Envelope(target=target, proposal=proposal)).log_bound

    best = minimize(log_bound, initial, evaluations=_MOST_SEARCHES)
    has_bound = jnp.isfinite(best.value)
    return nan_if_invalid(best.position, has_bound), Check(has_bound, _NO_INITIAL_BOUND)
