"""Fitting a proposal's parameters for the least variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.checks import as_count, as_float_arrays, check_callable, concrete, poison
from jaxmc._core.elements import as_columns
from jaxmc._core.pytree import replace
from jaxmc._core.status import warn
from jaxmc._core.types import Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions import as_distribution, total_log_prob
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._integrand import Integrand
from jaxmc.qmc import MOST_DIMENSIONS

_ROUNDS = 4
_NO_SIGNAL = (
    "The proposal could not be tuned: under `initial`, every term was zero or one was not finite. "
    "Start from parameters that reach the region where abs(f) × density is large."
)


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

    Each of four rounds takes `n` draws from the best proposal so far, and minimises the variance
    that those draws predict, summed over the elements of `f` (Rubinstein, "Optimization of
    computer simulation models with rare events", 1997). The parameters must not move the
    support. If no draw finds the integrand, the result is NaN. Use a new key for the estimate.

    >>> shift = mc.tune_proposal(key, lambda x: x > 4, mc.Normal(), mc.Normal, 2.0)
    >>> print(f"{shift:.1f}")
    4.1
    """
    check_callable("family", family)
    initial = as_float_arrays("initial", initial)
    integrand = Integrand(key, f, dist, args, as_distribution("family(initial)", family(initial)))
    best, found = _tune(integrand, family, initial, n=as_count("n", n, least=2))
    if (known := concrete(found)) is not None and not known:
        warn(_NO_SIGNAL)
    return best


@compiled
def _tune(integrand: Integrand, family: Callable[[Tree], Any], initial: Tree, *, n: int) -> Any:
    assert integrand.law is not None
    even = integrand.law._dimension is not None and integrand.law._dimension <= MOST_DIMENSIONS
    chunks = Chunks.of("sobol" if even else "iid", n, 2 ** n.bit_length() * 2)

    def law(parameters: Tree) -> Any:
        return as_distribution("family(parameters)", family(parameters))

    def improve(parameters: Tree, turn: Array) -> tuple[Tree, Array]:
        # Later chunks continue the same stream.
        draws = replace(integrand, law=law(parameters)).draw(chunks, turn)
        drawn = total_log_prob(law(parameters), draws)
        log_weights = jnp.asarray(jax.vmap(integrand.log_target)(draws)) - drawn
        values = jnp.where(
            log_weights == -jnp.inf, 0, as_columns(jax.vmap(integrand.values)(draws))
        )
        if integrand.form.self_normalized:
            values -= jnp.sum(values * jax.nn.softmax(log_weights), -1, keepdims=True)
        logs = jnp.log(jnp.abs(values)) + log_weights
        terms = jnp.sign(values) * jnp.exp(logs - logs.max())
        mean = terms.mean(-1, keepdims=True)

        def log_variance(trial: Tree) -> Array:
            # Centring before squaring cancels most of the noise near a good proposal.
            log_ratio = total_log_prob(law(trial), draws) - drawn
            inverse_root = jnp.exp(-jnp.where(terms == 0, 0, log_ratio) / 2)
            return jnp.log(jnp.sum((terms * inverse_root - mean * jnp.exp(log_ratio / 2)) ** 2))

        return minimize(log_variance, parameters).position, jnp.isfinite(terms).all()

    best, found = loops.scan(improve, initial, jnp.arange(_ROUNDS, dtype=jnp.int32))
    return poison(lax.stop_gradient(best), found.all()), found.all()
