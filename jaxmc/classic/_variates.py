"""Variates as the textbooks first make them: approximate quantiles, a search and sums.

The quantiles and their coefficients are from Abramowitz and Stegun, Handbook of Mathematical
Functions, 1964.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    PROBABILITY,
    Constraint,
    as_args,
    as_key,
    as_shape,
    broadcast_shapes,
    check_callable,
    nan_if_invalid,
    require,
)
from jaxmc._core.types import Numbers, Shape, ShapeLike, default_int
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._variates.normal import draw_normal

# Both limits are choices. They cap loops that take one turn for each term.
_LONGEST_SEARCH = 2**20
_HALF_INTEGER = Constraint(
    expected="a whole or half-integer from 0.5 to 10,000",
    holds=lambda x: (x > 0) & (x <= 10_000) & (2 * x % 1 == 0),
)
_AT_LEAST_ONE = Constraint(
    expected="finite and at least 1", holds=lambda x: (x >= 1) & (x < np.inf)
)


def normal_icdf(p: Numbers) -> Array:
    """The standard normal quantile to within 0.003: Abramowitz and Stegun, 26.2.22.

    With t = √(-2 ln p) and p ≤ ½, it is (2.30753 + 0.27061t) / (1 + 0.99229t + 0.04481t²) - t.

    Args:
        p: probabilities, between 0 and 1.

    Returns:
        The quantiles, shaped like `p`.

    >>> print(f"{mc.classic.normal_icdf(0.975):.2f}")
    1.96
    """
    return _normal_icdf(PROBABILITY.checked("p", p))


@jax.jit
def _normal_icdf(p: Array) -> Array:
    is_lower = p <= 0.5
    tail = jnp.where(is_lower, p, 1 - p)
    t = jnp.sqrt(-2 * jnp.log(tail))
    correction = (2.30753 + 0.27061 * t) / (1 + (0.99229 + 0.04481 * t) * t)
    distance = jnp.where(t == jnp.inf, t, t - correction)  # the correction is NaN at infinity
    return nan_if_invalid(jnp.where(is_lower, -distance, distance), PROBABILITY.holds(p))


def beta_icdf(p: Numbers, a: Numbers, b: Numbers) -> Array:
    """An approximate Beta(a, b) quantile, for a, b ≥ 1: Abramowitz and Stegun, 26.5.22.

    It is a / (a + b exp(2w)), where w is a series in the exact normal quantile of p. The error
    grows as either shape nears 1: it reaches 0.0009 for Beta(5, 5) and 0.07 for Beta(5, 1).

    Args:
        p: probabilities, between 0 and 1.
        a: the first shape parameter.
        b: the second shape parameter.

    Returns:
        The quantiles, in the shape that the arguments broadcast to.

    >>> print(f"{mc.classic.beta_icdf(0.9, 5, 5):.2f}")
    0.70
    """
    p = PROBABILITY.checked("p", p)
    a = _AT_LEAST_ONE.checked("a", a)
    b = _AT_LEAST_ONE.checked("b", b)
    broadcast_shapes(p=np.shape(p), a=np.shape(a), b=np.shape(b))
    return _beta_icdf(p, a, b)


@jax.jit
def _beta_icdf(p: Array, a: Array, b: Array) -> Array:
    # The series is NaN at 0 and 1, which are their own quantiles.
    at_end = (p == 0) | (p == 1)
    # The letters y, λ, h and w are the book's.
    y = -special.ndtri(jnp.where(at_end, 0.5, p))
    lambda_ = (y * y - 3) / 6
    a_term = 1 / (2 * a - 1)
    b_term = 1 / (2 * b - 1)
    h = 2 / (a_term + b_term)
    w = y * jnp.sqrt(h + lambda_) / h - (b_term - a_term) * (lambda_ + 5 / 6 - 2 / (3 * h))
    quantile = jnp.where(at_end, p, a / (a + b * jnp.exp(2 * w)))
    valid = PROBABILITY.holds(p) & _AT_LEAST_ONE.holds(a) & _AT_LEAST_ONE.holds(b)
    return nan_if_invalid(quantile, valid)


def sequential_search(
    u: Numbers, log_pmf: Callable[..., Array], *, args: tuple[Any, ...] = ()
) -> Array:
    """Discrete inversion: the least k in 0, 1, 2, ... at which the summed probabilities reach u.

    `log_pmf(k, *args)` must be normalised; a sum above 1 cannot be detected. The search ends
    at k = 2^20. A `u` that it has not reached by then is an error, or -1 when traced.

    Args:
        u: uniforms in [0, 1).
        log_pmf: the log probability of one whole number.
        args: further arguments to `log_pmf`.

    Returns:
        Integers, shaped like `u`.

    >>> log_pmf = lambda k: jax.scipy.stats.poisson.logpmf(k, 4.0)
    >>> print(mc.classic.sequential_search(0.324, log_pmf))
    3
    """
    check_callable("log_pmf", log_pmf)
    u = PROBABILITY.checked("u", u)
    found = _sequential_search(u, log_pmf, as_args(args))
    expected = "reached by the summed probabilities (is `log_pmf` normalised, and never NaN?)"
    require(found >= 0, "u", u, expected)
    return found


class _PartialSum(NamedTuple):
    k: Array  # the next value
    total: Array  # the probability below it
    found: Array  # for each u, the value that reached it, or -1


@compiled
def _sequential_search(u: Array, log_pmf: Callable[..., Array], args: tuple[Any, ...]) -> Array:
    valid = PROBABILITY.holds(u)
    # One running sum serves every u, so it goes on to the highest.
    highest = jnp.max(jnp.where(valid, u, 0), initial=0)

    def unfinished(state: _PartialSum) -> Array:
        return (state.k < _LONGEST_SEARCH) & ((state.total < highest) | (state.total == 0))

    def add_term(state: _PartialSum) -> _PartialSum:
        probability = lax.stop_gradient(jnp.exp(log_pmf(state.k, *args)))
        if probability.shape:
            raise ValueError(f"`log_pmf` must return one number; got shape {probability.shape}.")
        total = state.total + probability.astype(u.dtype)
        # Even u = 0 must wait for a value that is possible.
        is_first_to_reach = (state.found < 0) & (total >= u) & (total > 0)
        found = jnp.where(is_first_to_reach, state.k, state.found)
        return _PartialSum(k=state.k + 1, total=total, found=found)

    start = _PartialSum(
        k=jnp.zeros((), default_int()),
        total=jnp.zeros((), u.dtype),
        found=jnp.full(u.shape, -1, default_int()),
    )
    return nan_if_invalid(loops.while_loop(unfinished, add_term, start).found, valid)


def gamma_sum(key: Array, a: Numbers, shape: ShapeLike = ()) -> Array:
    """Gamma(a, 1) draws as sums, of shape `shape + a.shape`. The cost grows with `a`.

    A whole `a` sums `a` exponentials. A half-integer halves the sum of 2a squared normals.

    Args:
        key: a JAX random key.
        a: a positive multiple of one half, or an array of them.
        shape: the leading axes of the result.

    Returns:
        Floats of shape `shape + a.shape`.

    >>> print(f"{mc.classic.gamma_sum(key, 2.5, 100_000).mean():.1f}")
    2.5
    """
    return _gamma_sum(as_key(key), _HALF_INTEGER.checked("a", a), shape=as_shape(shape))


@compiled
def _gamma_sum(key: Array, a: Array, *, shape: Shape) -> Array:
    bits = Bits.from_key(key).first(shape).elements(a.shape)
    is_whole = a % 1 == 0
    valid = _HALF_INTEGER.holds(a)
    terms = jnp.where(is_whole, a, 2 * a)
    terms = jnp.where(valid, terms, 0).astype(np.int32)

    def add_term(index: Array, total: Array) -> Array:
        # Each element uses only one of the two, so they may share their bits.
        fresh = bits.fork(index)
        exponential = -jnp.log(fresh.uniform(a.dtype))
        half_square = draw_normal(fresh, a.dtype) ** 2 / 2
        term = jnp.where(is_whole, exponential, half_square)
        return total + jnp.where(index < terms, term, 0)

    zeros = jnp.zeros(bits.shape, a.dtype)
    total = loops.fori_loop(np.int32(0), terms.max(initial=0), add_term, zeros)
    return nan_if_invalid(total, valid)
