"""Argument checks: an error for a concrete value, NaN or -1 for a traced one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Shape, Tree, default_float, is_symbolic


def concrete(value: Any) -> np.ndarray | None:
    """`value` on the host, or None while it is traced. Under a bare `grad` it is known."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    if value is None or (isinstance(value, jax.Array) and not _is_readable(value)):
        return None
    return np.asarray(value)


def _is_readable(array: Array) -> bool:
    return array.is_fully_addressable or array.is_fully_replicated


def require(holds: Any, name: str, value: Any, expected: str) -> None:
    """Raise if `holds` is known and false anywhere. A traced case needs `nan_if_invalid`."""
    known = concrete(holds)
    if known is None or known.all():
        return
    found = concrete(value)
    if found is not None and known.ndim and found.shape == known.shape:
        where = tuple(int(i) for i in np.argwhere(~known)[0])
        raise ValueError(f"`{name}` must be {expected}; got {found[where]} at index {where}.")
    shown = value if found is None else found
    raise ValueError(f"`{name}` must be {expected}; got {shown}.")


class Constraint(NamedTuple):
    """A set of valid values. `holds` takes NumPy and JAX arrays alike, and NaN fails it."""

    expected: str
    holds: Callable[[Any], Any]

    def check(self, name: str, value: Any) -> None:
        """Raise if `value` is known and invalid."""
        known = concrete(value)
        if known is not None:
            with np.errstate(invalid="ignore"):
                require(self.holds(known), name, known, self.expected)

    def checked(self, name: str, value: Any, dtype: Any = None) -> Any:
        """`as_floats`, after `check`."""
        array = as_floats(name, value, dtype)
        self.check(name, array)
        return array


def _is_positive(x: Any) -> Any:
    # XLA flushes subnormal numbers to zero.
    return (x >= np.finfo(x.dtype).tiny) & (x < np.inf)


NOT_NAN = Constraint("a number, not NaN", lambda x: x == x)
FINITE = Constraint("finite", lambda x: abs(x) < np.inf)
POSITIVE = Constraint("positive and finite", _is_positive)
NON_NEGATIVE = Constraint("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Constraint("between 0 and 1", lambda x: (x >= 0) & (x <= 1))


def nan_if_invalid(tree: Tree, valid: Any) -> Tree:
    """`tree` with NaN, -1 or False where not `valid`, which broadcasts against each leaf.

    Floats are multiplied by NaN, because the gradient of a selected NaN would be 0. That NaN is
    computed, as 0 / 0: XLA's CPU backend compiles `exp` of a constant NaN to arbitrary numbers.
    """

    def mark(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.inexact):
            flag = lax.optimization_barrier(jnp.asarray(valid)).astype(np.float32)
            one_or_nan = flag / flag
            return x * one_or_nan.astype(x.dtype)
        if x.dtype == bool:
            return jnp.where(valid, x, False)
        all_ones = ~jnp.zeros((), x.dtype)  # -1, or the greatest unsigned number
        return jnp.where(valid, x, all_ones)

    return jax.tree.map(mark, tree)


def as_array(name: str, value: Any) -> Any:
    """A real array. A host value stays on the host, where it can be checked even under `jit`."""
    if type(value) in (np.ndarray, int, float):  # the usual eager call, which must be quick
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            return array
    if not isinstance(value, jax.Array):
        value = _from_sequence(name, value)
    is_numeric = value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)
    if not is_numeric or jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be a real number or an array of them; got {value!r}.")
    return value


def _from_sequence(name: str, value: Any) -> Any:
    leaves = jax.tree.leaves(value)
    is_traced = any(isinstance(x, jax.core.Tracer) or is_symbolic(x) for x in leaves)
    try:
        return jnp.asarray(value) if is_traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array; got {value!r}.") from error


def as_floats(name: str, value: Any, dtype: Any = None) -> Any:
    """`as_array` in `dtype`: by default the value's own if that is float32 or wider."""
    array = as_array(name, value)
    if dtype is None:
        dtype = np.float32 if array.dtype == np.float32 else default_float()
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):  # the constraint that follows reports it
        return array.astype(dtype)


def check_size(what: str, size: int, most: float, remedy: str) -> None:
    """Refuse a count beyond a fixed limit. For one that depends on memory, see `check_memory`."""
    if size > most:
        raise ValueError(f"{what} must be at most {int(most):,}; got {size:,}. {remedy}")


def as_count(
    name: str,
    value: Any,
    *,
    least: int = 1,
    most: float = math.inf,
    remedy: str = "Lower it, or split the work among several calls.",
) -> int:
    """A static whole number, which may be typed as `1e6`. `remedy` is for one above `most`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets a shape or a length, so it cannot be traced. Pass a Python number, "
            "or list the argument in `static_argnums`. For a random length, draw the most that it "
            "can be, and mask the rest with `jnp.arange(most) < length`."
        )
    kind = np.asarray(value).dtype.kind
    if type(value) is not int and (kind not in "iuf" or np.ndim(value)):
        raise TypeError(f"`{name}` must be a whole number; got {value!r}.")
    if not (math.isfinite(value) and value == int(value) and int(value) >= least):
        raise ValueError(f"`{name}` must be a whole number, at least {least}; got {value}.")
    check_size(f"`{name}`", int(value), most, remedy)
    return int(value)


def as_shape(value: Any, name: str = "shape") -> Shape:
    """A tuple of static lengths, from one count or a sequence of them."""
    # NumPy's samplers take a parameter in this place. A count typed as a float is large, as `1e6`.
    if type(value) is float and value < 100:
        raise TypeError(
            f"`{name}` must be a tuple of whole numbers; got {value}. If that is a parameter of "
            "the law, check the order of the arguments."
        )
    is_sequence = isinstance(value, tuple | list) or (not is_symbolic(value) and np.ndim(value) > 0)
    lengths = value if is_sequence else (value,)
    return tuple(n if is_symbolic(n) else as_count(name, n, least=0) for n in lengths)


def broadcast_shapes(**shapes: Shape) -> Shape:
    """The common shape of the named arguments."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise ValueError(f"These shapes must broadcast together: {listed}.") from None


def check_option(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}.")


def is_distribution(value: Any) -> bool:
    return hasattr(value, "sample") and hasattr(value, "log_prob") and not isinstance(value, type)


def is_scipy_law(value: Any) -> bool:
    return hasattr(value, "rvs") or hasattr(value, "logpdf")


def is_function(value: Any) -> bool:
    """Whether `value` is meant as a function, and not as a law that happens to be callable."""
    return callable(value) and not (
        is_distribution(value) or is_scipy_law(value) or isinstance(value, type)
    )


def check_callable(name: str, value: Any) -> None:
    if is_scipy_law(value):
        raise TypeError(
            f"`{name}` must be a function; got a SciPy law. Check the order of the arguments, or "
            "wrap it in `mc.from_scipy` and pass a method of that."
        )
    if is_distribution(value):
        raise TypeError(
            f"`{name}` must be a function; got the distribution {type(value).__name__}. Pass "
            "one of its methods, such as `log_prob`, or check the order of the arguments."
        )
    if not callable(value):
        raise TypeError(
            f"`{name}` must be a function; got {value!r}. Pass one such as `lambda x: ...`, or "
            "check the order of the arguments."
        )


def as_args(args: Any) -> tuple[Any, ...]:
    """The user's extra inputs, with array-likes such as pandas columns made into arrays."""
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple; got {type(args).__name__}. Write `args=(x,)`.")

    def convert(leaf: Any) -> Any:
        foreign = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)
        return np.asarray(leaf) if foreign else leaf

    return jax.tree.map(convert, args)


def check_key(key: Any) -> None:
    """Accept one typed key, or one legacy `PRNGKey` array."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (typed or (dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)))):
        remedy = "Make one with `jax.random.key(seed)`"
        if isinstance(key, jax.core.Tracer | dict):
            remedy += "; or, in a function that jaxmc calls, use the key that it is passed first"
        raise TypeError(f"`key` must be a JAX random key, and comes first; got {key!r}. {remedy}.")
    batch = key.shape if typed else key.shape[:-1]
    if batch:
        raise ValueError(
            f"`key` must be a single key; got an array of shape {batch}. Map over it with "
            "`jax.vmap`."
        )


def as_key(key: Any) -> Array:
    """A checked key, which `jax_debug_key_reuse` now counts as used.

    That setting cannot see our reading of a key's words, and must not see us read them again.
    """
    check_key(key)
    if not jax.config.jax_debug_key_reuse or key.dtype == np.uint32:  # type: ignore[attr-defined]
        return key
    with allow_transfers_and_infs():
        jax.random.bits(key, (0,))  # which consumes the key
        words = jax.random.key_data(key)
        return jnp.pad(words, (0, len(words) % 2))  # as a legacy key, which is not watched


def as_arrays(name: str, tree: Any) -> Tree:
    """A pytree of real arrays, in which a list of plain numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) for x in jax.tree.leaves(node))

    return jax.tree.map(lambda x: as_array(name, x), tree, is_leaf=is_numbers)


def as_float_arrays(name: str, tree: Any) -> Tree:
    """`as_arrays`, for parameters that are to be varied."""
    return jax.tree.map(lambda x: as_floats(name, x), as_arrays(name, tree))


def as_draws(name: str, tree: Any, length: int | None = None) -> tuple[Tree, int]:
    """A pytree of arrays that share a leading axis, of `length` if given, and that length."""
    draws = as_arrays(name, tree)
    shapes = [x.shape for x in jax.tree.leaves(draws)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if length:
        lengths.add(length)
    has_numbers = bool(shapes) and all(math.prod(shape) > 0 for shape in shapes)
    if len(lengths) != 1 or 0 in lengths or not has_numbers:
        wanted = f"{length} draws" if length else "the same number of draws, at least one,"
        raise ValueError(
            f"`{name}` must have {wanted} along the leading axis of each array; got shapes "
            f"{shapes}."
        )
    return draws, lengths.pop()
