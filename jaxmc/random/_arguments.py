"""Checking and converting the arguments of the public samplers.

A small eager call spends most of its time here, so Python's own numbers take short paths that make
no JAX array.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxmc._core.checks import Constraint, as_array, as_shape, broadcast_shapes, concrete, require
from jaxmc._core.types import Numbers, Shape, ShapeLike

MODES = (None, "low", "high", "highest")
"""`jax.random`'s choices of range. These samplers have the widest, whichever is asked for."""

ALGORITHMS = ("exact", "approximate")
"""`jax.random`'s choices of algorithm. These samplers are exact, whichever is asked for."""

Sharding: TypeAlias = NamedSharding | PartitionSpec | None

OVERSHOOT = 1e-5  # a choice: by how much rounding may take a computed probability past 0 or 1
CHANCE = Constraint("between 0 and 1", lambda p: (p >= -OVERSHOOT) & (p <= 1 + OVERSHOOT))

_FITS_FLOAT32 = 1e38  # a smaller number is converted with no warning of overflow
_KINDS = {float: jnp.floating, int: jnp.integer, complex: jnp.complexfloating}


class Parameter(NamedTuple):
    """An argument of a sampler."""

    name: str
    value: Any  # an array of NumPy or of JAX
    constraint: Constraint | None = None  # a traced value that breaks it gives NaN or -1
    rank: int = 0  # how many of its last axes belong to one draw, and do not broadcast


def as_dtype(dtype: Any, default: type = float, *other_kinds: type) -> np.dtype:
    """A type of the same kind as `default` (`float` or `int`), or of one of the other kinds."""
    if dtype is None:
        return jax.dtypes.canonicalize_dtype(default)
    try:
        asked = np.dtype(dtype)
    except TypeError:
        raise TypeError(
            f"`dtype` must be a type such as `jnp.{default.__name__}32`; got {dtype!r}. Check the "
            "order of the arguments."
        ) from None
    kinds = (default, *other_kinds)
    if not any(jnp.issubdtype(asked, _KINDS[kind]) for kind in kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"`dtype` must be a kind of {names}; got {asked}.")
    if jax.dtypes.canonicalize_dtype(asked) == asked:
        return asked
    # JAX narrows the type here, and gives its own warning of the loss.
    return jax.eval_shape(lambda: jnp.zeros((), dtype)).dtype


def working_float(dtype: Any) -> type:
    """Narrow floats have too few bits to compute in, so their draws are rounded from float32."""
    if dtype in (np.float64, np.complex128):
        return np.float64
    return np.float32


def as_sharding(sharding: Sharding) -> NamedSharding | None:
    if sharding is None or isinstance(sharding, NamedSharding):
        return sharding
    if not isinstance(sharding, PartitionSpec):
        raise TypeError(
            f"`out_sharding` must be a `NamedSharding` or a `PartitionSpec`; got {sharding!r}."
        )
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        raise ValueError(
            f"`out_sharding` is {sharding}, which needs a mesh. Call `jax.set_mesh(mesh)` first, "
            "or pass `NamedSharding(mesh, spec)`."
        )
    return NamedSharding(mesh, sharding)


def batch_shape(*parameters: Parameter) -> Shape:
    """The shape to which the parameters broadcast. It raises if there is none."""
    batches = _batches(parameters)
    if not any(batches.values()):
        return ()
    return broadcast_shapes(**batches)


def draws_shape(shape: ShapeLike | None, *parameters: Parameter) -> Shape:
    """`shape`, to which the parameters must broadcast; by default, their own."""
    batch = batch_shape(*parameters)
    if shape is None:
        return batch
    shape = as_shape(shape)
    aligned = zip(reversed(batch), reversed(shape), strict=False)
    if len(batch) <= len(shape) and all(own in (1, length) for own, length in aligned):
        return shape
    listed = " and ".join(f"`{name}` {own}" for name, own in _batches(parameters).items() if own)
    raise ValueError(
        f"`shape` is that of all the draws, so {listed} must broadcast to it; got {shape}. "
        f"For that many draws of each, pass {shape + batch}."
    )


def _batches(parameters: tuple[Parameter, ...]) -> dict[str, Shape]:
    return {x.name: x.value.shape[: x.value.ndim - x.rank] for x in parameters}


def real_parameter(
    name: str, value: Numbers, constraint: Constraint, dtype: Any, rank: int = 0
) -> Parameter:
    """A checked real parameter, in the float type in which draws of `dtype` are computed."""
    working = working_float(dtype)
    number: Any = value
    if type(number) in (int, float) and abs(number) < _FITS_FLOAT32:
        scalar = working(number)
        if constraint.holds(scalar):
            return Parameter(name, scalar, constraint, rank)
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`{name}` must be a number; got a random key, which comes first.")
    return Parameter(name, constraint.checked(name, value, working), constraint, rank)


def check_order(low: Parameter, high: Parameter, *, strict: bool) -> None:
    """Raise if the limits are known to be the wrong way round."""
    are_scalars = isinstance(low.value, np.generic) and isinstance(high.value, np.generic)
    if are_scalars and low.value < high.value:
        return
    batch_shape(low, high)
    least = concrete(low.value)
    most = concrete(high.value)
    if least is None or most is None:
        return
    if strict:
        ordered = least < most
        relation = "above"
    else:
        ordered = least <= most
        relation = "at least"
    if not ordered.all():
        require(ordered, high.name, most, f"{relation} `{low.name}`, which is {least}")


def integer_parameter(
    name: str, value: Numbers, dtype: np.dtype, *, exclusive: bool = False
) -> tuple[Parameter, list[Parameter]]:
    """A checked parameter in an integer type, and the flag of where it was converted exactly.

    The list has no flag if that is already known. An `exclusive` upper limit may be one past the
    type's range, so the integer just below it is returned.
    """
    shift = int(exclusive)
    limits = np.iinfo(dtype)
    if type(value) is not int:
        converted, is_exact = _to_integers(as_array(name, value), dtype, shift)
    elif limits.min <= value - shift <= limits.max:
        return Parameter(name, dtype.type(value - shift)), []
    else:
        converted, is_exact = _to_integers(as_array(name, value - shift), dtype, shift=0)

    known = concrete(is_exact)
    if known is not None and not known.all():
        expected = f"a whole number from {limits.min + shift} to {limits.max + shift}"
        require(known, name, value, f"{expected}, to fit `dtype` {dtype}")
    return Parameter(name, converted), [Parameter(f"{name} fits", is_exact)]


def _to_integers(x: Any, dtype: np.dtype, shift: int) -> tuple[Any, Any]:
    """`x - shift` in an integer type, and where that is exact. A NumPy array stays on the host."""
    if isinstance(x, jax.Array):
        return _convert_on_device(x, dtype, shift)
    with np.errstate(invalid="ignore", over="ignore"):
        return _convert(x, dtype, shift)


def _convert(x: Any, dtype: np.dtype, shift: int) -> tuple[Any, Any]:
    if x.dtype.kind in "iu":
        return _convert_integers(x, dtype, shift)
    return _convert_floats(x, dtype, shift)


_convert_on_device = jax.jit(_convert, static_argnames=("dtype", "shift"))


def _convert_integers(x: Any, dtype: np.dtype, shift: int) -> tuple[Any, Any]:
    # The limits are compared in the type of `x`, so they are first cut to its range.
    own = np.iinfo(x.dtype)
    target = np.iinfo(dtype)
    least = x.dtype.type(max(target.min, own.min) + shift)
    most = x.dtype.type(min(target.max + shift, own.max))
    is_exact = (x >= least) & (x <= most)
    return (x - x.dtype.type(shift)).astype(dtype), is_exact


def _convert_floats(x: Any, dtype: np.dtype, shift: int) -> tuple[Any, Any]:
    xp = jnp if isinstance(x, jax.Array) else np
    if x.dtype != np.float64:
        x = x.astype(np.float32)
    # A float may not hold the type's greatest integer, but it does hold the power of 2 after it.
    target = np.iinfo(dtype)
    start = float(target.min)
    end = float(target.max + 1)
    in_range = (x >= start) & (x < end) if shift == 0 else (x > start) & (x <= end)
    converted = xp.where(x == end, dtype.type(target.max), x.astype(dtype) - dtype.type(shift))
    return converted, in_range & (x == x.round())
