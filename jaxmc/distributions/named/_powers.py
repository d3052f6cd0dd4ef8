"""The log of a power, and its slope, where 0⁰ is 1."""

import jax.numpy as jnp
from jax import Array

from jaxmc._numerics.elementwise import divide


def log_power(exponent: Array, log_x: Array) -> Array:
    """exponent × log x."""
    return jnp.where(exponent == 0, 0, exponent * log_x)


def log_power_slope(exponent: Array, x: Array) -> Array:
    """The derivative of exponent × log x in x."""
    return divide(exponent, jnp.where((exponent == 0) & (x == 0), 1, x))
