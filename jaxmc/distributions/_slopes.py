"""The log density of a named scalar law, in one pass, and with one more for each derivative.

The ends of the support and the validity of the parameters are folded into each pass. Differentiated
step by step, they would each cost an array of their own.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._numerics.elementwise import divide, elementwise

if TYPE_CHECKING:
    from jaxmc.distributions._families import Formulaic


@jax.custom_jvp
def log_prob(law: "Formulaic", x: Array) -> Array:
    return law._by_formula(x)


@functools.partial(log_prob.defjvp, symbolic_zeros=True)
def _(primals: tuple["Formulaic", Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    value = log_prob(*primals)
    change = jnp.zeros_like(value)
    for name, tangent in (vars(tangents[0]) | {"x": tangents[1]}).items():
        moves = hasattr(tangent, "dtype") and not isinstance(tangent, SymbolicZero)
        if moves and tangent.dtype != jax.dtypes.float0:
            slope = elementwise(functools.partial(_masked_slope, name))
            change += tangent * slope(*primals, value == -np.inf)
    return value, change


def _masked_slope(name: str, law: "Formulaic", x: Array, impossible: Array) -> Array:
    return spoilt(law, x, jnp.where(impossible, 0, law._slope(name, x)))


def spoilt(law: "Formulaic", x: Array, value: Array) -> Array:
    """`nan_if_invalid`, in a form that fuses: only one number stands behind the barrier."""
    zero = lax.optimization_barrier(jnp.zeros((), value.dtype))
    return value * jnp.where(law._valid & (x == x), 1, zero / zero)


def within(law: "Formulaic", formula: Callable[[Array], Array], x: Array) -> Array:
    """`formula` on the support of a continuous law, and -inf off it."""
    low, high = law.support
    return spoilt(law, x, jnp.where((x < low) | (x > high) | jnp.isinf(x), -np.inf, formula(x)))


def either(law: "Formulaic", moderate: Array, quick: Callable[[Array], Array], x: Array) -> Array:
    """By a `quick` formula if the parameters are single and `moderate`, where it loses nothing."""
    exact = functools.partial(within, law, law.log_density)
    if moderate.size > 1:
        return exact(x)
    return lax.cond(moderate.all(), functools.partial(within, law, quick), exact, x)


def over(power: Array, x: Array) -> Array:
    """The slope of power × log x, where 0 × log 0 is 0."""
    return divide(power, jnp.where((power == 0) & (x == 0), 1, x))
