"""The user's functions, called on one draw at a time and checked."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.types import Function, Tree

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def evaluate(name: str, function: Function, x: Tree, args: tuple[Any, ...]) -> Tree:
    """The user's function at `x`, as a pytree of real arrays."""
    _check_arity(name, function, len(args))
    try:
        values = function(x, *args)
    except _TRACING_ERRORS as error:
        raise TypeError(
            f"`{name}` is traced by JAX, so it cannot use NumPy, SciPy, `math`, `float()`, `max()` "
            "or a Python `if` on a draw or on `args`. Use `jax.numpy`, and `jnp.where` to branch."
        ) from error
    leaves = jax.tree.leaves(values)
    kinds = (jax.Array, np.ndarray, np.generic, int, float)
    if not leaves or not all(isinstance(y, kinds) and _is_real(y) for y in leaves):
        raise TypeError(
            f"`{name}` must return real numbers, alone or in a pytree; got {values!r}. Look for a "
            "missing `return`. Return the two parts of a complex number as a pair."
        )
    if not all(np.size(y) for y in leaves):
        raise ValueError(f"`{name}` must not return an empty array; got {values!r}.")
    return jax.tree.map(jnp.asarray, values)


def evaluate_number(name: str, function: Function, x: Tree, args: tuple[Any, ...]) -> Array:
    """`function` at one draw, as one float."""
    value = evaluate(name, function, x, args)
    if not isinstance(value, jax.Array) or value.dtype == bool:
        raise TypeError(f"`{name}` must return one real number; got {value!r}.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"`{name}` must return one number for one draw; got shape {jnp.shape(value)}. Add up "
            "its terms with `jnp.sum`."
        )
    return jnp.asarray(value, jnp.result_type(value, jnp.float32)).reshape(())


def _check_arity(name: str, function: Function, extra: int) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in function need not have one
        return
    try:
        signature.bind(*range(1 + extra))
    except TypeError:
        raise TypeError(
            f"`{name}` must take one draw and {extra} more from `args`; it takes {signature}. "
            "Every function of the problem gets all of `args`, and a draw of several numbers is "
            "one array."
        ) from None


def _is_real(value: Any) -> bool:
    dtype = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
