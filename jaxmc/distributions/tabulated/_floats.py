"""What each float type allows a table: its accuracy, and how finely an interval can be cut."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

Floats = TypeVar("Floats", Array, np.ndarray)

LOG_NEGLIGIBLE = -80  # a choice: the log of a probability near the least that float32 holds

# A choice. At 1 a tail's relative error would be the same at every depth, which takes more pieces.
_TAIL_EXPONENT = 0.85


class Precision(NamedTuple):
    """The settings of a table in one float type."""

    goal: float  # the u-error that is promised
    tolerance: float  # the u-error that one piece aims at
    degree: int  # of each piece's polynomial
    nodes: int  # of the quadrature rule
    pieces: int
    far: float  # beyond this, the square in a user's formula is about to overflow

    @staticmethod
    def of(dtype: DTypeLike) -> "Precision":
        if dtype == np.float32:
            return _SINGLE
        return _DOUBLE

    def allowance(self, tail: Floats) -> Floats:
        """The u-error aimed at in a tail: it shrinks nearly as fast as the tail does."""
        return self.tolerance * (2 * tail) ** _TAIL_EXPONENT


# The goal in float32 is a few dozen roundings of u. That in float64 is the default of UNU.RAN and
# SciPy. The other numbers are choices with which ordinary densities meet those goals.
_SINGLE = Precision(goal=2e-6, tolerance=1e-7, degree=4, nodes=4, pieces=1024, far=1e18)
_DOUBLE = Precision(goal=1e-10, tolerance=3e-12, degree=7, nodes=5, pieces=2048, far=1e150)


def spacing(x: Array) -> Array:
    """Between one and two gaps of the floats at `x`."""
    return jnp.maximum(np.finfo(x.dtype).eps * jnp.abs(x), np.finfo(x.dtype).tiny)


def coarsest_spacing(a: Array, b: Array) -> Array:
    """The greatest `spacing` between `a` and `b`."""
    return spacing(jnp.maximum(jnp.abs(a), jnp.abs(b)))


def midpoint(a: Floats, b: Floats, finest: int = 32) -> Floats:
    """Where to halve [a, b]: at the geometric mean if it spans more than two octaves.

    An end at zero counts as `finest` times the least float.
    """
    xp = a.__array_namespace__()
    near = xp.maximum(xp.minimum(abs(a), abs(b)), finest * np.finfo(a.dtype).tiny)
    far = xp.maximum(abs(a), abs(b))
    geometric = xp.sign(a / 2 + b / 2) * xp.sqrt(near) * xp.sqrt(far)
    return xp.where(far > 4 * near, geometric, a + (b - a) / 2)


def can_halve(a: Floats, b: Floats, finest: int = 32) -> Floats:
    """Whether the floats allow it.

    Widths stay above `finest` times the least float, or parts of them would flush to zero.
    """
    middle = midpoint(a, b, finest)
    return (a < middle) & (middle < b) & (b - a > 2 * finest * np.finfo(a.dtype).tiny)


def safe_log(x: Array) -> Array:
    """The logarithm, with no NaN in its derivative at 0."""
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1, x)))


def reciprocal(x: Array) -> Array:
    """1 / x, or 1 at 0. The derivative is free of x², which underflows in a tail."""
    x = jnp.where(x == 0, 1, x)
    fixed = lax.stop_gradient(1 / x)
    return fixed / (x * fixed)


def without_overflow(log_density: Array) -> Array:
    """NaN and +inf taken as no density. They are a formula's overflow, or lie off its support."""
    return jnp.where(log_density < np.inf, log_density, -np.inf)
