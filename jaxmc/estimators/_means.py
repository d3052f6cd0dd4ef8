"""Means of arrays that the user already has: plain, weighted, controlled and paired."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion
from jaxmc._core.checks import as_args, as_arrays, as_draws, as_floats, check_callable
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.status import Check, reported
from jaxmc._core.types import Numbers, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.formula import JUMP, SMOOTH
from jaxmc._tracing.functions import evaluate
from jaxmc.estimators._accumulator import Accumulator, Estimator, Terms, as_smoothness, ravel_like
from jaxmc.estimators._estimate import Estimate
from jaxmc.estimators._moments import times_power_of_two
from jaxmc.estimators._tails import smoothed
from jaxmc.estimators._verdict import conclude, judge_weights

_MOST_POOLS = 2**17


def mean(values: Tree) -> Estimate:
    """The mean of independent draws along the leading axis, with the error s / √n.

    Args:
        values: an array or a pytree of arrays, with one draw in each row.

    Returns:
        An `Estimate`, shaped like one row.

    >>> print(mc.estimators.mean([9.0, 10.0, 12.0, 13.0]))
    11.00 ± 0.91 (n = 4)
    """
    return reported(average(as_draws("values", values)[0]))


def importance(
    values: Tree, log_weights: Numbers, *, self_normalized: bool = False, smooth: bool = False
) -> Estimate:
    """The importance estimate Σ w f / n, or Σ w f / Σ w if `self_normalized`.

    `log_weights` are log target - log proposal at each draw: logs, and not the weights. The
    plain estimate needs both densities normalised, and is judged on w f alone. The other needs
    neither constant, and is judged on the weights too. `smooth` replaces the largest weights by
    the quantiles of a Pareto law fitted to them, which trades a small bias for less variance
    (Vehtari et al., "Pareto smoothed importance sampling", 2024).

    Args:
        values: an array or a pytree of arrays, with one draw in each row.
        log_weights: one log weight for each draw.
        self_normalized: whether to divide by the sum of the weights, and not by n.
        smooth: whether to apply Pareto smoothing to the largest weights.

    Returns:
        An `Estimate` that also has `ess`, `pareto_k` and `log_normalizer`.

    >>> x = mc.Normal(6.0).sample(key, 10**5)
    >>> log_weights = mc.Normal().log_prob(x) - mc.Normal(6.0).log_prob(x)
    >>> print(f"{mc.estimators.importance(x > 6, log_weights).value:.0e}")
    1e-09
    """
    values, n = as_draws("values", values)
    log_weights = as_floats("log_weights", log_weights)
    if log_weights.shape != (n,):
        raise ValueError(
            f"`log_weights` must hold one number for each of the {n} draws; got shape "
            f"{log_weights.shape}. Sum it over the elements of a draw."
        )
    options = {"self_normalized": bool(self_normalized), "smooth": bool(smooth)}
    return reported(average(values, log_weights, **options))


def control_variates(
    values: Tree, controls: Tree, control_means: Tree, *, coefficients: Tree = None
) -> Estimate:
    """The mean of f - β · (g - E g), for controls g with the known means `control_means`.

    By default β is fitted by least squares for each element of `values`, and collinear controls
    are dropped. Given `coefficients` are shaped like `control_means`, and serve every element.

    Args:
        values: an array or a pytree of arrays, with one draw in each row.
        controls: the controls g at the same draws.
        control_means: their exact means, shaped like one row of `controls`.
        coefficients: β, if you would rather give it than have it fitted.

    Returns:
        An `Estimate`, shaped like one row of `values`.

    >>> u = mc.Uniform().sample(key, 10**5)
    >>> plain = mc.estimators.mean(jnp.exp(u))
    >>> controlled = mc.estimators.control_variates(jnp.exp(u), u, 0.5)
    >>> print(f"{plain.variance:.2f} falls to {controlled.variance:.3f}")
    0.24 falls to 0.004
    """
    values, n = as_draws("values", values)
    controls, known = (
        as_draws("controls", controls, n)[0],
        as_arrays("control_means", control_means),
    )
    if coefficients is None:
        return reported(average(values, None, controls, known))
    return reported(_subtract(values, controls, known, as_arrays("coefficients", coefficients)))


def antithetic(values: Tree, mirrored: Tree) -> Estimate:
    """The mean of pairs f(u) and f(1 - u), with the error of the pairs' averages.

    `n` counts both halves, so `variance` compares fairly with that of a plain mean.

    Args:
        values: f(u), with one draw in each row.
        mirrored: f(1 - u) for the same draws.

    Returns:
        An `Estimate`, shaped like one row.

    >>> u = mc.Uniform().sample(key, 10**5)
    >>> print(f"{mc.estimators.antithetic(jnp.exp(u), jnp.exp(1 - u)).variance:.3f}")
    0.008
    """
    values, n = as_draws("values", values)
    mirrored, _ = as_draws("mirrored", mirrored, n)
    if Elements.of(values, before=1)[:2] != Elements.of(mirrored, before=1)[:2]:
        shapes = [jax.tree.map(jnp.shape, x) for x in (values, mirrored)]
        raise ValueError("`mirrored` must be shaped like `values`, {}; got {}.".format(*shapes))
    return reported(_pair(values, mirrored))


def rao_blackwell(
    conditional_mean: Callable[..., Tree], draws: Tree, *, args: tuple[Any, ...] = ()
) -> Estimate:
    """E f as the mean of E[f | v] over independent `draws` of v, which never has more variance.

    `conditional_mean(v, *args)` takes one draw. For the draws of a chain, use `Chains.expect`.

    Args:
        conditional_mean: the function v ↦ E[f | v].
        draws: an array or a pytree of arrays, with one draw in each row.
        args: further arguments to `conditional_mean`.

    Returns:
        An `Estimate`, shaped like the result of `conditional_mean`.

    >>> v = mc.HalfNormal().sample(key, 10**6)  # P(W > V) for an exponential W
    >>> print(f"{mc.estimators.rao_blackwell(lambda v: jnp.exp(-v), v).value:.2f}")
    0.52
    """
    check_callable("conditional_mean", conditional_mean)
    return reported(_condition(conditional_mean, as_draws("draws", draws)[0], as_args(args)))


@compiled
def average(
    values: Tree,
    log_weights: Array | None = None,
    controls: Tree = None,
    known: Tree = None,
    *,
    self_normalized: bool = False,
    smooth: bool = False,
    paired: bool = False,
) -> Estimate:
    """Every reduction above, on checked arguments and with no warning issued."""
    values, log_weights, controls = fusion.materialize(lambda: (values, log_weights, controls))
    elements = Elements.of(values, before=1)
    dtype = Elements.of((values, log_weights, controls)).dtype
    table = as_columns(values, dtype)
    terms, means = Terms(table, table[:0], log_weights), table[:0, 0]
    if controls is not None:
        terms = terms._replace(controls=as_columns(controls, dtype))
        means = ravel_like("control_means", known, Elements.of(controls, before=1), dtype)
    if log_weights is not None:
        terms = terms._replace(log_weights=log_weights.astype(dtype))
    n = table.shape[1] // (1 + paired)
    estimator = _estimator(
        elements,
        n,
        self_normalized=self_normalized,
        weighted=log_weights is not None,
        paired=paired,
    )
    accumulator = estimator.summarize(terms, means)
    if smooth and terms.log_weights is not None:  # the diagnostics stay those of the raw tail
        terms = terms._replace(log_weights=smoothed(terms.log_weights))
        accumulator = estimator.summarize(terms, means)._replace(heaviest=accumulator.heaviest)
    return conclude(estimator, accumulator, estimator.fit(accumulator, means))


def _estimator(values: Elements, n: int, **choices: Any) -> Estimator:
    smoothness = as_smoothness(np.where(values.are(jnp.floating), SMOOTH, JUMP))
    return Estimator(values, n, min(n, _MOST_POOLS), smoothness=smoothness, **choices)


def weight_diagnostics(log_weights: Array) -> tuple[Array, Array, tuple[Check, ...]]:
    """The effective sample size and Pareto k of weights, and the checks on them."""
    n, ones = len(log_weights), jnp.ones_like(log_weights)[None]
    estimator = _estimator(Elements.of(ones[0, 0]), n, weighted=True)
    accumulator = estimator.summarize(Terms(ones, ones[:0], log_weights), ones[:0, 0])
    return judge_weights(estimator, accumulator)


@compiled
def _subtract(values: Tree, controls: Tree, known: Tree, coefficients: Tree) -> Estimate:
    elements, dtype = Elements.of(controls, before=1), Elements.of((values, controls)).dtype
    errors = as_columns(controls, dtype).T - ravel_like("control_means", known, elements, dtype)
    correction = jnp.sum(errors * ravel_like("coefficients", coefficients, elements, dtype), -1)
    plain = fusion.materialize(lambda: as_columns(values, dtype))
    estimator, none = _estimator(Elements.of(values, before=1), plain.shape[1]), plain[:0]
    before, after = (
        estimator.summarize(Terms(x, none, None), none[:, 0]).terms
        for x in (plain, plain - correction)
    )
    # As with fitted coefficients, the tail of the plain values is kept beside the residuals'.
    tail = times_power_of_two(before.tail, (before.exponent - after.exponent)[:, None])
    moments = after._replace(
        hits=before.hits, tail=jnp.concatenate([after.tail, tail.astype(after.tail.dtype)])
    )
    total = Accumulator(moments, None, None)
    return conclude(estimator, total, estimator.fit(total, none[:, 0]))


@compiled
def _pair(values: Tree, mirrored: Tree) -> Estimate:
    both = jax.tree.map(lambda *halves: jnp.concatenate(halves), values, mirrored)
    return average(both, paired=True)


@compiled
def _condition(conditional_mean: Callable[..., Tree], draws: Tree, args: Any) -> Estimate:
    return average(
        jax.vmap(lambda v: evaluate("conditional_mean", conditional_mean, v, args))(draws)
    )
