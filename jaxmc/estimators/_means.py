"""Means of arrays that the user already has: plain, weighted, controlled and paired.

Each checks its arguments and hands them to the accumulator as one block.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import fusion
from jaxmc._backend.sharding import may_be_split
from jaxmc._core.checks import as_args, as_arrays, as_draws, as_floats, check_callable
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.status import reported
from jaxmc._core.types import Numbers, Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.functions import evaluate
from jaxmc._tracing.reading.formula import JUMP, SMOOTH
from jaxmc.estimators._estimate import Estimate
from jaxmc.estimators.accumulator._accumulator import Accumulator, Estimator, Terms, as_smoothness
from jaxmc.estimators.accumulator._controls import ravel_like
from jaxmc.estimators.accumulator._fit import fit_mean
from jaxmc.estimators.accumulator._scaling import times_power_of_two
from jaxmc.estimators.accumulator._tails import pareto_smooth
from jaxmc.estimators.accumulator._verdict import (
    WeightDiagnostics,
    checked_estimate,
    diagnose_weights,
)

_MOST_POOLS = 2**17  # a choice: up to this many draws, the checks see the exact largest terms


def mean(values: Tree) -> Estimate:
    """The mean of independent draws along the leading axis, with the error s / √n.

    Args:
        values: an array or a pytree of arrays, with one draw in each row.

    Returns:
        An `Estimate`, shaped like one row.

    >>> print(mc.estimators.mean([9.0, 10.0, 12.0, 13.0]))
    11.00 ± 0.91 (n = 4)
    """
    values, _ = as_draws("values", values)
    return reported(average(values))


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
    estimate = average(
        values, log_weights, self_normalized=bool(self_normalized), smooth=bool(smooth)
    )
    return reported(estimate)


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
    controls, _ = as_draws("controls", controls, n)
    control_means = as_arrays("control_means", control_means)
    if coefficients is None:
        return reported(average(values, None, controls, control_means))
    coefficients = as_arrays("coefficients", coefficients)
    return reported(_average_with_coefficients(values, controls, control_means, coefficients))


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
    if not shaped_alike(values, mirrored):
        raise ValueError(
            f"`mirrored` must be shaped like `values`, {jax.tree.map(jnp.shape, values)}; got "
            f"{jax.tree.map(jnp.shape, mirrored)}."
        )
    return reported(_average_of_pairs(values, mirrored))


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
    draws, _ = as_draws("draws", draws)
    return reported(_average_of_function(conditional_mean, draws, as_args(args)))


@compiled
def average(
    values: Tree,
    log_weights: Array | None = None,
    controls: Tree = None,
    control_means: Tree = None,
    *,
    self_normalized: bool = False,
    smooth: bool = False,
    paired: bool = False,
) -> Estimate:
    """The mean behind the reductions above, on checked arguments and with no warning issued."""
    # Under the caller's `jit`, XLA would compute the inputs again for each sum that reads them.
    values, log_weights, controls = fusion.materialize(lambda: (values, log_weights, controls))
    dtype = Elements.of((values, log_weights, controls)).dtype
    terms, known = _plain_terms(as_columns(values, dtype))
    if controls is not None:
        terms = terms._replace(controls=as_columns(controls, dtype))
        known = ravel_like("control_means", control_means, Elements.of(controls, before=1), dtype)
    if log_weights is not None:
        terms = terms._replace(log_weights=log_weights.astype(dtype))

    evaluations = terms.values.shape[1]
    draws = evaluations // 2 if paired else evaluations
    estimator = _array_estimator(Elements.of(values, before=1), draws)._replace(
        self_normalized=self_normalized, weighted=log_weights is not None, paired=paired
    )
    accumulator = estimator.summarize(terms, known)
    if smooth and terms.log_weights is not None:
        smoothed = terms._replace(log_weights=pareto_smooth(terms.log_weights))
        # Pareto k stays that of the raw weights.
        accumulator = estimator.summarize(smoothed, known)._replace(heaviest=accumulator.heaviest)
    return checked_estimate(estimator, accumulator, fit_mean(estimator, accumulator, known))


def weight_diagnostics(log_weights: Array) -> WeightDiagnostics:
    """The effective sample size and Pareto k of weights, and the checks on them."""
    ones = jnp.ones_like(log_weights)[None]
    terms, no_means = _plain_terms(ones)
    estimator = _array_estimator(Elements.of(ones[0, 0]), len(log_weights))._replace(weighted=True)
    accumulator = estimator.summarize(terms._replace(log_weights=log_weights), no_means)
    return diagnose_weights(estimator, accumulator)


def shaped_alike(first: Tree, second: Tree) -> bool:
    """Whether one draw of each has the same structure and shapes."""
    a = Elements.of(first, before=1)
    b = Elements.of(second, before=1)
    return a.structure == b.structure and a.shapes == b.shapes


def _plain_terms(table: Array) -> tuple[Terms, Array]:
    """Terms with no controls and no weights, and the empty row of their controls' means."""
    return Terms(values=table, controls=table[:0], log_weights=None), table[:0, 0]


def _array_estimator(values: Elements, draws: int) -> Estimator:
    # The function behind the values is not known. Only their type can show that it has steps.
    smoothness = np.where(values.are(jnp.floating), SMOOTH, JUMP)
    return Estimator(
        values=values,
        most_draws=draws,
        pools=min(draws, _MOST_POOLS),
        smoothness=as_smoothness(smoothness),
        sharded=may_be_split(),
    )


@compiled
def _average_with_coefficients(
    values: Tree, controls: Tree, control_means: Tree, coefficients: Tree
) -> Estimate:
    dtype = Elements.of((values, controls)).dtype
    one_draw = Elements.of(controls, before=1)
    known = ravel_like("control_means", control_means, one_draw, dtype)
    slopes = ravel_like("coefficients", coefficients, one_draw, dtype)
    correction = jnp.sum((as_columns(controls, dtype).T - known) * slopes, -1)

    table = fusion.materialize(lambda: as_columns(values, dtype))
    estimator = _array_estimator(Elements.of(values, before=1), draws=table.shape[1])
    terms, no_means = _plain_terms(table)
    plain = estimator.summarize(terms, no_means).terms
    corrected = estimator.summarize(terms._replace(values=table - correction), no_means).terms

    # As with fitted coefficients, the checks get the hits and the tail of the plain values too.
    plain_tail = times_power_of_two(plain.tail, (plain.exponent - corrected.exponent)[:, None])
    tails = jnp.concatenate([corrected.tail, plain_tail.astype(corrected.tail.dtype)])
    accumulator = Accumulator(terms=corrected._replace(hits=plain.hits, tail=tails))
    return checked_estimate(estimator, accumulator, fit_mean(estimator, accumulator, no_means))


@compiled
def _average_of_pairs(values: Tree, mirrored: Tree) -> Estimate:
    def join(first: Array, second: Array) -> Array:
        """Both halves in the order that `BlockLayout` describes."""
        if may_be_split():
            return jax.lax.collapse(jnp.stack([first, second], axis=1), 0, 2)
        return jnp.concatenate([first, second])

    return average(jax.tree.map(join, values, mirrored), paired=True)


@compiled
def _average_of_function(
    conditional_mean: Callable[..., Tree], draws: Tree, args: tuple[Any, ...]
) -> Estimate:
    def at_one_draw(draw: Tree) -> Tree:
        return evaluate("conditional_mean", conditional_mean, draw, args)

    return average(jax.vmap(at_one_draw)(draws))
