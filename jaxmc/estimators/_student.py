"""Quantiles of Student's t law for confidence intervals, to four digits and with no loop.

The formulas, their coefficients and the letters a, b, c and d are those of Hill, "Algorithm 396:
Student's t-quantiles", Communications of the ACM, 1970. One expansion is about the normal quantile,
and another serves the far tail. One and two degrees of freedom have closed forms.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc._numerics import normal


def upper_t_quantile(p: Array, n: Array) -> Array:
    """The t that has the probability `p` above it, with `n` degrees of freedom."""
    a = 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    d = ((94.5 / (b + c) - 3) / b + 1) * jnp.sqrt(a * math.pi / 2) * n
    y = (2 * d * p) ** (2 / n)

    # Each expansion gives t² / n. This one is about the normal quantile x.
    x = normal.quantile(p, 1 - p)
    c += jnp.where(n < 5, 0.3 * (n - 4.5) * (x + 0.6), 0)
    c += (((0.05 * d * x - 5) * x - 7) * x - 2) * x + b
    z = x * (((((0.4 * x**2 + 6.3) * x**2 + 36) * x**2 + 94.5) / c - x**2 - 3) / b + 1)
    near_normal = jnp.expm1(a * z**2)

    # This one is in powers of y, which is small far out.
    correction = 1 / (((n + 6) / (n * y) - 0.089 * d - 0.822) * (n + 2) * 3) + 0.5 / (n + 4)
    far_tail = (correction * y - 1) * (n + 1) / (n + 2) + 1 / y
    t = jnp.sqrt(n * jnp.where(y > 0.05 + a, near_normal, far_tail))

    # A fraction below three degrees of freedom is rounded down, which widens the interval.
    one_degree = 1 / jnp.tan(math.pi * p)
    two_degrees = (1 - 2 * p) / jnp.sqrt(2 * p * (1 - p))
    return jnp.where(n < 3, jnp.where(n < 2, one_degree, two_degrees), t)
