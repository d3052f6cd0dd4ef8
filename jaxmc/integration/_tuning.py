"""Fitting a proposal's parameters for the least variance."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_count, as_float_arrays, check_callable, concrete, nan_if_invalid
from jaxmc._core.elements import Elements, as_columns
from jaxmc._core.pytree import replace
from jaxmc._core.status import warn
from jaxmc._core.types import Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.program import Program
from jaxmc.distributions import as_distribution, total_log_prob
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._integrand import Integrand
from jaxmc.qmc import MOST_DIMENSIONS

_ROUNDS = 4
_TERMS_EACH = 5  # that must count, for each parameter
_MOST_PARAMETERS = 4096  # the search keeps a square matrix of them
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
    if (size := Elements.of(initial).size) > _MOST_PARAMETERS:
        raise ValueError(
            f"`initial` must hold at most {_MOST_PARAMETERS:,} parameters; got {size:,}. Share "
            "some of them, or fit the proposal by gradient descent."
        )
    integrand = Integrand(key, f, dist, args, as_distribution("family(initial)", family(initial)))
    best, found = _tune(integrand, family, initial, n=as_count("n", n, least=2, most=2**26))
    if (known := concrete(found)) is not None and not known:
        warn(_NO_SIGNAL)
    return best


@compiled
def _tune(integrand: Integrand, family: Callable[[Tree], Any], initial: Tree, *, n: int) -> Any:
    assert integrand.law is not None
    even = integrand.law._dimension is not None and integrand.law._dimension <= MOST_DIMENSIONS
    chunks = Chunks.of("sobol" if even else "iid", -(-n // _ROUNDS), 2 ** n.bit_length() * 2)

    def law(parameters: Tree) -> Any:
        return as_distribution("family(parameters)", family(parameters))

    def log_densities(proposals: Tree, draws: Tree) -> Array:
        return jax.vmap(lambda parameters: total_log_prob(law(parameters), draws))(proposals)

    def draw(parameters: Tree, index: Array) -> Tree:
        return replace(integrand, law=law(parameters)).draw(chunks, index)

    def improve(proposals: Tree, turn: Array) -> tuple[Tree, Array]:
        # Every proposal so far draws, so that a region that one of them found is not forgotten.
        draws = jax.vmap(draw)(proposals, turn * _ROUNDS + jnp.arange(_ROUNDS, dtype=np.int32))
        draws = jax.tree.map(lambda x: lax.collapse(x, 0, 2), draws)
        drawn = jax.nn.logsumexp(log_densities(proposals, draws), 0) - math.log(_ROUNDS)
        log_weights = jnp.asarray(jax.vmap(integrand.log_target)(draws)) - drawn
        values = jnp.where(
            log_weights == -jnp.inf, 0, as_columns(jax.vmap(integrand.values)(draws))
        )
        if isinstance(integrand.target, Program):
            values -= jnp.sum(values * jax.nn.softmax(log_weights), -1, keepdims=True)
        logs = jnp.log(jnp.abs(values)) + log_weights
        # A few heavy terms may all lie in one region, so a flatter version of them is served too.
        powers = jnp.stack([1, _flattening(logs, Elements.of(initial).size)])[:, None, None]
        terms = jnp.sign(values) * jnp.exp(powers * (logs - logs.max()))
        mean = terms.mean(-1, keepdims=True)

        def log_variance(trial: Tree) -> Array:
            # Centring before squaring cancels most of the noise near a good proposal.
            log_ratio = total_log_prob(law(trial), draws) - drawn
            inverse_root = jnp.exp(-jnp.where(terms == 0, 0, log_ratio) / 2)
            errors = terms * inverse_root - mean * jnp.exp(log_ratio / 2)
            return jnp.log(jnp.sum(errors**2, (1, 2))).sum()

        best = minimize(log_variance, jax.tree.map(lambda x: x[-1], proposals)).position
        proposals = jax.tree.map(
            lambda xs, x: xs.at[-1].set(x).at[turn + 1].set(x), proposals, best
        )
        return proposals, jnp.isfinite(terms).all()

    proposals = jax.tree.map(lambda x: jnp.stack([x] * _ROUNDS), initial)
    proposals, found = loops.scan(improve, proposals, jnp.arange(_ROUNDS, dtype=jnp.int32))
    best = jax.tree.map(lambda x: lax.stop_gradient(x[-1]), proposals)
    return nan_if_invalid(best, found.all()), found.all()


def _flattening(logs: Array, parameters: int) -> Array:
    """The greatest power of the terms, up to 1, at which enough of them count to fit to."""
    powers, sizes = 2 ** -jnp.arange(0, 8, 0.5, dtype=logs.dtype), jax.nn.logsumexp(2 * logs, 0)
    counts = 1 / jnp.sum(jax.nn.softmax(powers[:, None] * sizes) ** 2, -1)
    return powers[jnp.argmax(counts >= jnp.minimum(_TERMS_EACH * parameters, counts[-1] / 2))]
