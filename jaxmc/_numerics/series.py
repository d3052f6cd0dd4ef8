"""Polynomials, and the elementary functions that XLA leaves unvectorised on a CPU.

XLA calls the C library once for each element of a sine, or of a float64 logarithm. Written as
polynomials, they fuse with the rest of a sampler into one vectorised loop.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._numerics.precision import ByPrecision

# With these, the first term left out is below the machine epsilon at the end of the range.
_SINE_DEGREE = ByPrecision(single=11, double=21)
_ARTANH_DEGREE = 21  # for the float64 logarithm
# For the float32 logarithm. The tests find the result within two machine epsilons.
_LOG1P_DEGREE = 7


def horner(coefficients: Any, x: Any) -> Any:
    """c₀ + c₁x + c₂x² + ..., unrolled so that it fuses, which `jnp.polyval`'s loop does not.

    The coefficients and `x` may be numbers, or arrays of NumPy or of JAX.
    """
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def polynomial(coefficients: Sequence[Array | float] | np.ndarray, x: Array) -> Array:
    """`horner` in the type of `x`, whatever that of the coefficients."""
    if isinstance(coefficients, np.ndarray):
        coefficients = coefficients.tolist()  # Python's floats do not widen a float32
    return jnp.asarray(horner(coefficients, x), x.dtype)


def estrin(coefficients: Sequence[float] | np.ndarray, x: Array) -> Array:
    """`polynomial` for |x| ≤ 1 by Estrin's scheme, whose steps a processor can overlap."""
    terms: list[Any] = [float(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        # Neighbouring terms join, which leaves a polynomial of half the length in x².
        joined = [terms[i] + terms[i + 1] * x for i in range(0, len(terms) - 1, 2)]
        if len(terms) % 2 == 1:
            joined.append(terms[-1])
        terms = joined
        x = x * x
    return terms[0]


def quarter_sine(x: Array) -> Array:
    """sin(πx/2) on [-1, 1], to rounding, by its Taylor series."""
    orders = range(1, _SINE_DEGREE.of(x.dtype) + 1, 2)
    coefficients = [(-1) ** (n // 2) * (math.pi / 2) ** n / math.factorial(n) for n in orders]
    return x * polynomial(coefficients, x * x)


def log(x: Array) -> Array:
    """`jnp.log`, vectorised in float64 too."""
    if x.dtype == np.float32:
        return jnp.log(x)
    return _log64(x)


@jax.custom_jvp
@jax.jit
def _log64(x: Array) -> Array:
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), finite_log(x), special)


def _log64_jvp(tangent: Array, log_x: Array, x: Array) -> Array:
    return tangent / x


_log64.defjvps(_log64_jvp)


@jax.jit
def finite_log(x: Array) -> Array:
    """log x in half the operations, if x is positive and finite. It has no derivative.

    It writes x as 2ᵏ (1 + f), with 1 + f between √½ and √2, and takes a series in f.
    """
    integer = np.dtype(f"i{x.dtype.itemsize}")
    mantissa_bits = int(np.finfo(x.dtype).nmant)
    word = lax.bitcast_convert_type(x, integer)
    # Less the bits of √½, the exponent field steps up at √2 times each power of 2.
    k = (word - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> mantissa_bits
    f = lax.bitcast_convert_type(word - (k << mantissa_bits), x.dtype) - 1
    log_power = k.astype(np.int32).astype(x.dtype) * math.log(2)
    if x.dtype == np.float32:
        return (log_power + f) + (f * f) * estrin(_log1p_coefficients(), f)

    # log(1 + f) is 2 artanh(v) for v = f / (2 + f), and its first term 2v equals f - v f.
    v = f * (1 / (2 + f))  # XLA would not fuse a quotient that has many readers
    coefficients = 2 / np.arange(3, _ARTANH_DEGREE + 1, 2)
    return log_power + (f - v * (f - v * v * estrin(coefficients, v * v)))


@functools.cache
def _log1p_coefficients() -> np.ndarray:
    """The Chebyshev interpolant of (log(1 + f) - f) / f², for 1 + f between √½ and √2."""

    def remainder(f: np.ndarray) -> np.ndarray:
        return (np.log1p(f) - f) / f**2

    domain = np.sqrt([0.5, 2]) - 1
    series = np.polynomial.Chebyshev.interpolate(remainder, _LOG1P_DEGREE, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef
