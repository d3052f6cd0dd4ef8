"""The parts of a log factorial that remain when its large terms have cancelled.

Loader, "Fast and accurate computation of binomial probabilities" (2000).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._numerics.series import polynomial

BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510])
"""The Bernoulli numbers B₂, B₄, ..."""


def odd_terms(v: Array) -> Array:
    """2 artanh(v) - 2v, for |v| ≤ 1/3."""
    orders = np.arange(3, 17 if v.dtype == np.float32 else 37, 2)
    return v * v * v * polynomial(2 / orders, v * v)


@jax.jit
def log1pmx(x: Array) -> Array:
    """log(1 + x) - x."""
    near = (x > -0.5) & (x < 1)
    small = jnp.where(near, x, 0)
    v = small / (2 + small)
    return jnp.where(near, odd_terms(v) - small * v, jnp.log(1 + x) - x)


def stirling_series(x: Array) -> Array:
    """`stirling_error` for x ≥ 3 in float32, and for x ≥ 9 in float64."""
    orders = np.arange(2, 10 if x.dtype == np.float32 else 18, 2)
    inverse = 1 / x
    return inverse * polynomial(BERNOULLI[: len(orders)] / (orders * (orders - 1)), inverse**2)


@jax.jit
def stirling_error(x: Array) -> Array:
    """log Γ(x + 1) - (x + ½) log x + x - log √(2π), for x > 0."""
    shift = 3 if x.dtype == np.float32 else 9
    small = x < shift
    low = jnp.where(small, x, 1)
    # Each factor is near 1, so that nothing large is left to cancel.
    product = math.prod(((low + j) / (low + shift) for j in range(1, shift)), start=1.0)
    step = (low + 0.5) * jnp.log1p(shift / jnp.maximum(low, 1e-30)) - shift - jnp.log(product)
    step += jnp.where(low < 1e-30, -0.5 * jnp.log(jnp.minimum(low, 1e-30) * 1e30), 0)
    return stirling_series(jnp.where(small, x + shift, x)) + jnp.where(small, step, 0)


@jax.jit
def digamma_gap(x: Array) -> Array:
    """log x - ψ(x), which is small where each of the two is large."""
    return 0.5 / x - jax.jvp(stirling_error, (x,), (jnp.ones_like(x),))[1]


def digamma_rise(x: Array, step: Array | float) -> Array:
    """ψ(x + step) - ψ(x), for a step of at least 0."""
    rise = jnp.where(step < x, jnp.log1p(step / x), jnp.log(x + step) - jnp.log(x))
    return rise + (digamma_gap(x) - digamma_gap(x + step))


@jax.jit
def deviance(x: Array, mean: Array, difference: Array | None = None) -> Array:
    """x log(x / mean) + mean - x, for x ≥ 0. Pass x - mean if it is known more exactly."""
    gap = x - mean if difference is None else difference
    middle = x / 2 + mean / 2
    near = abs(gap) < middle * (2 / 3)
    v = jnp.where(near, gap, 0) / jnp.where(near, middle, 1) / 2
    top, bottom = jnp.where(x > 0, x, 1), jnp.where(x > 0, mean, 1)
    ratio = top / bottom
    in_range = (ratio > 0) & (ratio < np.inf)
    log_ratio = jnp.log(jnp.where(in_range, top / jnp.where(in_range, bottom, 1), top))
    log_ratio -= jnp.log(jnp.where(in_range, 1, bottom))
    return jnp.where(near, gap * v + x * odd_terms(v), x * log_ratio - gap)
