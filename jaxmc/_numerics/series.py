"""Polynomials, and the elementary functions that XLA leaves unvectorised on a CPU."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def horner(coefficients: Any, x: Any) -> Any:
    """c₀ + c₁x + c₂x² + ..., unrolled so that it fuses, which `jnp.polyval`'s loop does not."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def polynomial(coefficients: Sequence[Any] | np.ndarray, x: Array) -> Array:
    """`horner` in the type of `x`, whatever that of the coefficients."""
    terms = coefficients.tolist() if isinstance(coefficients, np.ndarray) else coefficients
    return jnp.asarray(horner(terms, x), x.dtype)


def estrin(coefficients: Sequence[float] | np.ndarray, x: Array) -> Array:
    """`polynomial` for |x| ≤ 1 by Estrin's scheme, whose steps a processor can overlap."""
    terms: list[Any] = [float(c) for c in coefficients]
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def quarter_sine(x: Array) -> Array:
    """sin(πx/2) on [-1, 1], to rounding."""
    orders = range(1, 13 if x.dtype == np.float32 else 23, 2)
    terms = [(-1) ** (n // 2) * (math.pi / 2) ** n / math.factorial(n) for n in orders]
    return x * polynomial(terms, x * x)


def log(x: Array) -> Array:
    """`jnp.log`, which in float64 calls the C library once for each element."""
    return jnp.log(x) if x.dtype == np.float32 else _log64(x)


@jax.jit
def finite_log(x: Array) -> Array:
    """log x in half the operations, if x is positive and finite. It has no derivative."""
    kind, places = np.dtype(f"i{x.dtype.itemsize}"), int(np.finfo(x.dtype).nmant)
    word = lax.bitcast_convert_type(x, kind)
    exponent = (word - np.array(math.sqrt(0.5), x.dtype).view(kind)) >> places
    f = lax.bitcast_convert_type(word - (exponent << places), x.dtype) - 1
    whole = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    if x.dtype == np.float32:
        return (whole + f) + (f * f) * estrin(_log1p_terms(), f)
    v = f * (1 / (2 + f))  # a quotient with many users would not be fused
    return whole + (f - v * (f - v * v * estrin(2 / np.arange(3, 23, 2), v * v)))


@functools.cache
def _log1p_terms() -> np.ndarray:
    """(log(1 + f) - f) / f², to float32's precision, for 1 + f between √½ and √2."""
    domain = np.sqrt([0.5, 2]) - 1
    series = np.polynomial.Chebyshev.interpolate(lambda f: (np.log1p(f) - f) / f**2, 7, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef


@jax.custom_jvp
@jax.jit
def _log64(x: Array) -> Array:
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), finite_log(x), special)


_log64.defjvps(lambda tangent, _, x: tangent / x)
