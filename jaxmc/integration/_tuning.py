"""Fitting a proposal's parameters for the least variance.

Draws from a density m can predict the variance under any other proposal q. With the terms
t = f p / m and the ratio r = q / m, it is the mean over those draws of (t - r E t)² / r. That is a
smooth function of the parameters of q, and is minimised. The prediction is good only near m, so a
few rounds each draw afresh, from the mixture of the proposals so far.

Rubinstein, "Optimization of computer simulation models with rare events", 1997.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import (
    as_count,
    as_float_arrays,
    check_callable,
    check_size,
    concrete,
    nan_if_invalid,
)
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.pytree import replace
from jaxmc._core.status import warn
from jaxmc._core.types import Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.program import Program
from jaxmc.distributions import Distribution, as_distribution, count_uniforms, total_log_prob
from jaxmc.integration.stream._chunks import Chunks, ceil_divide
from jaxmc.integration.stream._integrand import Integrand
from jaxmc.qmc import MOST_DIMENSIONS

# All these are choices.
_ROUNDS = 4
_TERMS_PER_PARAMETER = 5  # the effective number that a fit needs
_MOST_HALVINGS = 8  # of the power that flattens the terms
_MOST_PARAMETERS = 4096  # the search keeps a square matrix of them
_MOST_DRAWS = 2**26  # a round holds all its draws at once

_NO_SIGNAL = (
    "The proposal could not be tuned: under `initial`, every term was zero or one was not finite. "
    "Start from parameters that reach the region where abs(f) × density is large."
)


@auto_sharded
def tune_proposal(
    key: Array,
    f: Callable[..., Tree],
    dist: Any,
    family: Callable[[Tree], Any],
    initial: Tree,
    *,
    n: int | float = 2**14,
    args: tuple[Any, ...] = (),
) -> Tree:
    """The parameters for which `expect(key, f, dist, proposal=family(parameters))` varies least.

    Each of four rounds shares `n` draws among the proposals so far, and minimises the variance
    that those draws predict, summed over the elements of `f` (Rubinstein, "Optimization of
    computer simulation models with rare events", 1997).

    Args:
        key: a JAX random key. Use another for the estimate itself.
        f: `f(x, *args)` takes **one** draw, and returns an array or a pytree.
        dist: a distribution, or a function `dist(x, *args)` that gives a log density with no
            constant.
        family: a function from the parameters to a proposal. They must not move its support.
        initial: the parameters to start from, as a pytree of up to 4,096 floats. That proposal
            must reach the region where abs(f) × density is large.
        n: the number of draws in each round.
        args: extra inputs, which are traced, so new data does not compile again.

    Returns:
        The best parameters, shaped like `initial`, as constants to `jax.grad`. They are NaN, with
        a warning, if no draw found the integrand.

    >>> shift = mc.tune_proposal(key, lambda x: x > 4, mc.Normal(), mc.Normal, 2.0)
    >>> print(f"{shift:.1f}")
    4.1
    """
    check_callable("family", family)
    initial = as_float_arrays("initial", initial)
    check_size(
        "The number of parameters in `initial`",
        Elements.of(initial).size,
        _MOST_PARAMETERS,
        "Share some of them, or fit the proposal by gradient descent.",
    )
    proposal = as_distribution("family(initial)", family(initial))
    integrand = Integrand(key, f, dist, args, proposal=proposal)
    n = as_count("n", n, least=2, most=_MOST_DRAWS)
    best, found_signal = _tune(integrand, family, initial, n=n)
    known = concrete(found_signal)
    if known is not None and not known:
        warn(_NO_SIGNAL)
    return best


@compiled
def _tune(
    integrand: Integrand, family: Callable[[Tree], Any], initial: Tree, *, n: int
) -> tuple[Tree, Array]:
    """The best parameters, and whether every round had finite terms that were not all zero."""
    chunks = _plan_share(integrand, n)

    def proposal(parameters: Tree) -> Distribution:
        return as_distribution("family(parameters)", family(parameters))

    def draw(parameters: Tree, index: Array) -> Tree:
        return replace(integrand, law=proposal(parameters)).draw_chunk(chunks, index)

    def improve(history: Tree, turn: Array) -> tuple[Tree, Array]:
        # Every proposal so far draws, so that a region that one of them found is not forgotten.
        draws = jax.vmap(draw)(history, turn * _ROUNDS + jnp.arange(_ROUNDS, dtype=np.int32))
        draws = jax.tree.map(lambda x: lax.collapse(x, 0, 2), draws)

        def log_proposal(parameters: Tree) -> Array:
            return total_log_prob(proposal(parameters), draws)

        log_mixture = jax.nn.logsumexp(jax.vmap(log_proposal)(history), 0) - math.log(_ROUNDS)
        terms = _scaled_terms(integrand, draws, log_mixture, Elements.of(initial).size)
        mean = terms.mean(-1, keepdims=True)

        def log_variance(parameters: Tree) -> Array:
            # Centring before squaring cancels most of the noise near a good proposal.
            log_ratio = log_proposal(parameters) - log_mixture
            inverse_root = jnp.exp(-jnp.where(terms == 0, 0, log_ratio) / 2)
            errors = terms * inverse_root - mean * jnp.exp(log_ratio / 2)
            return jnp.log(jnp.sum(errors**2, (1, 2))).sum()

        latest = jax.tree.map(lambda x: x[-1], history)
        best = minimize(log_variance, latest).position
        # The best takes the next slot for good, and the last slot until the next round.
        history = jax.tree.map(
            lambda x, new: x.at[-1].set(new).at[turn + 1].set(new), history, best
        )
        return history, jnp.isfinite(terms).all()

    # There is a slot for the parameters of each round, and all begin as `initial`.
    history = jax.tree.map(lambda x: jnp.stack([x] * _ROUNDS), initial)
    history, is_finite = loops.scan(improve, history, jnp.arange(_ROUNDS, dtype=jnp.int32))
    best = jax.tree.map(lambda x: lax.stop_gradient(x[-1]), history)
    found_signal = is_finite.all()
    return nan_if_invalid(best, found_signal), found_signal


def _plan_share(integrand: Integrand, n: int) -> Chunks:
    """One proposal's share of a round as one chunk, of Sobol points if the law takes them."""
    assert integrand.law is not None
    dimension = count_uniforms(integrand.law)
    takes_sobol = dimension is not None and dimension <= MOST_DIMENSIONS
    method = "sobol" if takes_sobol else "iid"
    return Chunks.plan(method, ceil_divide(n, _ROUNDS), chunk=2 ** (n.bit_length() + 1))


def _scaled_terms(integrand: Integrand, draws: Tree, log_mixture: Array, parameters: int) -> Array:
    """`[2, outputs, draws]`: the weighted terms over the largest, and a flatter power of them.

    A few heavy terms may all lie in one region. Serving the flatter ones too keeps the others.
    """
    log_weights = jnp.asarray(jax.vmap(integrand.log_target)(draws)) - log_mixture
    values = as_columns(jax.vmap(integrand.values)(draws))
    values = jnp.where(log_weights == -jnp.inf, 0, values)
    if isinstance(integrand.target, Program):  # a self-normalised mean varies as w (f - E f) does
        values -= jnp.sum(values * jax.nn.softmax(log_weights), -1, keepdims=True)
    log_sizes = jnp.log(jnp.abs(values)) + log_weights
    powers = jnp.stack([1, _flattening_power(log_sizes, parameters)])[:, None, None]
    return jnp.sign(values) * jnp.exp(powers * (log_sizes - log_sizes.max()))


def _flattening_power(log_sizes: Array, parameters: int) -> Array:
    """The greatest power of the terms, up to 1, at which enough of them count to fit to."""
    powers = 2 ** -jnp.arange(0, _MOST_HALVINGS, 0.5, dtype=log_sizes.dtype)
    log_squares = jax.nn.logsumexp(2 * log_sizes, 0)
    effective_terms = 1 / jnp.sum(jax.nn.softmax(powers[:, None] * log_squares) ** 2, -1)
    # If few terms are not zero, half of those must do.
    enough = jnp.minimum(_TERMS_PER_PARAMETER * parameters, effective_terms[-1] / 2)
    return powers[jnp.argmax(effective_terms >= enough)]
